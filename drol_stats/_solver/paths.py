"""Solve problems with an L1 penalty, on a working set of their columns."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby, repeat
from typing import NamedTuple

import numpy as np

from drol_stats._messages import SolverError
from drol_stats._solver.active_set import ActiveSet
from drol_stats._solver.dependent_columns import Copies, find_copies
from drol_stats._solver.newton import Descent
from drol_stats._solver.problem import Path, Problem, scores
from drol_stats._solver.ridge import RidgeDescent, Spectrum, ridge_path
from drol_stats._solver.subproblem import Gram, Subproblem, not_certified
from drol_stats._types import Array

# Solve penalised problems on a few columns each, and prove the rest zero by the KKT conditions.
#
# Columns are screened by their scores and added until none violates its condition, as in Tibshirani
# and others (2012), Strong rules for discarding predictors in lasso-type problems. Problems that
# read the same rows are solved in a batch, so that one matrix product checks them all.

_NEAR = 0.75  # columns whose score is this share of their bound join early, which saves a pass
_NEAR_ON_PATH = 0.85  # the same, where the last solutions foretell the scores
_LEEWAY = 1.5  # for the scores of another fold
_FEWEST_ADDED = 64
_SMALL_CELLS = 2**16

Method = Callable[[Subproblem, Array], tuple[Array, Array]]
"""A solver that maps a subproblem and a start to k penalties and the solutions (k, columns)."""


class Trial(NamedTuple):
    """The solutions on a working set, in the solver's units."""

    penalties: Array
    thetas: Array
    residuals: Array
    miss: float
    """The largest violation of the optimality conditions on the set, as a share of its penalty."""


class WorkingSet:
    """The state of one problem: its working columns, a starting point, and all columns' scores."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.which = problem.free
        self._theta = np.zeros(1 + problem.columns.width)
        self._theta[self._places] = problem.null_fit
        self._pressure = np.zeros(problem.columns.width)
        """Each column's score over its bound."""
        self._recent: tuple[Array, Array] | None = None
        """The last two penalties that were solved, and the scores at them."""
        self._takes_all = is_small(problem) and problem.family.is_linear
        self._whole: tuple[Subproblem, Copies | None] | None = None

    @property
    def _places(self) -> Array:
        """The positions in θ of the intercept and the working columns."""
        return np.concatenate([[0], 1 + self.which])

    def expect(self, penalty: float) -> None:
        """Keep the non-zero columns alone, and rank the rest for a path that ends at `penalty`."""
        problem = self.problem
        score = (
            problem.null_score if self._recent is None else _expected_score(*self._recent, penalty)
        )
        self._pressure = np.abs(score) * problem.inverse_factors / (penalty * problem.penalty.alpha)
        self._keep_support()

    def start_from(self, other: "WorkingSet") -> None:
        self._theta = other._theta * np.append(True, self.problem.penalised)
        self._keep_support()

    def follow(self, other: "WorkingSet") -> None:
        """Start from a solved problem of nearly the same rows, and rank the columns as it does."""
        assert other._recent is not None
        self.start_from(other)
        penalties, scores = other._recent
        self._pressure = _LEEWAY * np.abs(scores[-1]) * self.problem.inverse_factors / penalties[-1]

    def grow(self) -> None:
        """Add the columns of largest score relative to bound, at most tripling a large set."""
        columns = self.problem.columns
        if self._takes_all:
            self._pressure = np.where(self.problem.penalised, np.inf, 0)
            most = columns.width
        else:
            most = max(_FEWEST_ADDED, 2 * len(self.which))
        self._pressure[self.which] = 0
        (pressing,) = (
            self._pressure > (_NEAR if self._recent is None else _NEAR_ON_PATH)
        ).nonzero()
        if len(pressing) > most:
            pressing = pressing[np.argsort(-self._pressure[pressing], kind="stable")[:most]]
        self.which = np.sort(np.concatenate([self.which, pressing]))

    def attempt(self, method: Method) -> Trial:
        start, (merged, copies) = self._theta[self._places], self._whole or self._subproblem()
        if copies is None:
            trial = _run(method, merged, start)
        else:
            trial = _run(method, merged, copies.merge(start))
            trial = trial._replace(thetas=copies.share(trial.thetas))
        self._theta[self._places] = trial.thetas[0]
        return trial

    def _subproblem(self) -> tuple[Subproblem, Copies | None]:
        """Return the problem on the working columns, with any equal ones merged."""
        problem = self.problem.on(self.which)
        copies = find_copies(problem.design, problem.factors)
        found = problem if copies is None else problem.merged(copies), copies
        self._whole = found if self._takes_all else None
        return found

    def conclude(self, trial: Trial, score: Array, tolerance: float) -> Path | None:
        """Return the path if all columns' `score` prove it optimal, or None if more are needed.

        A column that only reaches its bound is needed too, since it may share in a tie.
        """
        problem = self.problem
        per_penalty = (np.abs(score) / trial.penalties[:, None]).max(axis=0)
        self._pressure = per_penalty * problem.inverse_factors / problem.penalty.alpha
        self._pressure[self.which] = 0
        if self._pressure.max() > 1 - tolerance:
            return None
        if not trial.miss <= tolerance:
            raise not_certified(trial.miss)
        self._theta[self._places] = trial.thetas[-1]
        self._recent = trial.penalties[-2:], score[-2:].copy()
        return problem.path(trial.penalties, self.which, trial.thetas)

    def _keep_support(self) -> None:
        in_play = self._theta[1:] != 0
        in_play[self.problem.free] = True
        (self.which,) = in_play.nonzero()


