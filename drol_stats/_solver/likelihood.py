"""Maximum likelihood, which has a solution only if the outcomes are not separable."""

from collections.abc import Sequence

import numpy as np

from drol_stats._solver.aliasing import independent_columns
from drol_stats._solver.newton import STEPS_TO_MAXIMUM, Descent
from drol_stats._solver.problem import Path, Problem
from drol_stats._types import Array

_MOST_WARM_STEPS = 10


def maximum_likelihood(problems: Sequence[Problem]) -> list[Path | None]:
    """Return each problem's fit without its aliased columns, or None where it is separable.

    A problem first tries the solution of the one before, if their rows are of one matrix.
    """
    paths: list[Path | None] = []
    for k, problem in enumerate(problems):
        neighbour = paths[-1] if k and problem.columns.starts_as(problems[k - 1].columns) else None
        paths.append(_fit(problem, neighbour))
    return paths


def _fit(problem: Problem, neighbour: Path | None) -> Path | None:
    which = np.flatnonzero(problem.columns.varies & (problem.factors < np.inf))
    whole = problem.on(which)
    theta = None
    if neighbour is not None:
        descent = Descent(whole, _start_from(neighbour, problem, which))
        theta = descent.maximum_likelihood(_MOST_WARM_STEPS, check_rank=True)
    if theta is None:
        kept = which[independent_columns(whole.design[:, 1:])]
        independent = whole if len(kept) == len(which) else problem.on(kept)
        which = kept
        start = np.append(problem.constant_fit, np.zeros(len(which)))
        theta = Descent(independent, start).maximum_likelihood(STEPS_TO_MAXIMUM)
    return None if theta is None else problem.path(np.zeros(1), which, theta[None])


def _start_from(neighbour: Path, problem: Problem, which: Array) -> Array:
    """Return the neighbour's model as a starting θ on this problem's standardised columns."""
    coef, moments = neighbour.coef(0), problem.columns.moments
    return np.append(neighbour.intercepts[0] + coef @ moments.mean, (coef * moments.scale)[which])
