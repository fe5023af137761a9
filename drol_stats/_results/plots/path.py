"""Plot the weights and the value as the uncertainty set grows."""

from typing import Any

import numpy as np

from drol_stats._crossfit.estimate import Estimate
from drol_stats._priors.closed_forms import along_radii
from drol_stats._priors.sets import Ball, ModelBall
from drol_stats._results.plots.style import legend_outside, source_styles
from drol_stats._weights.cut_ball import MOST_SOURCES


def draw(
    estimate: Estimate, ax: Any, radii: Any = None, center: Any = None, shape: str | None = None
) -> None:
    prior, loss, names = estimate.settings.prior, estimate.settings.loss, estimate.nuisance.names
    gamma = estimate.gamma
    if center is None and isinstance(prior, Ball | ModelBall):
        center = prior._center.aligned(names)[0]
    if shape is None:  # regret is dear on a ball that leaves the simplex, so it must be the fit's
        like_prior = "model_ball" if isinstance(prior, ModelBall) else "ball"
        chosen = isinstance(prior, Ball | ModelBall) and len(names) <= MOST_SOURCES
        shape = like_prior if loss != "regret" or chosen else "box"
    if radii is None:
        width = np.sqrt((gamma.diagonal()[:, None] + gamma.diagonal() - 2 * gamma).max())
        radii = np.linspace(0, (width or 1) if shape == "model_ball" else 1, 41)
    path = along_radii(estimate.under, names, radii, center, shape)
    for k, style in enumerate(source_styles(names, path.weights.max().to_numpy())):
        ax.plot(path.weights.iloc[:, k], ms=4, markevery=(k % 5, 5), **style)
    right = ax.twinx()
    right.plot(path.value, "k--")
    right.set_ylabel(f"worst-case {loss.replace('_', ' ')} (dashed)")
    ax.set(xlabel=f"radius of the {shape.replace('_', ' ')}", ylabel="weight")
    ax.set(ylim=(-0.03, 1.03), title="Weights and value as the uncertainty set grows")
    legend_outside(ax, 1.22)
