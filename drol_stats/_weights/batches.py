"""The weights under many nearby Γ, as the draws of the intervals need them."""

from typing import NamedTuple

import numpy as np

from drol_stats._types import Array, Loss
from drol_stats._weights.losses import optimum
from drol_stats._weights.program import minimise
from drol_stats._weights.region import Geometry, Region

# The face of a region that holds some weights, and the directions in which they can move on it.
#
# Every function takes a stack of weights, with a row for each problem.

_BINDING = 1e-7  # the solver's tolerance
_NEAR = 0.05  # of an interval's length


class Face(NamedTuple):
    is_free: Array
    """Which weights are not zero."""
    is_binding: Array
    """Which of the `_linear_constraints` hold with equality."""

    @classmethod
    def of(cls, region: Region, weights: Array) -> "Face":
        rows, bounds, _ = _linear_constraints(region)
        return cls(weights > _BINDING, weights @ rows.T > bounds - _BINDING)


def _linear_constraints(region: Region) -> tuple[Array, Array, Array]:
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


def _ball_multipliers(region: Region, weights: Array, gradients: Array) -> Array:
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
    linear = _linear_constraints(region)[0] * is_binding[..., None]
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


# Solve one loss for many nearby Γ at once, starting from the solution of one of them.
#
# On a given face of the region the optimum solves a linear system, and a stack of those is quick.
# So each problem starts on the first one's face, and changes face until the KKT conditions hold.
# That is the primal-dual active set method. The few problems on which it cycles go to the conic
# solver.

_KKT = 1e-9
_RIDGE = 1e-11  # for a singular Γ, and for redundant constraints
_BOLD_STEPS, _MOST_STEPS = 10, 40
_MOST_CONSTRAINTS = 12  # with more, the faces of a singular Γ often cycle


class Optima(NamedTuple):
    """Each array has a row for each problem."""

    weights: Array
    values: Array
    multipliers: Array
    """Those of the region's balls."""


def is_quadratic(loss: Loss, region: Region) -> bool:
    """Whether the weights minimise a quadratic, as those of regret do only on the simplex."""
    return loss != "regret" or region.is_simplex


def linear_terms(loss: Loss, gammas: Array, noises: Array) -> Array:
    """Return b, such that the weights minimise q'Γq − 2 b'q. The *gradient* is Γq − b."""
    if loss == "reward":
        return np.zeros(noises.shape)
    return (gammas.diagonal(axis1=-2, axis2=-1) + (noises if loss == "squared_error" else 0)) / 2


def optima(
    loss: Loss, gammas: Array, region: Region, noises: Array, start: Optima | None = None
) -> Optima:
    """Solve each problem, from the first of any `start`. Ties are broken arbitrarily."""
    b = linear_terms(loss, gammas, noises)
    weights, values = np.full(b.shape, np.nan), np.zeros(len(b))
    has_simple_faces = (
        region.points is None and len(region.balls) <= 1 and len(region.b) <= _MOST_CONSTRAINTS
    )
    if region.only_point is not None:
        weights[:] = region.only_point
    elif start is not None and is_quadratic(loss, region) and has_simple_faces:
        weights = _active_set(gammas, b, region, start)
    for k in np.flatnonzero(np.isnan(weights[:, 0])):
        weights[k], values[k], *_ = optimum(
            loss, Geometry.of(gammas[k]), region, noises[k], ties=False
        )
    gradients = (gammas @ weights[..., None])[..., 0] - b
    if is_quadratic(loss, region):
        objective = np.sum(weights * (gradients - b), axis=1)
        values = (objective if loss == "reward" else -objective).clip(0)
    return Optima(weights, values, _ball_multipliers(region, weights, gradients))


