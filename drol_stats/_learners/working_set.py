"""Solve penalised problems on a few columns each, and prove the rest zero by the KKT conditions.

The fold fits of a source, and the ratios against one target, read the same rows. They advance in
lockstep, so that one matrix product checks them all.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from drol_stats._errors import SolverError
from drol_stats._learners.newton import kkt_miss
from drol_stats._learners.standardised import Path, Problem, scores
from drol_stats._types import Array

_NEAR = 0.75  # columns whose score is this share of λ join early, which saves a pass
_FEWEST_ADDED = 64
_KKT_TOLERANCE = 1e-3


class Trial(NamedTuple):
    """Solutions on a working set at k penalties, as the solvers see them."""

    penalties: Array
    intercepts: Array
    slopes: Array
    residuals: Array
    score: Array
    """Of the working set, from its centred columns, which no large origin can blur."""


Solver = Callable[[Problem, Array, Array], Trial]
"""It is given a problem, the working set, and an intercept and slopes to start from."""


def solve_together(
    problems: Sequence[Problem],
    solvers: Sequence[Solver],
    expected_penalties: Sequence[float],
    previous: Sequence[Path] | None = None,
    rough: bool = False,
) -> list[Path]:
    working, pressure, starts = {}, {}, {}
    for k, problem in enumerate(problems):
        score = problem.null_score if previous is None else previous[k].score
        pressure[k] = np.abs(problem.relative(score)) / (expected_penalties[k] * problem.alpha)
        working[k] = np.zeros(0, dtype=int)
        if previous is not None:
            starts[k] = problem.solver_units(previous[k].intercepts[-1], previous[k].coefs[-1])
            working[k] = np.flatnonzero(starts[k][1:])
    paths: dict[int, Path] = {}
    while open_ := [k for k in range(len(problems)) if k not in paths]:
        trials = []
        for k in open_:
            problem = problems[k]
            if k not in starts:  # a ratio's steps are dear, and its neighbour's solution is near
                near = problem.logistic and k > 0 and problem.shares_source(problems[k - 1])
                starts[k] = (
                    problem.null_fit()
                    if not near
                    else starts[k - 1] * np.append(1, problem.penalised)
                )
                working[k] = np.flatnonzero(starts[k][1:])
            working[k] = _grown(working[k], pressure[k])
            used = np.append(0, 1 + working[k])
            trials.append(trial := solvers[k](problem, working[k], starts[k][used]))
            starts[k][used] = np.append(trial.intercepts[-1], trial.slopes[-1])
        found = scores([problems[k] for k in open_], [trial.residuals for trial in trials])
        for k, trial, score in zip(open_, trials, found, strict=True):
            problem, own = problems[k], working[k]
            score[:, own] = trial.score
            relative = problem.relative(score) / (trial.penalties[:, None] * problem.alpha)
            pressure[k] = np.abs(relative).max(axis=0)
            pressure[k][own] = 0
            if pressure[k].max() <= 1 + 1e-8:
                if not rough:
                    _certify(relative[:, own], trial.slopes, problem.alpha)
                solved = problem.original_units(trial.intercepts, trial.slopes, own)
                paths[k] = Path(trial.penalties * problem.unit, *solved, score[-1].copy())
    return [paths[k] for k in range(len(problems))]


def _certify(relative: Array, slopes: Array, alpha: float) -> None:
    error = kkt_miss(relative - (1 / alpha - 1) * slopes, slopes, np.ones(1)).max(initial=0.0)
    if not error <= _KKT_TOLERANCE:
        raise SolverError(
            f"The solution misses the optimality conditions by {error:.2g} of the penalty. "
            "Centre and rescale extreme columns."
        )


def _grown(working: Array, pressure: Array) -> Array:
    """Add the columns that press hardest on their bound, at most doubling a large set."""
    pressing = pressure > _NEAR
    pressing[working] = False
    (candidates,) = pressing.nonzero()
    hardest = np.argsort(-pressure[candidates], kind="stable")[: max(_FEWEST_ADDED, len(working))]
    return np.sort(np.append(working, candidates[hardest]))
