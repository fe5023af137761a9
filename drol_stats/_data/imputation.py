"""`na_action="impute"`: fill the missing cells of the covariates."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drol_stats._data import tables
from drol_stats._data.formula.design import FormulaDesign, factor_columns
from drol_stats._data.formula.terms import Formula
from drol_stats._data.formula.variables import TIME_TYPES, Column
from drol_stats._data.sources import Covariates, Lacking, Source
from drol_stats._messages import DrolValueError
from drol_stats._rows import Rows, pool
from drol_stats._sampling import stacked_weights
from drol_stats._solver.problem import Standardised
from drol_stats._types import Array, read_only

# `na_action="impute"`: fill a missing number with its mean, and a level with the commonest.
#
# Both are weighted, and are those of the cell's own population: its source, or the target.


class Filled(NamedTuple):
    """What imputation did to the labelled rows, or could have done."""

    cells: Mapping[str, int] = {}
    """The number of cells that were filled, by column."""
    lacking: Sequence[tuple[Hashable, str]] = ()
    """Each source and column in which every cell was filled."""
    avoidable: int = 0
    """The number of dropped rows that imputation would have kept."""


def fillable(formula: Formula, roles: Collection[str]) -> list[str]:
    """Name the covariates. The outcome, an offset and a column with a role are never made up."""
    never = {*roles, *formula.outcome.columns}
    never.update(name for offset in formula.offsets for name in offset.columns)
    return [name for name in formula.used if name not in never]


def level_columns(frame: pd.DataFrame, names: Sequence[str], formula: Formula) -> frozenset[str]:
    """Name the columns that have no mean, because they hold levels or the formula makes them so."""
    dtypes = frame.dtypes.to_numpy()[tables.positions_of(frame, names)]
    others = [name for name, dtype in zip(names, dtypes, strict=True) if dtype.kind not in "fiu"]
    labelled = {name for name in others if tables.kind_of(frame[name]) not in ("number", "date")}
    return frozenset(labelled | factor_columns(formula))


def learn_fills(
    frame: pd.DataFrame, names: Sequence[str], levels: Collection[str], weights: Array | None
) -> dict[str, Any]:
    """Return the value that fills each column, leaving out the columns that have no value."""
    weights = np.ones(len(frame)) if weights is None else weights
    positions = tables.positions_of(frame, names)
    kinds = [dtype.kind for dtype in frame.dtypes.to_numpy()[positions]]
    is_number = np.array(
        [k in "fiu" and n not in levels for k, n in zip(kinds, names, strict=True)], dtype=bool
    )
    values = tables.float_matrix(frame, positions[is_number])
    is_known = np.isfinite(values)  # an infinite value is refused later, by name
    sums, totals = weights @ np.where(is_known, values, 0), weights @ is_known
    numbers = [name for name, flag in zip(names, is_number, strict=True) if flag]
    fills = {n: s / total for n, s, total in zip(numbers, sums, totals, strict=True) if total}
    for name in (name for name, flag in zip(names, is_number, strict=True) if not flag):
        has_value = ~tables.missing_cells(frame, [name])[:, 0]
        if has_value.any():
            fills[name] = _fill(frame[name][has_value], weights[has_value], name in levels)
    return fills


def fills_of_complete_rows(
    design: FormulaDesign, frame: pd.DataFrame, names: Sequence[str], x: Sequence[Covariates]
) -> dict[str, Any]:
    """Learn the fills from the complete rows `x`. The means of plain numbers are known already."""
    means, levels = pool([part.rows.moments for part in x]).mean, design.level_columns
    plain = {name: means[j] for name, j in design.plain.items() if name not in levels}
    others = [name for name in names if name not in plain]
    weights = stacked_weights([part.sampling for part in x])
    fills = plain | learn_fills(frame, others, levels, weights)
    return {name: fills[name] for name in names}


def filled_by_source(
    frame: pd.DataFrame,
    names: Sequence[str],
    levels: Collection[str],
    source_of: Array,
    weights: Array,
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
    """Fill each source's rows by that source, or by all the labelled rows if it has no value.

    Only rows of positive weight count. Return the filled frame, a mask of the filled cells, and the
    fills of all the labelled rows.
    """
    by_source = [
        np.flatnonzero((source_of == s) & (weights > 0)) for s in range(source_of.max() + 1)
    ]
    rows = np.concatenate(by_source)
    relative = np.concatenate([weights[own] / weights[own].mean() for own in by_source if len(own)])
    pooled = learn_fills(frame.iloc[rows], names, levels, relative)
    if empty := [name for name in names if name not in pooled]:
        raise DrolValueError(
            f"Column {empty[0]!r} is missing in every labelled row, so nothing can fill it. "
            "Leave it out of `formula`."
        )
    missing = _missing(frame, names)
    gappy = frame[missing.columns]
    fills = [
        pooled | learn_fills(gappy.iloc[own], list(missing), levels, weights[own])
        for own in by_source
        if not missing.empty
    ]
    return _with_fills(frame, missing, fills, source_of), missing, pooled


def filled(frame: pd.DataFrame, fills: Mapping[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a filled copy of the frame, and a mask of the cells in each column that was filled."""
    missing = _missing(frame, list(fills))
    return _with_fills(frame, missing, [fills], np.zeros(len(frame), dtype=int)), missing


