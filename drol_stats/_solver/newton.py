"""Damped Newton steps, for a loss that is not quadratic. They converge from any start.

With an L1 penalty, each step minimises the loss's quadratic expansion plus the penalty (Lee, Sun
and Saunders 2014, Proximal Newton-type methods for minimizing composite functions). A Hessian costs
as much as many gradients, so each is kept while the steps shrink fast.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from drol_stats._sampling import Sampling
from drol_stats._solver.active_set import ActiveSet
from drol_stats._solver.subproblem import Gram, Subproblem, kkt_miss, weighted_gram
from drol_stats._types import Array

_MOST_STEPS = 300
# Newton's method needs under 20 steps when the likelihood has a maximum. When it has none, each
# step moves some linear predictor by about 1, and rounding would hide that movement after about 35.
STEPS_TO_MAXIMUM = 30
_SLOW = 0.25  # a step that leaves more than this share of the error calls for a new Hessian
_SHORT = 0.5  # a step that moves no linear predictor by more needs no line search
_SETTLED = 1e-9  # the error that maximum likelihood may leave in a linear predictor
_ROUNDING = 1e-13  # a step that moves no linear predictor by more can gain nothing
_SINGULAR = 1e-9  # a squared pivot, as a share of its diagonal entry
_LEAST_CURVATURE = 1e-12  # a row that is fitted with certainty must still resist a step


class Descent:
    """The current iterate θ of Newton's method, with its linear predictor and its score."""

    def __init__(self, problem: Subproblem, start: Array) -> None:
        self._problem = problem
        self._gram: Gram | None = None
        self._directions = problem.design
        """The derivative of the linear predictor in θ, at the point of the last Hessian."""
        self._factor: tuple[float, Any] | None = None
        """Under ridge, a penalty and the Cholesky factor of the Hessian with that penalty."""
        self._expansion: ActiveSet | None = None
        """Under an L1 penalty, the last step's solution with its factor of the Hessian."""
        self._move_to(start, problem.link(start))

    def penalised(self, penalty: float, tolerance: float) -> Array:
        """Return the elastic net's solution, with each score within `tolerance` · λ of optimal."""
        bounds, ridge = self._problem.bounds(penalty), self._problem.ridge(penalty)

        def miss() -> float:
            return kkt_miss(self._score - ridge * self._theta, self._theta, bounds).max()

        earlier_miss = miss()
        for _ in range(_MOST_STEPS):
            size = self._step(self._minimum(penalty, bounds, ridge), bounds, ridge)
            if (later_miss := miss()) <= tolerance * penalty or size < _ROUNDING:
                break
            if later_miss > _SLOW * earlier_miss:
                self._gram = None
            earlier_miss = later_miss
        return self._theta

    def _minimum(self, penalty: float, bounds: Array, ridge: Array) -> Array:
        """Return the minimum of the loss's quadratic expansion plus the penalty."""
        problem, theta = self._problem, self._theta
        if self._gram is None:
            weights = self._linearise(_LEAST_CURVATURE)
            self._gram, self._factor, self._expansion = Gram(self._directions, weights), None, None
        if problem.alpha > 0:
            if self._expansion and problem.alpha == 1 and self._expansion.is_at(theta):
                self._expansion.set_score(self._score)
            else:
                self._expansion = ActiveSet(self._gram, self._score, theta, problem.sizes)
            if problem.alpha < 1:
                self._expansion.set_ridge(ridge)
            return self._expansion.minimum(bounds)
        if self._factor is None or self._factor[0] != penalty:
            hessian = self._gram.rows(np.arange(len(theta))) + np.diag(ridge)
            # NumPy's, because its threads and SciPy's stall each other when their calls alternate.
            self._factor = penalty, np.linalg.cholesky(hessian).T
        return theta + lapack.dpotrs(self._factor[1], self._score - ridge * theta)[0]

    def maximum_likelihood(self, most_steps: int, check_rank: bool = False) -> Array | None:
        """Return the maximum likelihood estimate of θ, or None if it is not found.

        That happens if the steps do not shrink, as under separation, or if `check_rank` is set and
        the Hessian at the start is singular.
        """
        hessian, earlier_size = self._hessian(), np.inf
        no_penalty = np.zeros(len(hessian))
        if check_rank and not _has_full_rank(hessian):
            return None
        for _ in range(most_steps):
            _, step, failed = lapack.dposv(hessian, self._score)
            if failed or not np.isfinite(step).all():
                return None
            # If the steps go on shrinking at this rate, this one leaves size² / earlier_size.
            enough = math.sqrt(_SETTLED * min(earlier_size, 1e-3))
            goal = self._theta + step
            size = self._step(goal, no_penalty, no_penalty, enough)
            if size < enough:
                return goal
            if size > min(_SHORT, _SLOW**2 * earlier_size):
                hessian = self._hessian()
            earlier_size = size
        return None

    def _step(self, goal: Array, bounds: Array, ridge: Array, least: float = 0.0) -> float:
        """Go towards `goal` as far as is downhill, unless the step's size is under `least`.

        Returns that size: the largest change that it makes to a linear predictor.
        """
        step = goal - self._theta
        move = self._directions @ step
        size = abs(float(move[blas.idamax(move)]))
        if size < least:
            return size
        if size > _SHORT and (share := self._downhill_share(step, move, bounds, ridge)) < 1:
            goal, move = self._theta + share * step, share * move
        move += self._link
        self._move_to(goal, self._problem.profiled(move))
        return size

    def _downhill_share(self, step: Array, move: Array, bounds: Array, ridge: Array) -> float:
        """Halve the step until the objective does not rise."""

        def objective(share: float) -> float:
            problem, theta = self._problem, self._theta + share * step
            deviance = problem.family.deviance(problem.y, self._link + share * move)
            return problem.shares @ deviance / 2 + bounds @ np.abs(theta) + ridge @ theta**2 / 2

        ceiling = objective(0.0) * (1 + 1e-13)
        return next((s for s in 0.5 ** np.arange(100) if objective(s) <= ceiling), 0.0)

    def _move_to(self, theta: Array, link: Array) -> None:
        self._theta = theta
        self._link = link
        self._mean = self._problem.family.mean(link)
        self._score = self._problem.score(self._problem.y - self._mean)

    def _hessian(self) -> Array:
        weights = self._linearise(0.0)
        return weighted_gram(self._directions, weights)

    def _linearise(self, least_curvature: float) -> Array:
        """Renew the directions at this point, and return the rows' weights in the Hessian."""
        curvature = np.maximum(self._problem.family.variance(self._mean), least_curvature)
        weights = self._problem.shares * curvature
        self._directions = self._problem.directions(weights)
        return weights


