"""Solve penalised problems at given penalties, each solution starting from the one before."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat

import numpy as np

from drol_stats._solver.active_set import ActiveSet
from drol_stats._solver.gram import Gram
from drol_stats._solver.newton import Descent
from drol_stats._solver.problem import Path, Problem
from drol_stats._solver.ridge import RidgeDescent, Spectrum
from drol_stats._solver.subproblem import Subproblem
from drol_stats._solver.working_set import WorkingSet, solve_together
from drol_stats._types import Array

CERTIFIED = 1e-6
"""The largest violation of the optimality conditions in a returned fit, as a share of λ."""
_CERTIFIED_ROUGHLY = 1e-3  # for fits that are only compared with each other
_AIM = {CERTIFIED: 1e-9, _CERTIFIED_ROUGHLY: 1e-4}  # where Newton's steps stop


def solve_each(problems: Sequence[Problem], penalties: Sequence[float]) -> list[Path]:
    """Solve each problem at its own penalty. The problems share one family and one α."""
    grids = [np.array([penalty]) for penalty in penalties]
    if problems and problems[0].penalty.alpha == 0:
        return [
            _ridge(problem, CERTIFIED)(grid) for problem, grid in zip(problems, grids, strict=True)
        ]
    sets = [WorkingSet(problem) for problem in problems]
    # Newton's steps are dear, so it pays to start from a neighbour's solution.
    warm_start = not all(problem.family.is_linear for problem in problems)
    return _advance(sets, grids, CERTIFIED, warm_start)


def follow_paths(
    problems: Sequence[Problem], stretches: Sequence[Array]
) -> Iterator[Iterable[Path]]:
    """Yield the problems' paths to a loose tolerance, one stretch of falling penalties at a time.

    The problems share one family and one α.
    """
    if problems[0].penalty.alpha == 0:
        solvers = [_ridge(problem, _CERTIFIED_ROUGHLY) for problem in problems]
        for stretch in stretches:
            yield map(operator.call, solvers, repeat(stretch))  # one at a time: each path is dense
        return
    sets = [WorkingSet(problem) for problem in problems]
    for stretch in stretches:
        yield _advance(sets, [stretch] * len(sets), _CERTIFIED_ROUGHLY)


def start_active_set(problem: Subproblem, start: Array) -> ActiveSet:
    """Return an active set at `start` for a least-squares problem, whose Hessian never changes."""
    score = problem.score(problem.residuals(start))
    return ActiveSet(Gram(problem.design, problem.shares), score, start, problem.sizes)


def ridge_solver(spectrum: Spectrum, tolerance: float = CERTIFIED) -> Callable[[Array], Path]:
    """Return a function that gives the ridge solutions at a vector of falling penalties."""
    if spectrum.problem.family.is_linear:
        return spectrum.path
    return partial(RidgeDescent(spectrum).path, aim=_AIM[tolerance], tolerance=tolerance)


def _ridge(problem: Problem, tolerance: float) -> Callable[[Array], Path]:
    """Least squares decomposes at the call, so that the folds' spectra are not all held at once."""
    if problem.family.is_linear:
        return lambda penalties: Spectrum.of(problem).path(penalties)
    return ridge_solver(Spectrum.of(problem), tolerance)


def _advance(
    sets: Sequence[WorkingSet], grids: Sequence[Array], tolerance: float, warm_start: bool = False
) -> list[Path]:
    methods = []
    for working, grid in zip(sets, grids, strict=True):
        penalties = grid / working.problem.unit
        working.expect(penalties[-1])
        if working.problem.family.is_linear:
            methods.append(partial(_by_active_set, penalties))
        else:
            methods.append(partial(_by_newton, penalties, _AIM[tolerance]))
    return solve_together(sets, methods, tolerance, warm_start)


def _by_active_set(penalties: Array, problem: Subproblem, start: Array) -> tuple[Array, Array]:
    active_set = start_active_set(problem, start)
    thetas = np.empty((len(penalties), len(start)))
    for k, penalty in enumerate(penalties.tolist()):
        if problem.alpha < 1:
            active_set.set_ridge(problem.ridge(penalty))
        thetas[k] = active_set.minimum(problem.bounds(penalty))
    return penalties, thetas


def _by_newton(
    penalties: Array, tolerance: float, problem: Subproblem, start: Array
) -> tuple[Array, Array]:
    descent = Descent(problem, start)
    return penalties, np.array([descent.penalised(penalty, tolerance) for penalty in penalties])