def is_small(problem: Problem) -> bool:
    """Whether setting a working set up costs more than solving on all the columns does."""
    return len(problem.columns) * problem.columns.width <= _SMALL_CELLS


def _solve_together(
    sets: Sequence[WorkingSet],
    methods: Sequence[Method],
    tolerance: float,
    warm_start: bool = False,
) -> list[Path]:
    """Return each set's path, which meets the KKT conditions to `tolerance` times the penalty.

    With `warm_start`, a problem starts from the solution of the one before, if their rows are of
    one matrix. So a result never depends, even in its rounding, on rows from elsewhere.
    """
    paths: dict[int, Path] = {}
    while unsolved := [k for k in range(len(sets)) if k not in paths]:
        trials = []
        for k in unsolved:
            if warm_start and k and sets[k].problem.columns.starts_as(sets[k - 1].problem.columns):
                sets[k].start_from(sets[k - 1])
            sets[k].grow()
            trials.append(sets[k].attempt(methods[k]))
        warm_start = False
        columns = [sets[k].problem.columns for k in unsolved]
        found = scores(columns, [trial.residuals for trial in trials])
        for k, trial, score in zip(unsolved, trials, found, strict=True):
            if (path := sets[k].conclude(trial, score, tolerance)) is not None:
                paths[k] = path
    return [paths[k] for k in range(len(sets))]


def _expected_score(penalties: Array, score: Array, penalty: float) -> Array:
    """Predict the size of each score at a lower `penalty`, from the scores at the last two.

    While the support holds, the Lasso's scores are linear in the penalty. It does not hold for
    long, so no score is trusted to fall faster than the penalty's square root.
    """
    trend = (score[1] - score[0]) / (penalties[1] - penalties[0])
    on_trend = np.abs(score[1] + trend * (penalty - penalties[1]))
    return np.maximum(on_trend, np.abs(score[1]) * np.sqrt(penalty / penalties[1]))


def _run(method: Method, problem: Subproblem, start: Array) -> Trial:
    penalties, thetas = method(problem, start)
    return Trial(penalties, thetas, *problem.certificate(penalties, thetas))


# Solve penalised problems at given penalties, each solution starting from the one before.

CERTIFIED = 1e-6
"""The largest violation of the optimality conditions in a returned fit, as a share of λ."""
_CERTIFIED_ROUGHLY = 1e-3  # for fits that are only compared with each other
_AIM = {CERTIFIED: 1e-9, _CERTIFIED_ROUGHLY: 1e-4}  # where Newton's steps stop


def solve_each(problems: Sequence[Problem], penalties: Sequence[float]) -> list[Path]:
    """Solve each problem at its own penalty. The problems share one family and one α."""
    if problems and problems[0].penalty.alpha == 0:
        return list(map(solve_ridge, problems, penalties))
    grids = [np.array([penalty]) for penalty in penalties]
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
        solvers = list(map(_rough_ridge, problems))
        for stretch in stretches:
            yield map(operator.call, solvers, repeat(stretch))  # one at a time: each path is dense
        return
    sets = [WorkingSet(problem) for problem in problems]
    for stretch in stretches:
        yield _advance(sets, [stretch] * len(sets), _CERTIFIED_ROUGHLY)