def _has_full_rank(hessian: Array) -> bool:
    root, failed = lapack.dpotrf(hessian)
    return not failed and bool(np.all(root.diagonal() ** 2 >= _SINGULAR * hessian.diagonal()))


# The leave-one-out deviance of any family, approximated by one Newton step from the full fit.
#
# With the design Z, the rows' weights W in the Hessian and a ridge R, let K = Z (Z'WZ + R)⁻¹ Z'.
# Leaving out cluster g, whose weighted residuals are r_g, moves its linear predictor by
#
#     −K_gg (I − W_g K_gg)⁻¹ r_g.
#
# That is exact for least squares and its ridge. For the Lasso, Z holds the selected columns
# (Rahnama Rad and Maleki 2020, A scalable estimate of the out-of-sample prediction error).

_JITTER = 1e-10  # keeps both inverses finite where one cluster decides a coefficient


def left_out_deviances(problem: Subproblem, link: Array, ridge: Array, sampling: Sampling) -> Array:
    """Return each row's deviance when its cluster is left out of the fit whose η is `link`."""
    family, design = problem.family, problem.design
    mean = family.mean(link)
    weights = problem.shares * family.variance(mean)
    residuals = problem.shares * (problem.y - mean)
    hessian = weighted_gram(design, weights)
    hessian += np.diag(ridge + _JITTER * hessian[0, 0])
    root = design @ np.linalg.inv(np.linalg.cholesky(hessian)).T
    if not sampling.is_clustered:
        k = np.einsum("ij,ij->i", root, root)
        return family.deviance(problem.y, link - k * residuals / (1 + _JITTER - weights * k))
    moves = np.empty(len(link))
    for rows in sampling.rows_by_size():
        own, w, r = root[rows], weights[rows, None], residuals[rows, None]
        size, rank = own.shape[1:]
        if size <= rank:
            k = own @ own.mT
            steps = k @ np.linalg.solve((1 + _JITTER) * np.eye(size) - w * k, r)
        else:  # the same by Woodbury's identity, for a cluster with more rows than columns
            system = (1 + _JITTER) * np.eye(rank) - own.mT @ (w * own)
            steps = own @ np.linalg.solve(system, own.mT @ r)
        moves[rows] = steps[..., 0]
    return family.deviance(problem.y, link - moves)
