"""Models as points, at their distances under the target's covariates."""

from dataclasses import replace
from typing import Any

import numpy as np

from drol_stats._crossfit.estimate import Estimate, solve
from drol_stats._errors import DrolValueError
from drol_stats._results.plots.style import legend_outside, source_styles
from drol_stats._types import Array, Loss
from drol_stats._weights.program import minimise
from drol_stats._weights.region import Region

_MARKS: dict[Loss, tuple[str, int]] = {
    "reward": ("*", 17),
    "squared_error": ("s", 10),
    "regret": ("D", 7),
}


def draw(estimate: Estimate, ax: Any) -> None:
    region = estimate.region
    points, shown = coordinates(estimate.gamma)
    angles = np.linspace(0, 2 * np.pi, 180, endpoint=False)
    heights = np.column_stack([np.cos(angles), np.sin(angles)]) @ points.T
    hull = points[heights.argmax(axis=1)]
    ax.fill(*hull.T, facecolor="0.93", edgecolor="0.6", label="the sources' hull")
    prior = hull if region.is_simplex else _extremes(region, heights) @ points
    ax.fill(*prior.T, facecolor="#1f77b433", edgecolor="#1f77b4", label="the uncertainty set H")
    styles = source_styles(estimate.nuisance.names, estimate.optimum.weights)
    for point, style in zip(points, styles, strict=True):
        ax.plot(*point, ls="", **style)
    ax.plot(0, 0, "kx", ms=9, mew=2, label="benchmark")
    for loss, (marker, size) in _MARKS.items():
        name = f"robust: {loss.replace('_', ' ')}"
        try:
            place = _under(loss, estimate).optimum.weights @ points
        except DrolValueError:
            ax.plot([], [], ls="", label=f"{name} (not available)")
        else:
            ax.plot(*place, marker, color="k", ms=size, mfc="none", label=name)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel="first principal direction", ylabel="second principal direction")
    ax.set_title(f"Models in the Γ metric ({shown:.0%} of their spread)")
    legend_outside(ax)


def _under(loss: Loss, estimate: Estimate) -> Estimate:
    if loss == estimate.settings.loss:
        return estimate
    return solve(estimate.nuisance, replace(estimate.settings, loss=loss))


def coordinates(gamma: Array) -> tuple[Array, float]:
    """Return the sources' coordinates in a plane, and the share of the spread that it shows.

    The plane is the best fit to the sources and the benchmark, and the benchmark is its origin.
    """
    values, vectors = np.linalg.eigh(gamma)
    full = np.pad(vectors * np.sqrt(values.clip(0)), ((0, 1), (0, 1)))
    _, spread, directions = np.linalg.svd(full - full.mean(axis=0))
    shown = np.sum(spread[:2] ** 2) / np.sum(spread**2) if spread.any() else 1.0
    return full[:-1] @ directions[:2].T, float(shown)


def _extremes(region: Region, heights: Array) -> Array:
    """The mixture that lies furthest in each direction."""
    flat = np.zeros((region.size, region.size))
    return np.array([minimise(flat, -height, region).point for height in heights])
