"""Solve a penalised problem on a few columns, and prove the rest zero by the KKT conditions."""

from collections.abc import Callable

import numpy as np
from scipy.special import logit

from drol_stats._errors import SolverError
from drol_stats._learners.glmnet_call import glmnet_path
from drol_stats._learners.newton import finish_logistic, kkt_miss
from drol_stats._learners.ridge import ridge_path
from drol_stats._learners.standardised import Path, Problem
from drol_stats._types import Array

_NEAR = 0.75  # columns whose score is this share of λ join early, which saves a pass
_FEWEST_ADDED = 64
_KKT_TOLERANCE = 1e-3

Solver = Callable[[Array, Array], tuple[Array, Array, Array]]
"""Standardised columns and their penalty factors, to k penalties, intercepts and slopes."""


def solve_path(
    problem: Problem, penalties: Array, previous: Path | None = None, rough: bool = False
) -> Path:
    """Solve at falling `penalties`. `previous` only suggests which columns to try first.

    `rough` is for fits that are only compared with each other, and never returned to the user.
    """

    if problem.alpha == 0:
        return ridge_path(problem, penalties)

    def solver(z: Array, factors: Array) -> tuple[Array, Array, Array]:
        if problem.logistic:
            return scaled, *_logistic_path(z, problem.y, problem.weights, scaled, rough)
        return scaled, *glmnet_path(z, problem.y, scaled, False, rough, problem.alpha, factors)

    scaled = penalties / (problem.unit or 1)
    return solve_on_working_set(problem, solver, scaled[-1], previous, rough)


def _logistic_path(
    z: Array, y: Array, w: Array, penalties: Array, rough: bool
) -> tuple[Array, Array]:
    """Newton's steps finish what glmnet starts, or start from no slopes where it gives up."""
    try:
        starts = list(np.column_stack(glmnet_path(z, y, penalties, logistic=True, rough=True)))
    except SolverError:
        starts = []
    theta, found = np.append(logit(y.mean()), np.zeros(z.shape[1])), []
    for k, penalty in enumerate(penalties):
        theta = starts[k] if starts else theta
        found.append(
            theta := theta
            if starts and rough and np.ptp(w) == 0
            else finish_logistic(z, y, w, penalty, theta)
        )
    return np.array(found)[:, 0], np.array(found)[:, 1:]


def solve_on_working_set(
    problem: Problem,
    solver: Solver,
    expected_penalty: float,
    previous: Path | None = None,
    rough: bool = False,
) -> Path:
    score = problem.null_score if previous is None else previous.score
    working = (
        np.zeros(0, dtype=int)
        if previous is None
        else np.flatnonzero(previous.coefs[-1] * problem.penalised)
    )
    pressure = np.abs(problem.relative(score)) / (expected_penalty * problem.alpha)
    while True:
        working = _grown(working, pressure)
        z = problem.standardised(working)
        penalties, intercepts, slopes = solver(z, problem.factors[working])
        scores = problem.score(problem.residuals(intercepts[:, None] + slopes @ z.T))
        relative = problem.relative(scores) / (penalties[:, None] * problem.alpha)
        pressure = np.abs(relative).max(axis=0)
        if np.delete(pressure, working).max(initial=0.0) <= 1 + 1e-8:
            break
    error = kkt_miss(relative[:, working] - (1 / problem.alpha - 1) * slopes, slopes, np.ones(1))
    if not rough and not error.max(initial=0.0) <= _KKT_TOLERANCE:
        raise SolverError(
            f"The solution misses the optimality conditions by {error.max():.2g} of the "
            "penalty. Centre and rescale extreme columns."
        )
    return Path(
        penalties * problem.unit, *problem.original_units(intercepts, slopes, working), scores[-1]
    )


def _grown(working: Array, pressure: Array) -> Array:
    """Add the columns that press hardest on their bound, at most doubling a large set."""
    candidates = np.setdiff1d(np.flatnonzero(pressure > _NEAR), working, assume_unique=True)
    hardest = np.argsort(-pressure[candidates], kind="stable")[: max(_FEWEST_ADDED, len(working))]
    return np.union1d(working, candidates[hardest])
