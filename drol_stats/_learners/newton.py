"""Logistic fits by damped Newton steps, which converge from any start.

A Hessian costs as much as many gradients, so each is kept while the steps shrink fast.
"""

import math

import numpy as np
from scipy.linalg import lapack

from drol_stats._learners.active_set import is_unique, minimise
from drol_stats._types import Array

_MOST_STEPS = 300
_RIDGE = 1e-11  # keeps the step defined when columns are collinear, and does not move its limit
_SLOW = 0.25  # a step that leaves more than this share of the error calls for a new Hessian
_SHORT = 0.5  # a step that moves no log-odds by more needs no line search
_SETTLED = 1e-9  # the error that maximum likelihood may leave in a log-odds
_BLOCK_CELLS = 2**16
_NARROW = 24  # below this, BLAS is slower at a symmetric product than at a general one


class Descent:
    """The mean loss of `y` on `design`, whose first column is ones, at a point that moves."""

    def __init__(self, design: Array, y: Array, weights: Array, start: Array) -> None:
        self.design, self.y, self.shares = design, y, weights / len(y)
        self._move_to(start, design @ start)
        self.hessian = self._hessian()

    def penalised(self, penalty: float, tolerance: float) -> Array:
        """Each step solves the Lasso on the loss's quadratic expansion."""
        bounds, before = np.append(0.0, np.full(len(self.theta) - 1, penalty)), np.inf
        for _ in range(_MOST_STEPS):
            miss = kkt_miss(self.score, self.theta, bounds).max()
            if miss <= tolerance * penalty:
                break
            if miss > _SLOW * before:
                self.hessian = self._hessian()
            ridge = _RIDGE * max(self.hessian.diagonal().max(), 1e-100) * np.eye(len(bounds))
            hessian, before = self.hessian + ridge, miss
            point = minimise(hessian, self.score + hessian @ self.theta, bounds, self.theta, False)
            if point is not None:
                self._step(point - self.theta, bounds)
        return self.theta

    def is_unique(self, penalty: float) -> bool:
        bounds = np.append(0.0, np.full(len(self.theta) - 1, penalty))
        return is_unique(self.hessian, self.score, bounds)

    def maximum(self, most_steps: int) -> Array | None:
        """Maximum likelihood, or None if the steps do not shrink, as under separation."""
        before = np.inf
        for _ in range(most_steps):
            _, step, failed = lapack.dposv(self.hessian, self.score)
            if failed or not np.isfinite(step).all():
                return None
            # If the steps go on shrinking at this rate, this one leaves size² / before.
            enough = math.sqrt(_SETTLED * min(before, 1e-3))
            size = self._step(step, np.zeros(len(step)), enough)
            if size < enough:
                return self.theta + step
            if size > min(_SHORT, _SLOW**2 * before):
                self.hessian = self._hessian()
            before = size
        return None

    def _step(self, step: Array, bounds: Array, enough: float = 0.0) -> float:
        """Go along `step` as far as is downhill. Returns its largest change of a log-odds."""
        move, share = self.design @ step, 1.0
        size = float(max(move.max(), -move.min()))
        if size < enough:
            return size
        if size > _SHORT:
            before = self._loss(self.link) + bounds @ np.abs(self.theta)
            for share in 0.5 ** np.arange(60):
                theta = self.theta + share * step
                if self._loss(self.link + share * move) + bounds @ np.abs(theta) <= before * (
                    1 + 1e-13
                ):
                    break
            move *= share
        move += self.link
        self._move_to(self.theta + share * step, move)
        return size

    def _move_to(self, theta: Array, link: Array) -> None:
        self.theta, self.link, self.fitted = theta, link, probability(link)
        pulls = self.y - self.fitted
        pulls *= self.shares
        self.score = pulls @ self.design

    def _hessian(self) -> Array:
        roots, width = np.sqrt(self.shares * self.fitted * (1 - self.fitted)), len(self.theta)
        total, step = np.zeros((width, width)), max(512, _BLOCK_CELLS // width)
        for start in range(0, len(roots), step):
            rows, own = self.design[start : start + step].T, roots[start : start + step]
            if width < _NARROW:
                total += (rows * own**2) @ rows.T
            else:
                total += (scaled := rows * own) @ scaled.T
        return total

    def _loss(self, link: Array) -> float:
        wrong = (1 - 2 * self.y) * link
        return float(self.shares @ (np.maximum(wrong, 0) + np.log1p(np.exp(-np.abs(wrong)))))


def probability(link: Array) -> Array:
    """SciPy's `expit`, in a third of its time."""
    with np.errstate(over="ignore"):
        values = np.exp(-link)
    values += 1
    return np.reciprocal(values, out=values)


def kkt_miss(score: Array, theta: Array, bounds: Array) -> Array:
    """By how much each coefficient misses its optimality condition."""
    return np.where(theta == 0, np.abs(score) - bounds, np.abs(score - bounds * np.sign(theta)))
