"""The weights that are best in the worst case, for a checked Γ and region."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, get_args

import numpy as np
from scipy.linalg import null_space

from drol_stats._equations import rewards, squared_errors
from drol_stats._messages import DrolValueError
from drol_stats._types import Array, Loss
from drol_stats._weights.program import minimise
from drol_stats._weights.region import Ellipsoid, Geometry, Region
from drol_stats._weights.regret import (
    CutBall,
    enclose,
    enclosing_mixture,
    farthest_point,
    inner_ball,
    lone_ball,
    polyhedral_vertices,
)

LOSSES: tuple[Loss, ...] = get_args(Loss)
_EXACT, _ROUGH = 1e-9, 1e-3  # gaps, as shares of the regret


class Optimum(NamedTuple):
    weights: Array
    value: float
    gap: float
    worst_mixture: Array
    unique: bool = True
    vertices: Array | None = None
    multipliers: Array | None = None


def optimum(
    loss: Loss, geometry: Geometry, region: Region, noise: Array | None = None, ties: bool = True
) -> Optimum:
    """Return the optimal weights for one loss, and their worst-case value.

    Without `ties`, any of several equally good weights may be returned. That setting is meant for
    resampled draws of Γ, so regret on a cut ball then also stops at a larger duality gap.
    """
    if loss == "regret":
        found, flat = _regret(geometry, region, _EXACT if ties else _ROUGH), geometry.flat
        if not ties or not len(flat):
            return found
        weights, unique = _least_norm(found.weights, flat, region)
        return found._replace(weights=weights, unique=unique)

    if loss == "reward":  # Theorem 2.1: q'Γq, with Γ split into the contrasts and the rest
        linear = geometry.gamma.sum(axis=1) * (2 / region.size)
    else:  # Proposition 2.1: q'Γq − q'(d + σ²), in which all but the contrasts cancel
        linear = -np.diag(geometry.quadratic) - noise
    if region.size == 2:
        weights, gap = _two_sources(loss, geometry, region, noise, linear)
    else:
        weights, gap = minimise(geometry.quadratic, linear, region)
    flat, unique = geometry.flat, True
    if len(flat):
        gap += 2 * geometry.cutoff  # what was rounded away
        if np.abs(flat @ linear).max() > max(geometry.cutoff, 1e-13 * np.abs(linear).max()):
            flat = null_space((flat @ linear)[None]).T @ flat
        scale = max(geometry.quadratic.max(), np.ptp(linear)) or 1.0
        slope = (2 * geometry.quadratic @ weights + linear) / scale
        if ties and len(flat) and not is_clearly_unique(weights, slope, flat, region):
            weights, unique = _least_norm(weights, flat, region)
    value = max(float(weights @ _mixture_scores(loss, geometry, weights, noise)), 0.0)
    return Optimum(weights, value, gap, weights, unique)


def _mixture_scores(loss: Loss, geometry: Geometry, weights: Array, noise: Array | None) -> Array:
    """The reward or mean squared error of the model `weights` if the target is each source."""
    if loss == "reward":
        return rewards(geometry.gamma, weights)
    assert noise is not None
    return squared_errors(geometry.factor, weights, noise)


def worst(
    loss: Loss, geometry: Geometry, region: Region, weights: Array, noise: Array | None
) -> tuple[float, Array]:
    """The worst value of the model `weights` over the region, and the mixture that attains it."""
    if loss != "regret":
        scores = _mixture_scores(loss, geometry, weights, noise)
        flat = np.zeros((region.size, region.size))
        mixture = minimise(flat, scores if loss == "reward" else -scores, region).point
        return float(mixture @ scores), mixture
    if (ball := inner_ball(region)) is not None:
        candidates = farthest_point(ball, geometry.factor, weights)[None]
    elif (ball := lone_ball(region)) is not None:
        candidates = CutBall.of(ball, geometry.factor).candidates(weights)
    else:
        candidates = polyhedral_vertices(region)
    regrets = geometry.squared_distance(candidates, weights)
    return float(regrets.max()), candidates[np.argmax(regrets)].copy()


def _regret(geometry: Geometry, region: Region, tolerance: float) -> Optimum:
    """Return the Chebyshev centre of the region in the metric of Γ (Proposition 2.2)."""
    if (ball := inner_ball(region)) is not None:  # Corollary 2.2b
        end = farthest_point(ball, geometry.factor, ball.center)
        corners, multipliers = np.array([end, 2 * ball.center - end]), np.full(2, 0.5)
        center = ball.center
    elif (ball := lone_ball(region)) is not None:
        search = CutBall.of(ball, geometry.factor).candidates
        corners, multipliers = enclose(search, geometry.factor, ball.center, tolerance)
        center = multipliers @ corners
    else:
        corners = polyhedral_vertices(region)
        if len(corners) <= 2:  # a segment's centre is its midpoint
            multipliers = np.full(len(corners), 1 / len(corners))
        else:
            multipliers = enclosing_mixture(corners @ geometry.factor.T)
        center = multipliers @ corners
    regrets = geometry.squared_distance(corners, center)
    value, used = float(regrets.max()), multipliers > 0
    # No model has a mean regret over these vertices below that of their mean.
    gap = max(value - float(multipliers @ regrets), 0) + 2 * geometry.cutoff * bool(
        len(geometry.flat)
    )
    return Optimum(
        center, value, gap, corners[np.argmax(regrets)], True, corners[used], multipliers[used]
    )


def _two_sources(
    loss: Loss, geometry: Geometry, region: Region, noise: Array | None, linear: Array
) -> tuple[Array, float]:
    """Return the optimal weights and the duality gap for two sources, in closed form.

    The region is then an interval for q₁.
    """
    ends = polyhedral_vertices(region)
    gamma, apart = geometry.gamma, 4 * geometry.quadratic[0, 0]  # E(f₁ − f₂)²
    if not apart:
        first = float(linear[0] < linear[1])
    elif loss == "reward":
        first = (gamma[1, 1] - gamma[0, 1]) / apart
    else:  # Corollary 2.1, whose printed form lacks the 2
        assert noise is not None
        first = 1 / 2 + (noise[0] - noise[1]) / (2 * apart)
    first = min(max(first, ends[:, 0].min()), ends[:, 0].max())
    weights = np.array([first, 1 - first])
    slope = 2 * geometry.quadratic @ weights + linear - linear.min()
    return weights, max(float(((weights - ends) @ slope).max()), 0.0)


# Choose among weights that are equally good.

_CLEAR = 1e-5  # a difference that no solver's tolerance explains, on a scale of 1
_TIED = 1e-9


def is_clearly_unique(weights: Array, slope: Array, flat: Array, region: Region) -> bool:
    """Return True if a cheap test proves the minimiser unique. False means only that it failed.

    `slope` is the gradient, on a scale of 1. All minimisers share it.
    """
    if region.only_point is not None:
        return True
    if len(region.b) or len(region.b_eq) or region.points is not None or len(region.balls) > 1:
        return False
    excess = slope - slope.min()
    if weights @ excess > _CLEAR:
        # The simplex has better points, so all minimisers lie on the surface of the ball. They
        # form a convex set, and the surface of a round ball holds no segment.
        return any(len(ball.factor) == region.size - 1 for ball in region.balls)
    # No minimiser has weight where the slope is above its least, so a tie must leave those at zero.
    at_zeros = flat[:, excess > _CLEAR]
    if weights @ excess > _TIED or at_zeros.shape[1] < len(flat):
        return False
    return bool(np.linalg.svd(at_zeros, compute_uv=False).min() > _CLEAR)


def _least_norm(weights: Array, flat: Array, region: Region) -> tuple[Array, bool]:
    """Return the point of least norm among the ties, and whether there is only one tied point.

    The ties are the points of the region that differ from `weights` only along the rows of `flat`.
    """
    size = len(weights)
    if not len(flat):
        return weights, True
    fixed = null_space(np.vstack([flat, np.ones(size)])).T
    ties = region.where_equal(fixed, fixed @ weights)
    probe = np.cos(1.0 + np.arange(len(flat))) @ flat  # along no edge of the set, save by chance
    try:
        for ball in region.balls:
            ties = _without_touching(ties, ball, weights)
        shortest = minimise(np.eye(size), np.zeros(size), ties).point
        if np.abs(shortest - weights).max() < 10 * _CLEAR:
            ends = [minimise(np.zeros((size, size)), sign * probe, ties).point for sign in (1, -1)]
            if np.abs(ends[0] - ends[1]).max() < 1e-6:
                return weights, True
        return shortest, False
    except DrolValueError:
        # The set holds `weights`, so a solver rejects it only if it has shrunk to that point.
        return weights, True


def _without_touching(ties: Region, ball: Ellipsoid, weights: Array) -> Region:
    """If the ball only touches the rest of the set, replace it by equalities, as solvers prefer."""
    rest = replace(ties, balls=tuple(other for other in ties.balls if other is not ball))
    metric = ball.factor.T @ ball.factor
    nearest = minimise(metric, -2 * metric @ ball.center, rest).point
    if ball.distance(nearest) < ball.radius - 1e-9:
        return ties
    directions = ball.factor / np.linalg.norm(ball.factor, axis=1, keepdims=True)
    return rest.where_equal(directions, directions @ weights)


# The problem that a fit's weights solve.


@dataclass(frozen=True, eq=False)
class WeightProblem:
    loss: Loss
    gamma: Array
    noise: Array
    """The noise variances σ², of shape (L,)."""

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry.of(self.gamma)

    def solved(self, region: Region, ties: bool = True) -> Optimum:
        """Return the optimum. Without `ties`, any of several equally good weights may come back."""
        return optimum(self.loss, self.geometry, region, self.noise, ties or self.loss == "regret")

    def of_mixtures(self, mixtures: Array) -> "WeightProblem":
        """Return the problem whose sources are mixtures of these, one per column of `mixtures`."""
        gamma = mixtures.T @ self.gamma @ mixtures
        second_moments = (self.noise + self.gamma.diagonal()) @ mixtures
        return replace(self, gamma=gamma, noise=second_moments - gamma.diagonal())
