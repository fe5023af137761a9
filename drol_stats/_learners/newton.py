"""Finish a penalised logistic fit by damped Newton steps, which converge from any start."""

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from drol_stats._types import Array

_MOST_STEPS = 200
_SETTLED = 1e-9  # the largest miss of the optimality conditions, as a share of the penalty
_RIDGE = 1e-11  # keeps the step defined when columns are collinear, and does not move its limit


def finish_logistic(z: Array, y: Array, weights: Array, penalty: float, start: Array) -> Array:
    """The intercept and slopes. Each step solves the Lasso on the loss's quadratic expansion."""
    design = np.column_stack([np.ones(len(z)), z])
    bounds = np.append(0.0, np.full(z.shape[1], penalty))
    theta, link = start, design @ start
    for _ in range(_MOST_STEPS):
        fitted = expit(link)
        score = (weights * (y - fitted)) @ design / len(y)
        if kkt_miss(score, theta, bounds).max() <= _SETTLED * penalty:
            break
        moving = np.flatnonzero((theta != 0) | (np.abs(score) >= bounds))
        scaled = design[:, moving] * np.sqrt(weights * fitted * (1 - fitted) / len(y))[:, None]
        step = np.zeros(len(theta))
        step[moving] = _step(scaled.T @ scaled, score[moving], theta[moving], bounds[moving])
        move, before = design @ step, _loss(link, y, weights) + bounds @ np.abs(theta)
        for size in 0.5 ** np.arange(60):
            after = _loss(link + size * move, y, weights) + bounds @ np.abs(theta + size * step)
            if after <= before * (1 + 1e-13):
                break
        theta, link = theta + size * step, link + size * move
    return theta


def kkt_miss(score: Array, theta: Array, bounds: Array) -> Array:
    """By how much each coefficient misses its optimality condition."""
    return np.where(theta == 0, np.abs(score) - bounds, np.abs(score - bounds * np.sign(theta)))


def _loss(link: Array, y: Array, weights: Array) -> float:
    return float(np.mean(weights * np.logaddexp(0, (1 - 2 * y) * link)))


def _step(hessian: Array, score: Array, theta: Array, bounds: Array) -> Array:
    """The d that minimises d'Hd / 2 − score·d + bounds·|θ + d|, by an active set."""
    hessian = hessian + _RIDGE * max(hessian.diagonal().max(), 1e-100) * np.eye(len(theta))
    point, signs, settled = theta.copy(), np.sign(theta), False
    for _ in range(20 * len(theta)):
        slope = score - hessian @ (point - theta)
        if settled:
            entering = (signs == 0) & (bounds > 0) & (np.abs(slope) > bounds * (1 + _SETTLED / 10))
            if not entering.any():
                break
            signs[entering] = np.sign(slope[entering])
        free = np.flatnonzero((signs != 0) | (bounds == 0))
        move = lapack.dposv(hessian[np.ix_(free, free)], (slope - bounds * signs)[free])[1]
        # Stop where the first coefficient would change its sign, and take it out.
        crossing = (bounds[free] > 0) & (signs[free] * (point[free] + move) < 0)
        reach = -point[free[crossing]] / move[crossing]
        size, settled = reach.min(initial=1.0), not crossing.any()
        point[free] += size * move
        point[free[crossing][reach <= size]] = signs[free[crossing][reach <= size]] = 0
    return point - theta