def counts_of(missing: pd.DataFrame, kept: Array) -> dict[str, int]:
    """Count the filled cells of the `kept` rows, by column."""
    counts = missing.to_numpy(dtype=bool)[kept].sum(axis=0) if missing.shape[1] else []
    return {name: int(n) for name, n in zip(missing.columns, counts, strict=True) if n}


def observed_shares(design: FormulaDesign, cells: Mapping[str, int], count: int) -> Array:
    """Return the share of `count` rows that is observed in each of the design's columns.

    `cells` counts those that were filled, by column of the data. One row always counts as observed.
    """
    observed = np.full(len(design.columns), count)
    for name, n in cells.items():
        which = design.columns_from([name])
        observed[which] = np.minimum(observed[which], max(count - n, 1))
    return observed / count


def _fill(known: pd.Series, weights: Array, has_levels: bool) -> Any:
    if not has_levels and tables.kind_of(known) in ("number", "boolean"):
        return float(np.average(tables.as_floats(known), weights=weights))
    for kind, types in TIME_TYPES.items():
        if not has_levels and all(isinstance(value, types) for value in known.astype(object)):
            times = Column(str(known.name), kind).read(known, str)
            seconds = (times - times[0]).dt.total_seconds()
            return times[0] + pd.Timedelta(seconds=np.average(seconds, weights=weights)).round("us")
    if tables.kind_of(known) == "other":
        return known.iloc[0]  # the column is refused later, by name
    codes, labels = pd.factorize(known)
    totals = np.bincount(codes, weights)
    return min(labels[np.isclose(totals, totals.max(), rtol=1e-12, atol=0)].tolist(), key=str)


def _missing(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    missing = pd.DataFrame(tables.missing_cells(frame, names), columns=list(names))
    return missing.loc[:, missing.any()]


def _with_fills(
    frame: pd.DataFrame, missing: pd.DataFrame, fills: Sequence[Mapping[str, Any]], codes: Array
) -> pd.DataFrame:
    """Fill each row from the `fills` of its population, which `codes` numbers."""
    if missing.empty:
        return frame
    new = {
        name: _filled_column(frame[name], cells.to_numpy(), [own[name] for own in fills], codes)
        for name, cells in missing.items()
    }
    rest = frame.drop(columns=list(new))
    return pd.concat([rest, pd.DataFrame(new, frame.index)], axis=1)


def _filled_column(column: pd.Series, is_missing: Array, values: list[Any], codes: Array) -> Any:
    if all(isinstance(value, float) for value in values) and tables.kind_of(column) == "number":
        return np.where(is_missing, np.array(values)[codes], tables.as_floats(column))
    cells = column.astype(object).to_numpy(copy=True)
    cells[is_missing] = np.fromiter(values, object, len(values))[codes[is_missing]]
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and all(v in dtype.categories for v in values):
        return pd.Categorical(cells, dtype=dtype)
    if zone := getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None):
        return pd.to_datetime(cells, utc=True).tz_convert(zone).array
    return pd.Series(cells, dtype=object).infer_objects().array


