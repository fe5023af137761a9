"""The acceptance range that every study of coverage sets for each of its designs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from validation.figures import caption, panels
from validation.study import Claim

LEAST = 0.88


def least_coverage(
    subject: str, coverage: pd.Series, replications: int, or_warns: pd.Series | None = None
) -> Claim:
    """No design may cover under 88% by more than two Monte Carlo standard errors.

    `or_warns` counts a miss as covered if a warning named a lack of overlap or of sparsity.
    """
    allowed = LEAST - 2 * np.sqrt(LEAST * (1 - LEAST) / replications)
    judged, how = (coverage, "") if or_warns is None else (or_warns, "silently ")
    measured = f"mean {coverage.mean():.3f}, minimum {coverage.min():.2f}"
    if under := np.sum(judged < LEAST):
        measured += f"; {under} {how}under, {np.sum(judged < allowed)} beyond Monte Carlo error"
    says = f"{subject}: no design is {how}under {LEAST:.0%}"
    return Claim(says, measured, bool(judged.min() >= allowed))


def draw_by_kind(
    points: pd.DataFrame, kinds: Sequence[str], title: str, least: float = LEAST
) -> Figure:
    figure, axes = panels(2)
    for ax, (part, own) in zip(axes, points.groupby("part"), strict=False):
        spread = np.random.default_rng(0).uniform(-0.25, 0.25, len(own))
        ax.plot(own["coverage"], own["kind"].map(kinds.index) + spread, ".", alpha=0.6)
        ax.axvline(0.95, color="0.5", lw=1)
        ax.axvline(least, color="C3", ls="--", lw=1)
        ax.set_yticks(range(len(kinds)), kinds)
        ax.set(title=part, xlabel="coverage", ylim=(len(kinds) - 0.5, -0.5))
        ax.set_xlim(min(points["coverage"].min(), least) - 0.02, 1.01)
    caption(figure, f"{title} Each point is a design.")
    return figure