def _start_active_set(problem: Subproblem, start: Array) -> ActiveSet:
    """Return an active set at `start` for a least-squares problem, whose Hessian never changes."""
    score = problem.score(problem.residuals(start))
    return ActiveSet(Gram(problem.design, problem.shares), score, start, problem.sizes)


def solve_ridge(problem: Problem | Spectrum, penalty: float) -> Path:
    return ridge_path(problem, np.array([penalty]), _AIM[CERTIFIED], CERTIFIED)


def _rough_ridge(problem: Problem) -> Callable[[Array], Path]:
    """Least squares decomposes at the call, so that the folds' spectra are not all held at once."""
    aim, tolerance = _AIM[_CERTIFIED_ROUGHLY], _CERTIFIED_ROUGHLY
    if problem.family.is_linear:
        return partial(ridge_path, problem, aim=aim, tolerance=tolerance)
    return partial(RidgeDescent(Spectrum.of(problem).span).path, aim=aim, tolerance=tolerance)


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
    return _solve_together(sets, methods, tolerance, warm_start)


def _by_active_set(penalties: Array, problem: Subproblem, start: Array) -> tuple[Array, Array]:
    active_set = _start_active_set(problem, start)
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


# The scaled Lasso, whose penalty is in proportion to its own residuals: λ = rate · σ̂(λ).
#
# It is that of Sun and Zhang (2012), Scaled sparse linear regression.

_LEAST_NOISE = 1e-7  # σ̂ as a share of the outcome's spread; noiseless data would drive it to 0
_LARGEST_FALL = 30  # the largest factor by which λ may fall in one iteration
_MOST_TURNS = 200


def solve_scaled(problems: Sequence[Problem], rates: Sequence[float]) -> list[Path]:
    """Solve the scaled Lasso for each least-squares problem, with λ = rate · σ̂ at its own rate."""
    sets, methods = list(map(WorkingSet, problems)), list(map(_FixedPoint, rates))
    paths: list[Path] = []
    # Of problems on one matrix, the first shows the others which columns matter.
    for _, run in groupby(range(len(sets)), lambda k: id(problems[k].columns.blocks[0].matrix)):
        first, *others = run
        sets[first].expect(rates[first] / 2)  # σ̂ is at most 1 in the solver's units
        paths += _solve_together([sets[first]], [methods[first]], CERTIFIED)
        for k in others:
            sets[k].follow(sets[first])
        paths += _solve_together([sets[k] for k in others], [methods[k] for k in others], CERTIFIED)
    return paths


class _FixedPoint:
    """A solver of λ = rate · σ̂(λ) on a working set. On a larger set it resumes from its last λ."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._penalty = rate

    def __call__(self, problem: Subproblem, start: Array) -> tuple[Array, Array]:
        active_set = _start_active_set(problem, start)
        low, high = 0.0, self._rate
        for _ in range(_MOST_TURNS):
            penalty = self._penalty
            theta = active_set.minimum(problem.bounds(penalty))
            variance = float(problem.shares @ problem.residuals(theta) ** 2)
            image = self._rate * max(math.sqrt(variance), _LEAST_NOISE)
            # σ̂(λ) rises with λ, so the fixed point lies beyond the image of any λ.
            if image < penalty:
                high = min(high, image)
            else:
                low = max(low, image)
            if abs(image - penalty) <= 1e-7 * penalty or high - low <= 1e-9 * high:
                return np.array([penalty]), theta[None]
            growth = active_set.inverse_form(problem.factors)
            guess = max(self._on_this_face(variance, growth), penalty / _LARGEST_FALL)
            is_inside = low * (1 - 1e-6) <= guess <= high * (1 + 1e-6) and guess != penalty
            self._penalty = guess if is_inside else (low + high) / 2
        raise SolverError("The scaled Lasso did not settle. Use penalty='cv' or a number.")

    def _on_this_face(self, variance: float, growth: float) -> float:
        """While the support and its signs hold, σ̂²(λ) = σ̂²(0) + growth · λ². Solve for λ."""
        room = 1 - self._rate**2 * growth
        if room <= 0:
            return math.inf
        unpenalised = max(variance - growth * self._penalty**2, 0.0)
        return self._rate * max(math.sqrt(unpenalised / room), _LEAST_NOISE)
