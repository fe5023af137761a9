"""Solve penalised problems on a few columns each, and prove the rest zero by the KKT conditions.

Columns are screened by their scores and added until none violates its condition, as in Tibshirani
and others (2012), Strong rules for discarding predictors in lasso-type problems. Problems that read
the same rows are solved in a batch, so that one matrix product checks them all.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from drol_stats._solver.problem import Path, Problem
from drol_stats._solver.standardised import scores
from drol_stats._solver.subproblem import Subproblem, not_certified
from drol_stats._solver.ties import find_copies
from drol_stats._types import Array

_NEAR = 0.75  # columns whose score is this share of their bound join early, which saves a pass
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

    def grow(self) -> None:
        """Add the columns of largest score relative to bound, at most tripling a large set."""
        columns = self.problem.columns
        if is_small(self.problem) and self.problem.family.is_linear:
            self._pressure = np.where(self.problem.penalised, np.inf, 0)
            most = columns.width
        else:
            most = max(_FEWEST_ADDED, 2 * len(self.which))
        self._pressure[self.which] = 0
        (pressing,) = (self._pressure > _NEAR).nonzero()
        if len(pressing) > most:
            pressing = pressing[np.argsort(-self._pressure[pressing], kind="stable")[:most]]
        self.which = np.sort(np.concatenate([self.which, pressing]))

    def attempt(self, method: Method) -> Trial:
        whole, start = self.problem.on(self.which), self._theta[self._places]
        copies = find_copies(whole.design, whole.factors)
        if copies is None:
            trial = _run(method, whole, start)
        else:
            trial = _run(method, whole.merged(copies), copies.merge(start))
            trial = trial._replace(thetas=copies.share(trial.thetas))
        self._theta[self._places] = trial.thetas[0]
        return trial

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


def solve_together(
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
