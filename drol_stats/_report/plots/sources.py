"""Plots with a row for each source: its weight, residuals, reward and overlap."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._estimator.overlap import SHARES
from drol_stats._estimator.pieces import SourceCorrection
from drol_stats._messages import DrolValueError, figure
from drol_stats._report.plots.style import SPREADS, draw_spreads, legend_outside, name_rows
from drol_stats._results.bound import assess, lowest
from drol_stats._results.confint import of_weights
from drol_stats._results.fitted import WEIGHT_INTERVALS, Fitted
from drol_stats._results.rendering import MOST_PLOTTED, heaviest, leading
from drol_stats._types import Array

# The weights and the residuals, with a row per source.


def draw_weights(estimates: pd.Series, fit: Fitted, ax: Any, level: float = 0.95) -> None:
    shown = heaviest(estimates, MOST_PLOTTED)
    names = estimates.index
    estimates = estimates.iloc[shown.positions]
    rows, title = np.arange(len(estimates)), "Weights (without intervals)"
    if shown.remark:  # the intervals of so many would take minutes
        title = f"Weights{shown.remark}"
    elif fit.is_ready(WEIGHT_INTERVALS):
        ends = of_weights(fit, level)
        ax.hlines(rows, ends["lower"], ends["upper"], lw=2)
        title = f"Weights, with {100 * level:g}% intervals"
    ax.plot(estimates, rows, "ko")
    name_rows(ax, estimates.index, names)
    ax.set(xlim=(-0.03, 1.03), xlabel="weight", title=title)
    ax.grid(axis="x", alpha=0.3)


def draw_residuals(by_source: Mapping[Hashable, Array], ax: Any) -> None:
    errors = [float(np.sqrt(np.mean(values**2))) for values in by_source.values()]
    shown = leading(errors, MOST_PLOTTED, "largest")
    names = [list(by_source)[k] for k in shown.positions.tolist()]
    each = [by_source[name] for name in names]
    ax.axvline(0, color="0.7", lw=1)
    rows = np.arange(len(names))
    draw_spreads(ax, rows, np.array([np.quantile(values, SHARES) for values in each]))
    name_rows(ax, names, by_source)
    ax.set(title=f"Residuals of the robust model{shown.remark}", xlabel=f"residual: {SPREADS}")
    right = ax.secondary_yaxis("right")
    right.set_yticks(rows, [figure(errors[k]) for k in shown.positions.tolist()])
    right.set_ylabel("root mean square")


# The fitted model's reward by source, as a forest plot.


def draw_rewards(fit: Fitted, ax: Any, level: float = 0.95) -> None:
    assessment, _ = assess(fit, level)
    which, table = lowest(assessment, MOST_PLOTTED)
    rows, has_bound = np.arange(len(table)), np.isfinite(table["lower"].to_numpy())
    estimates, lower = table["reward"].to_numpy(), table["lower"].to_numpy()
    ax.axvline(0, color="0.7", lw=1)
    ax.hlines(rows[has_bound], lower[has_bound], estimates[has_bound], lw=2)
    ax.plot(estimates[has_bound], rows[has_bound], "ko", label="estimate")
    ax.plot(lower[has_bound], rows[has_bound], "C0|", ms=10, label=f"{100 * level:g}% lower bound")
    if not has_bound.all():
        ax.plot(estimates[~has_bound], rows[~has_bound], "ko", mfc="w", label="with no bound")
    if np.isfinite(assessment.lower):
        text = f"bound over the uncertainty set: {figure(assessment.lower)}"
        ax.axvline(assessment.lower, color="C3", ls="--", lw=1, label=text)
    name_rows(ax, table.index, assessment.by_source.index)
    doubt = "\n(in doubt: see fit.assess())" if assessment.warnings else ""
    ax.set(title=f"This fit's reward by source{which}{doubt}", xlabel=assessment.measure)
    legend_outside(ax)


# How far each source's rows lie from the target's.

_SMALLEST_RATIO = 1e-4


def draw_overlap(parts: Sequence[SourceCorrection], table: pd.DataFrame, ax: Any) -> None:
    if not parts or any(part.ratios is None for part in parts):
        raise DrolValueError(
            "The overlap plot needs each row's density ratio. A plug-in fits none, so plot "
            'fit.update(correction="onestep"), or plot "balance". A fit from `aggregate` has no '
            "rows to plot."
        )
    shown = leading(table["auc"].fillna(table["rows"] / table["ess"]), MOST_PLOTTED, "worst")
    names = table.index
    table, parts = table.iloc[shown.positions], [parts[k] for k in shown.positions.tolist()]
    if table["auc"].notna().all():
        _separating_scores(parts, ax)
    else:
        _ratios(parts, ax)
    name_rows(ax, table.index, names)
    ax.set_title(f"Overlap with the target{shown.remark}")
    texts = [
        f"{r.ess:.0f} of {r.rows}" + ("" if np.isnan(auc) else f", AUC {auc:.2f}")
        for r, auc in zip(table.itertuples(), table["auc"], strict=True)
    ]
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(table)), texts)
    right.set_ylabel("effective sample size" + (", AUC" if table["auc"].notna().any() else ""))


def _separating_scores(parts: Sequence[SourceCorrection], ax: Any) -> None:
    """Draw the distribution of the score behind the AUC, in each source and in the target.

    A penalised ratio stays near 1 however far the target is, but still ranks its rows higher.
    """
    rows = np.arange(len(parts))
    scores = np.array([np.asarray(part.scores) for part in parts])
    draw_spreads(ax, rows - 0.17, scores[:, 0], color="C0", label="the source's rows")
    draw_spreads(ax, rows + 0.17, scores[:, 1], color="C1", label="the target's")
    ax.set_xlabel(f"the standardised score that best tells them apart\n{SPREADS}")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.06), ncols=2, frameon=False)


def _ratios(parts: Sequence[SourceCorrection], ax: Any) -> None:
    """Draw the distribution of each source's density ratios, for fits without an AUC."""
    ratios = np.array([np.quantile(np.asarray(part.ratios), SHARES) for part in parts])
    ratios = ratios.clip(_SMALLEST_RATIO)
    ax.axvline(1, color="0.7", lw=1)
    draw_spreads(ax, np.arange(len(parts)), ratios)
    ax.set(xscale="log", xlabel=f"density ratio: {SPREADS}")
    ax.set_xlim(min(ratios.min() / 1.3, 0.08), max(ratios.max() * 1.3, 12))
