"""Choose among weights that are equally good."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from drol_stats._errors import DrolValueError
from drol_stats._types import Array
from drol_stats._weights.program import minimise
from drol_stats._weights.region import Ellipsoid, Region

_CLEAR = 1e-5  # a difference that no solver's tolerance explains, on a scale of 1
_EXACT = 1e-9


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
    if weights @ excess > _EXACT or at_zeros.shape[1] < len(flat):
        return False
    return bool(np.linalg.svd(at_zeros, compute_uv=False).min() > _CLEAR)


def least_norm(weights: Array, flat: Array, region: Region) -> tuple[Array, bool]:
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