# Fill the columns x that a source wholly lacks, by their regression on the remaining ones, z.
#
# That regression, x̂ = a + π'z, is fitted in the other sources. A constant would give the source's
# rows the wrong residuals under any model that has a slope for x.

_PENALTIES = np.geomspace(1e-8, 1e3, 23)  # for each row, on standardised columns


def with_regressions(sources: Sequence[Source], lacking: Sequence[Sequence[int]]) -> list[Source]:
    """Put x̂ in the columns that each source is `lacking`."""
    is_lacking = np.zeros((len(sources), sources[0].x.rows.width), dtype=bool)
    for row, columns in zip(is_lacking, lacking, strict=True):
        row[list(columns)] = True
    completed = list(sources)
    for pattern in np.unique(is_lacking[is_lacking.any(axis=1)], axis=0):
        which = np.flatnonzero(pattern)
        intercepts, slopes = _regression(sources, is_lacking, pattern)
        for s in np.flatnonzero((is_lacking == pattern).all(axis=1)).tolist():
            x = sources[s].x
            own = Lacking(which, intercepts + x.rows.moments.mean @ slopes, intercepts, slopes)
            matrix = x.rows.copy()
            matrix[:, which] = intercepts + x.rows.times(slopes)
            rows = Rows(read_only(matrix), all_sampling=x.sampling)
            completed[s] = replace(sources[s], x=replace(x, rows=rows), lacking=own)
    return completed


def without_lacking(source: Source, coef: Array | None = None) -> Source:
    """Make the lacking columns constant. With a model's `coef`, their part joins the offset."""
    if source.lacking is None:
        return source
    x, which = source.x, source.lacking.which
    matrix, offset = x.rows.copy(), x.offset
    if coef is not None:
        offset = (matrix[:, which] - source.lacking.means) @ coef[which]
        offset += 0 if x.offset is None else x.offset
    matrix[:, which] = source.lacking.means
    rows = Rows(matrix, all_sampling=x.sampling)
    return replace(source, x=replace(x, rows=rows, offset=offset), lacking=None)


def _regression(
    sources: Sequence[Source], is_lacking: Array, pattern: Array
) -> tuple[Array, Array]:
    """Return a and π for the columns in `pattern`. π is (p, columns), by ridge within the sources.

    A column is regressed in the sources that have it and all the remaining ones, if there are any,
    and otherwise in all that have it.
    """
    from sklearn.linear_model import RidgeCV

    which, slopes = np.flatnonzero(pattern), np.zeros((len(pattern), pattern.sum()))
    intercepts = sources[0].x.rows.moments.mean[which]  # for a column that no source has
    has_it = ~is_lacking[:, which].T
    has_all = has_it & ~is_lacking[:, ~pattern].any(axis=1)
    donors = np.where(has_all.any(axis=1, keepdims=True), has_all, has_it)
    for has_them in np.unique(donors, axis=0):
        if not has_them.any():
            continue
        (these,) = np.nonzero((has_them == donors).all(axis=1))
        columns = Standardised(tuple(sources[s].x.rows for s in np.flatnonzero(has_them).tolist()))
        remaining = np.flatnonzero(~pattern & columns.varies)
        if len(remaining):
            ridge = RidgeCV(_PENALTIES * len(columns), fit_intercept=False, alpha_per_target=True)
            ridge.fit(columns.weighted(remaining), columns.weighted(which[these]))
            units = np.outer(columns.inverse_scale[remaining], columns.moments.scale[which[these]])
            slopes[np.ix_(remaining, these)] = ridge.coef_.reshape(len(these), -1).T * units
        means = columns.moments.mean
        intercepts[these] = means[which[these]] - means @ slopes[:, these]
    return intercepts, slopes
