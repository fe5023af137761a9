"""Plots with a row per source or term."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._crossfit.source_correction import SourceCorrection
from drol_stats._errors import DrolValueError
from drol_stats._inputs import options
from drol_stats._numbers import figure
from drol_stats._results.intervals import Intervals
from drol_stats._results.leading import MOST_PLOTTED, heaviest, leading
from drol_stats._results.plots.style import legend_outside, name_rows, source_styles
from drol_stats._types import Array

_SHARES = (0, 0.05, 0.25, 0.5, 0.75, 0.95, 1)
_SPREADS = "median, middle 50% and 90%, range"
_MOST_TERMS = 15
_SMALLEST_RATIO = 1e-4


def weights(estimates: pd.Series, intervals: Intervals, ax: Any, level: float = 0.95) -> None:
    shown = heaviest(estimates, MOST_PLOTTED)
    estimates = estimates.iloc[shown.positions]
    rows, title = np.arange(len(estimates)), "Weights (this fit has no intervals)"
    if shown.remark:  # the intervals of so many would take minutes
        title = f"Weights{shown.remark}"
    elif intervals.are_available:
        ends = intervals.weights(level)
        ax.hlines(rows, ends["lower"], ends["upper"], lw=2)
        title = f"Weights, with {100 * level:g}% intervals"
    ax.plot(estimates, rows, "ko")
    name_rows(ax, estimates.index)
    ax.set(xlim=(-0.03, 1.03), xlabel="weight", title=title)
    ax.grid(axis="x", alpha=0.3)


def coefficients(
    table: pd.DataFrame,
    robust: pd.Series | None,
    source_weights: Array,
    scales: Array | None,
    ax: Any,
    terms: Any = None,
) -> None:
    """A mixture of logistic models has no `robust` coefficients."""
    title = "The sources' log-odds" if robust is None else "Robust and source coefficients"
    if terms is None:
        size = table.iloc[1:].abs().max(axis=1) * (1.0 if scales is None else scales)
        terms = size.index
        if len(size) > _MOST_TERMS:
            terms = terms[terms.isin(size[size > 0].nlargest(_MOST_TERMS).index)]
            title += f" (the {len(terms)} largest of {len(size)})"
        terms = terms if len(terms) else table.index[:1]
    terms = [terms] if isinstance(terms, str) else list(terms)
    for term in terms:
        options.choice(term, "terms", list(table.index))
    rows, count = np.arange(len(terms)), table.shape[1]
    ax.axvline(0, color="0.7", lw=1)
    for k, style in enumerate(source_styles(list(table.columns), source_weights)):
        offset = 0.5 * ((k + 0.5) / count - 0.5)
        ax.plot(table.loc[terms].iloc[:, k], rows + offset, ls="", ms=4, alpha=0.8, **style)
    if robust is not None:
        ax.plot(robust.loc[terms], rows, "k|", ms=15, mew=2.5, label="robust")
    for row in rows[1::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    name_rows(ax, terms)
    ax.set(xlabel="coefficient", title=title)
    legend_outside(ax)


def residuals(by_source: Mapping[Hashable, Array], ax: Any) -> None:
    errors = [float(np.sqrt(np.mean(values**2))) for values in by_source.values()]
    shown = leading(errors, MOST_PLOTTED, "largest")
    names = [list(by_source)[k] for k in shown.positions.tolist()]
    each = [by_source[name] for name in names]
    ax.axvline(0, color="0.7", lw=1)
    rows = _spreads(ax, np.array([np.quantile(values, _SHARES) for values in each]).T)
    name_rows(ax, names)
    ax.set(title=f"Residuals of the robust model{shown.remark}", xlabel=f"residual: {_SPREADS}")
    right = ax.secondary_yaxis("right")
    right.set_yticks(rows, [figure(errors[k]) for k in shown.positions.tolist()])
    right.set_ylabel("root mean square")


def _spreads(ax: Any, at: Array) -> Array:
    """A row for each column of quantiles."""
    rows = np.arange(at.shape[1])
    for k, width in enumerate((0.8, 3, 8)):
        ax.hlines(rows, at[k], at[-1 - k], lw=width)
    ax.plot(at[3], rows, "k|", ms=12)
    return rows


def overlap(parts: Sequence[SourceCorrection], table: pd.DataFrame, ax: Any) -> None:
    ratios = [part.ratios for part in parts if part.ratios is not None]
    if len(ratios) < len(table):
        raise DrolValueError(
            "The overlap plot needs each row's density ratio. The plug-in fits none, and federated "
            "messages hold none; `fit.diagnostics` has what they do hold."
        )
    shown = leading(table["auc"].fillna(table["rows"] / table["ess"]), MOST_PLOTTED, "worst")
    table = table.iloc[shown.positions]
    at = (
        np.array([np.quantile(ratios[k], _SHARES) for k in shown.positions.tolist()])
        .clip(_SMALLEST_RATIO)
        .T
    )
    ax.axvline(1, color="0.7", lw=1)
    rows = _spreads(ax, at)
    ax.plot(at[-1], rows, "k.")
    name_rows(ax, table.index)
    ax.set(xscale="log", title=f"Overlap with the target{shown.remark}")
    ax.set_xlim(min(at.min() / 1.3, 0.08), max(at.max() * 1.3, 12))
    ax.set_xlabel(f"density ratio: {_SPREADS}")
    right = ax.secondary_yaxis("right")
    texts = [
        f"{r.ess:.0f} of {r.rows}" + ("" if np.isnan(auc) else f", AUC {auc:.2f}")
        for r, auc in zip(table.itertuples(), table["auc"], strict=True)
    ]
    right.set_yticks(rows, texts)
    right.set_ylabel("effective sample size" + (", AUC" if table["auc"].notna().any() else ""))
