"""The weights and the value as the prior grows."""

from typing import TYPE_CHECKING, Any

import numpy as np

from drol_stats._results.plots.style import label, legend_outside, source_style
from drol_stats._weights.priors import Ball, ModelBall

if TYPE_CHECKING:
    from drol_stats._results.fit import DrolFit


def draw(
    fit: "DrolFit", ax: Any, radii: Any = None, center: Any = None, shape: str | None = None
) -> None:
    if center is None and isinstance(fit.prior, Ball | ModelBall):
        center = fit.prior._center.aligned(fit.sources)[0]
    if shape is None:  # regret has no closed form on a ball that leaves the simplex
        own = "model_ball" if isinstance(fit.prior, ModelBall) else "ball"
        shape = "box" if fit.loss == "regret" else own
    if radii is None:
        gamma = fit.gamma.to_numpy()
        width = np.sqrt((gamma.diagonal()[:, None] + gamma.diagonal() - 2 * gamma).max())
        radii = np.linspace(0, (width or 1) if shape == "model_ball" else 1, 41)
    path = fit.radius_path(radii, center, shape=shape)
    for k, (name, weights) in enumerate(path.weights.items()):
        ax.plot(weights, ms=4, markevery=(k % 5, 5), label=label(name), **source_style(k))
    right = ax.twinx()
    right.plot(path.value, "k--")
    right.set_ylabel(f"worst-case {fit.loss.replace('_', ' ')} (dashed)")
    ax.set(xlabel=f"radius of the {shape.replace('_', ' ')}", ylabel="weight")
    ax.set(ylim=(-0.03, 1.03), title="Weights and value as the prior grows")
    legend_outside(ax, 1.22)