def _active_set(gammas: Array, b: Array, region: Region, start: Optima) -> Array:
    """Return the minimisers of q'Γq − 2 b'q, with NaN for any that was not found."""
    (count, size), (rows, bounds, is_equality) = b.shape, _linear_constraints(region)
    # What is common to all the sources drops out on the simplex, and would swamp the tolerances.
    means = gammas.mean(axis=2)
    pull = b - means - np.mean(b - means, axis=1, keepdims=True)
    hessian = gammas - means[:, None] - (means - means.mean(axis=1, keepdims=True))[..., None]
    scale = (
        np.abs(hessian).max(axis=(1, 2)) + np.abs(pull).max(axis=1) + np.finfo(float).tiny ** 0.5
    )
    hessian, pull = hessian / scale[:, None, None], pull / scale[:, None]

    is_free, is_binding = (np.tile(mask, (count, 1)) for mask in Face.of(region, start.weights[:1]))
    metric, centre, radius = np.zeros((size, size)), np.zeros(size), np.inf
    for ball in region.balls:
        metric, centre, radius = ball.factor.T @ ball.factor, ball.center, ball.radius
    curvature = start.multipliers[0].sum() / scale
    found, left = np.full(b.shape, np.nan), np.arange(count)
    for step in range(_MOST_STEPS):
        whole = hessian[left] + curvature[:, None, None] * metric
        force = pull[left] + np.outer(curvature, metric @ centre)
        system = _System.of(whole, rows, Face(is_free, is_binding))
        q, multipliers = system.solve(force, bounds)
        slopes, excess = (
            (whole @ q[..., None])[..., 0] - force + multipliers @ rows,
            q @ rows.T - bounds,
        )
        normal = (q - centre) @ metric
        distance = np.sqrt(np.sum(normal * (q - centre), axis=1).clip(0))

        is_negative, is_violated = q < -_KKT, excess > _KKT
        # A bound or a constraint with a negative multiplier holds the objective up.
        holding = np.hstack([-slopes * ~is_free, -multipliers * ~is_equality])
        is_released = holding > _KKT
        is_feasible = ~(is_negative.any(axis=1) | is_violated.any(axis=1))
        is_done = is_feasible & ~is_released.any(axis=1) & np.all(excess * is_binding > -_KKT, 1)
        if region.balls:
            is_done &= (distance < radius + _KKT) & (curvature * (radius - distance) < _KKT)
            # Newton's step for 1 / distance = 1 / radius, as in a trust region.
            falling = np.sum(normal * system.solve(normal, 0 * bounds)[0], axis=1).clip(_RIDGE)
            newton = curvature + (distance / radius - 1) * distance**2 / falling
            curvature = newton.clip(curvature / 10, 10 * curvature + 0.01)
        found[left[is_done]] = q[is_done].clip(0)
        if step >= _BOLD_STEPS or not region.balls:  # release one at a time, which seldom cycles
            is_released &= is_feasible[:, None] & (holding == holding.max(axis=1, keepdims=True))
        is_free = (is_free & ~is_negative | is_released[:, :size])[~is_done]
        is_binding = (is_binding & ~is_released[:, size:] | is_violated)[~is_done]
        left, curvature = left[~is_done], curvature[~is_done]
        if not len(left):
            break
    return found / found.sum(axis=1, keepdims=True)


class _System(NamedTuple):
    """The KKT equations on each problem's face, in the weights that are free on some of them."""

    matrix: Array
    used: Array
    face: Face

    @classmethod
    def of(cls, hessian: Array, rows: Array, face: Face) -> "_System":
        (used,) = np.nonzero(face.is_free.any(axis=0))
        count, is_unknown = len(used), np.hstack([face.is_free[:, used], face.is_binding])
        matrix = np.zeros((len(hessian), count + len(rows), count + len(rows)))
        matrix[:, :count, :count] = hessian[:, used[:, None], used]
        matrix[:, count:, :count], matrix[:, :count, count:] = rows[:, used], rows[:, used].T
        matrix *= is_unknown[:, None] & is_unknown[..., None]
        ridge = np.repeat([_RIDGE, -_RIDGE], [count, len(rows)])
        np.einsum("kii->ki", matrix)[:] += np.where(is_unknown, ridge, 1)
        return cls(matrix, used, face)

    def solve(self, force: Array, bounds: Array) -> tuple[Array, Array]:
        sides = np.hstack(
            [(force * self.face.is_free)[:, self.used], bounds * self.face.is_binding]
        )
        solved, q = np.linalg.solve(self.matrix, sides[..., None])[..., 0], np.zeros(force.shape)
        q[:, self.used], multipliers = np.hsplit(solved, [len(self.used)])
        return q, multipliers
