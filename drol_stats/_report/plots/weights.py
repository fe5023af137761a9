"""Plots of how the weights depend on the uncertainty set."""

from dataclasses import replace
from typing import Any

import numpy as np

from drol_stats._estimator.estimate import Estimate, solve
from drol_stats._messages import DrolValueError
from drol_stats._report.plots.style import legend_outside, source_styles
from drol_stats._types import Array, Loss
from drol_stats._weights.closed_forms import along_radii
from drol_stats._weights.program import minimise
from drol_stats._weights.region import Region
from drol_stats._weights.regret import MOST_SOURCES
from drol_stats._weights.sets import Ball, ModelBall

# Plot the weights and the value as the uncertainty set grows.


def draw_path(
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


# Models as points, at their distances under the target's covariates.

_MARKS: dict[Loss, tuple[str, int]] = {
    "reward": ("*", 17),
    "squared_error": ("s", 10),
    "regret": ("D", 7),
}


def draw_geometry(estimate: Estimate, ax: Any) -> None:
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
