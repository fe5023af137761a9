"""The weights and the residuals, with a row per source."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._crossfit.auc import SHARES
from drol_stats._numbers import figure
from drol_stats._results import intervals
from drol_stats._results.fitted import WEIGHT_INTERVALS, Fitted
from drol_stats._results.leading import MOST_PLOTTED, heaviest, leading
from drol_stats._results.plots.style import SPREADS, draw_spreads, name_rows
from drol_stats._types import Array


def weights(estimates: pd.Series, fit: Fitted, ax: Any, level: float = 0.95) -> None:
    shown = heaviest(estimates, MOST_PLOTTED)
    names = estimates.index
    estimates = estimates.iloc[shown.positions]
    rows, title = np.arange(len(estimates)), "Weights (without intervals)"
    if shown.remark:  # the intervals of so many would take minutes
        title = f"Weights{shown.remark}"
    elif fit.is_ready(WEIGHT_INTERVALS):
        ends = intervals.of_weights(fit, level)
        ax.hlines(rows, ends["lower"], ends["upper"], lw=2)
        title = f"Weights, with {100 * level:g}% intervals"
    ax.plot(estimates, rows, "ko")
    name_rows(ax, estimates.index, names)
    ax.set(xlim=(-0.03, 1.03), xlabel="weight", title=title)
    ax.grid(axis="x", alpha=0.3)


def residuals(by_source: Mapping[Hashable, Array], ax: Any) -> None:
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
