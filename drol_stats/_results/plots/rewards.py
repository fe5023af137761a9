"""The fitted model's reward by source, as a forest plot."""

from typing import Any

import numpy as np

from drol_stats._numbers import figure
from drol_stats._results import out_of_sample
from drol_stats._results.assessment import lowest
from drol_stats._results.fitted import Fitted
from drol_stats._results.leading import MOST_PLOTTED
from drol_stats._results.plots.style import legend_outside, name_rows


def draw(fit: Fitted, ax: Any, level: float = 0.95) -> None:
    assessment, _ = out_of_sample.assessment(fit, level)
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
