"""The face of a region that holds some weights, and the directions in which they can move on it.

Every function takes a stack of weights, with a row for each problem.
"""

from typing import NamedTuple

import numpy as np

from drol_stats._types import Array
from drol_stats._weights.program import minimise
from drol_stats._weights.region import Region

_BINDING = 1e-7  # the solver's tolerance
_NEAR = 0.05  # of an interval's length


class Face(NamedTuple):
    is_free: Array
    """Which weights are not zero."""
    is_binding: Array
    """Which of the `linear_constraints` hold with equality."""

    @classmethod
    def of(cls, region: Region, weights: Array) -> "Face":
        rows, bounds, _ = linear_constraints(region)
        return cls(weights > _BINDING, weights @ rows.T > bounds - _BINDING)


def linear_constraints(region: Region) -> tuple[Array, Array, Array]:
    """Return the rows and bounds, and which are equalities. The first is Σq = 1."""
    rows = np.vstack([np.ones(region.size), region.a_eq, region.a])
    bounds = np.concatenate([[1], region.b_eq, region.b])
    return rows, bounds, np.arange(len(rows)) <= len(region.b_eq)


def tangent_projections(region: Region, weights: Array, used: Array) -> Array:
    """Return the projection P on the directions that keep every binding constraint, to first order.

    It is given on the sources in each row of `used`, which must hold all that have weight.
    """
    normals = np.take_along_axis(_normals(region, weights), used[:, None], axis=2)
    is_free = np.take_along_axis(weights, used, axis=1) > _BINDING
    return is_free[..., None] * np.eye(used.shape[1]) - np.linalg.pinv(normals, 1e-10) @ normals


def room(region: Region, weights: Array, steps: Array) -> Array:
    """Return the share of each step, up to 1, that breaks no linear constraint."""
    slack = np.hstack([weights, region.b - weights @ region.a.T]).clip(0)
    closing = np.hstack([-steps, steps @ region.a.T])
    return np.divide(
        slack, closing, out=np.ones(slack.shape), where=closing > slack + _BINDING
    ).min(axis=1)


def ball_multipliers(region: Region, weights: Array, gradients: Array) -> Array:
    """Return each ball's λ ≥ 0, for which gradient + λ F'F (q − centre) is 0 on the face."""
    if not region.balls:
        return np.zeros((len(weights), 0))
    multipliers = -(gradients[:, None] @ np.linalg.pinv(_normals(region, weights), 1e-10))[:, 0]
    is_binding = [ball.distance(weights) > ball.radius - _BINDING for ball in region.balls]
    return multipliers[:, : len(region.balls)].clip(0) * np.transpose(is_binding)


def _normals(region: Region, weights: Array) -> Array:
    """Return the normals of the balls and then of the linear constraints, on the free weights.

    Those of the constraints that do not bind are zero.
    """
    is_free, is_binding = Face.of(region, weights)
    normals = np.zeros((len(weights), len(region.balls), region.size))
    for j, ball in enumerate(region.balls):
        is_on = ball.distance(weights) > ball.radius - _BINDING
        normals[is_on, j] = (weights[is_on] - ball.center) @ ball.factor.T @ ball.factor
    linear = linear_constraints(region)[0] * is_binding[..., None]
    return np.concatenate([normals, linear], axis=1) * is_free[:, None]


def within_reach(region: Region, ends: Array, points: Array) -> Array:
    """Cut each weight's interval to the values that the region allows. `points` lie in it.

    On a ball, a weight takes its extreme value only if all the other sources tie exactly, as they
    do in no draw. So an end that comes near that extreme is moved to it.
    """
    ends, size = ends.clip(0, 1), region.size
    reach = ends + _NEAR * bool(region.balls) * np.diff(ends) * [-1, 1]
    is_beyond = np.c_[reach[:, 0] < points.min(axis=0), reach[:, 1] > points.max(axis=0)]
    for k, side in () if region.is_simplex else np.argwhere(is_beyond):
        sign = 1 - 2 * side
        extreme = minimise(np.zeros((size, size)), sign * np.eye(size)[k], region).point[k]
        if sign * reach[k, side] < sign * extreme:
            ends[k, side] = extreme
    return ends
