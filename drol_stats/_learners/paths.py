"""Solve a penalised problem on a few columns, at falling penalties.

Newton steps find a solution that is unique. Where collinear columns tie, glmnet chooses among the
solutions, so that the choice is the one that its users know.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from drol_stats._errors import SolverError
from drol_stats._learners.active_set import is_unique, minimise
from drol_stats._learners.glmnet_call import glmnet_path
from drol_stats._learners.newton import Descent, probability
from drol_stats._learners.ridge import ridge_path
from drol_stats._learners.standardised import Path, Problem
from drol_stats._learners.working_set import Trial, solve_together
from drol_stats._types import Array

_TRACE = 1e-13
_TIGHT, _ROUGH = 1e-9, 1e-4  # the largest miss of the optimality conditions, over the penalty


def solve_paths(
    problems: Sequence[Problem],
    penalties: Sequence[Array],
    previous: Sequence[Path] | None = None,
    rough: bool = False,
) -> list[Path]:
    """Each problem at its own penalties. `previous` only suggests where to start.

    `rough` is for fits that are only compared with each other, and never returned to the user.
    """
    if problems[0].alpha == 0:
        return [ridge_path(*pair) for pair in zip(problems, penalties, strict=True)]
    scaled = [own / (problem.unit or 1) for problem, own in zip(problems, penalties, strict=True)]
    solver = _logistic if problems[0].logistic else _linear
    solvers = [partial(solver, own, rough) for own in scaled]
    return solve_together(problems, solvers, [own[-1] for own in scaled], previous, rough)


def linear_path(
    z: Array,
    y: Array,
    penalties: Array,
    start: Array,
    factors: Array,
    alpha: float = 1.0,
    rough: bool = False,
) -> Array:
    """The slopes (k, columns) under the penalty λ Σ v (α|β| + (1 − α) β² / 2)."""
    gram, linear, found = z.T @ z / len(z), y @ z / len(z), np.empty((len(penalties), z.shape[1]))
    for k, penalty in enumerate(penalties):
        bounds = penalty * alpha * factors
        hessian = gram if alpha == 1 else gram + np.diag(penalty * (1 - alpha) * factors)
        point = minimise(hessian, linear, bounds, start)
        if point is None or not (rough or is_unique(hessian, linear - hessian @ point, bounds)):
            try:
                found[k:] = glmnet_path(z, y, penalties[k:], False, rough, alpha, factors)[1]
                break
            except SolverError:
                if rough or (point := _nearly_tied(hessian, linear, bounds)) is None:
                    raise
        found[k] = start = point
    return found


def _nearly_tied(hessian: Array, linear: Array, bounds: Array) -> Array | None:
    """Columns that all but tie stall glmnet. A trace of ridge, and a path down, get past them."""
    point: Array | None = np.zeros(len(linear))
    for factor in np.geomspace(max(np.abs(linear / bounds).max(), 1), 1, 20):
        if point is not None:
            ridged = hessian + _TRACE * np.eye(len(linear))
            point = minimise(ridged, linear, factor * bounds, point, strict=False)
    return point


def _linear(penalties: Array, rough: bool, problem: Problem, which: Array, start: Array) -> Trial:
    z, factors = problem.standardised(which), problem.factors[which]
    slopes = linear_path(z, problem.y, penalties, start[1:], factors, problem.alpha, rough)
    residuals = problem.y - slopes @ z.T
    return Trial(penalties, np.zeros(len(slopes)), slopes, residuals, residuals @ z / len(z))


def _logistic(penalties: Array, rough: bool, problem: Problem, which: Array, start: Array) -> Trial:
    design, y, weights = problem.design(which), problem.y, problem.weights
    descent = Descent(design, y, weights, start)
    found = np.array([descent.penalised(own, _ROUGH if rough else _TIGHT) for own in penalties])
    if not rough and not descent.is_unique(penalties[-1]):
        with suppress(SolverError):  # its steps are not damped, and can fail where ours did not
            chosen = np.column_stack(glmnet_path(design[:, 1:], y, penalties, True, rough=True))
            for k, penalty in enumerate(penalties):
                found[k] = Descent(design, y, weights, chosen[k]).penalised(penalty, _TIGHT)
    residuals = y - probability(found @ design.T)
    score = (residuals * weights) @ design[:, 1:] / len(y)
    return Trial(penalties, found[:, 0], found[:, 1:], residuals, score)
