"""Turn records into verdicts. Every ± is one Monte Carlo standard error."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import drol_stats as ds
from validation.study import Claim

CONTROL = "fixed penalty"


def mean_and_error(values: pd.Series, digits: int = 3) -> str:
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}"


def means(records: pd.DataFrame, value: str, rows: Sequence[str], column: str) -> pd.DataFrame:
    cells = records.groupby([*rows, column], sort=False)[value].agg(mean_and_error)
    return cells.unstack(column, sort=False).reset_index()


def slopes(records: pd.DataFrame, x: str, value: str, by: Sequence[str]) -> pd.DataFrame:
    """For each group, the log-log slope and the farthest point's distance from the line."""
    rows = []
    for key, group in records.dropna(subset=value).groupby(list(by), sort=False):
        errors = group.pivot(index="round", columns=x, values=value)
        line = ds.theory.loglog_slope(errors.columns, errors.to_numpy())
        fitted = np.exp(line.intercept) * errors.columns.to_numpy(float) ** line.slope
        rows.append(
            dict(zip(by, key, strict=True))
            | {"slope": line.slope, "se": line.standard_error}
            | {"off line": np.abs(errors.mean() / fitted - 1).max()}
        )
    return pd.DataFrame(rows)


def power_law(
    records: pd.DataFrame, xs: Sequence[str], value: str, by: Sequence[str]
) -> dict[str, pd.DataFrame]:
    """For each of `xs`, its exponent in each group, from one regression on all their logarithms.

    As in `loglog_slope`, an exponent is a contrast of log means, whose error is taken over rounds.
    """
    rows: dict[str, list[dict[str, object]]] = {x: [] for x in xs}
    for key, group in records.groupby(list(by), sort=False):
        errors = group.pivot(index="round", columns=list(xs), values=value)
        logs = np.log(errors.columns.to_frame().to_numpy(float))
        for x, contrast in zip(xs, np.linalg.pinv(logs - logs.mean(axis=0)), strict=True):
            slope, se = contrast @ np.log(errors.mean()), (errors / errors.mean() @ contrast).sem()
            rows[x].append(dict(zip(by, key, strict=True)) | {"slope": slope, "se": se})
    return {x: pd.DataFrame(found) for x, found in rows.items()}


def slope_claim(says: str, table: pd.DataFrame, centre: float, half: float) -> Claim:
    """Every slope lies in the range."""
    inside = (table["slope"] - centre).abs() <= half
    measured = f"{slope_range(table)}; {inside.sum()} of {len(table)} in the range"
    return Claim(
        f"{says}: slope from {centre - half:g} to {centre + half:g}", measured, bool(inside.all())
    )


def control_claim(table: pd.DataFrame, centre: float, half: float) -> Claim:
    outside = bool(((table["slope"] - centre).abs() > half).all())
    return Claim(
        "Control: with a Lasso penalty that does not shrink, the slope misses its range",
        slope_range(table),
        outside,
    )


def slope_range(table: pd.DataFrame) -> str:
    low, high = f"{table['slope'].min():.2f}", f"{table['slope'].max():.2f}"
    return f"{low if low == high else f'{low} to {high}'} (± {table['se'].max():.3f})"


def exceeds(says: str, records: pd.DataFrame, value: str, larger: str, smaller: str) -> Claim:
    """One method's mean is above another's, by their paired difference."""
    by_round = records.groupby(["round", "method"])[value].mean().unstack()
    gain = by_round[larger] - by_round[smaller]
    measured = (
        f"{larger} {by_round[larger].mean():.3f}, {smaller} {by_round[smaller].mean():.3f}; "
        f"difference {mean_and_error(gain)}"
    )
    return positive(says, gain, measured)


def positive(says: str, values: pd.Series, measured: str) -> Claim:
    """The mean is above zero. Within two standard errors of it, that is undecided."""
    mean, margin = values.mean(), 2 * values.sem()
    return Claim(says, measured, bool(mean > margin), bool(abs(mean) > margin))


def ratio_of_means(top: pd.Series, bottom: pd.Series) -> tuple[float, float]:
    """The ratio and its standard error, for values paired by round."""
    ratio = top.mean() / bottom.mean()
    return float(ratio), float((top - ratio * bottom).sem() / abs(bottom.mean()))
