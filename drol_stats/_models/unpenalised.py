"""Fits without a penalty: least squares, and maximum likelihood for the other families."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from drol_stats._families import Family
from drol_stats._messages import DrolValueError
from drol_stats._models.linear import LinearModel, model_of
from drol_stats._solver.dependent_columns import clear_root, independent_columns
from drol_stats._solver.newton import STEPS_TO_MAXIMUM, Descent
from drol_stats._solver.problem import Path, Problem, SeparationError
from drol_stats._solver.subproblem import Penalty, Subproblem
from drol_stats._types import Array


def unpenalised_name(family: Family) -> str:
    return "ols" if family.is_linear else "glm"


def unpenalised(problem: Problem) -> LinearModel:
    varying, count = np.flatnonzero(problem.columns.varies), len(problem.response)
    if len(varying) >= count and problem.family.is_linear:
        raise DrolValueError(
            f"Least squares needs more rows than columns, but there are {count} rows for "
            f"{len(varying)} varying columns. Use the Lasso or ridge."
        )
    return unpenalised_on(problem, varying)


def unpenalised_on(problem: Problem, which: Array) -> LinearModel:
    """The fit on the columns `which`. All others count as aliased."""
    if problem.family.is_linear:
        path, method = _least_squares(problem, which), "ols"
    else:
        path, method = _maximum_likelihood(problem, which), "glm"
    aliased = np.setdiff1d(np.arange(path.width), path.which, assume_unique=True)
    return replace(model_of(problem, path, method), aliased=tuple(aliased.tolist()))


def _least_squares(problem: Problem, which: Array) -> Path:
    columns = problem.columns
    z, y = columns.weighted(which), problem.y * columns.root_weights
    root = clear_root(z)
    kept = independent_columns(z) if root is None else np.arange(len(which))
    theta = np.zeros(1 + len(kept))
    if root is not None:
        for _ in range(3):  # the later steps remove the rounding error of the normal equations
            theta[1:] += linalg.lapack.dpotrs(root, (y - z @ theta[1:]) @ z / len(z))[0]
    elif len(kept):
        theta[1:] = linalg.lstsq(z[:, kept], y, lapack_driver="gelsy", check_finite=False)[0]
    return problem.path(np.zeros(1), which[kept], theta[None])


def _maximum_likelihood(problem: Problem, which: Array) -> Path:
    factors = np.full(problem.columns.width, np.inf)
    factors[which] = 1
    (path,) = maximum_likelihood([replace(problem, penalty=Penalty(factors=factors))])
    if path is None:
        raise SeparationError("The likelihood has no maximum.")
    return path


# Maximum likelihood, which has a solution only if the outcomes are not separable.

_MOST_WARM_STEPS = 10
_ROWS_FOR_START = 2000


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
        theta = Descent(independent, _rough_fit(independent, start)).maximum_likelihood(
            STEPS_TO_MAXIMUM
        )
    return None if theta is None else problem.path(np.zeros(1), which, theta[None])


def _rough_fit(problem: Subproblem, start: Array) -> Array:
    """Improve the `start` of a tall problem by a fit to a part of its rows, if that has one."""
    count, width = problem.design.shape
    step = count // max(_ROWS_FOR_START, 200 * width)
    if step < 4 or problem.starts is not None:
        return start
    offset = None if problem.offset is None else problem.offset[::step]
    design, shares = np.asfortranarray(problem.design[::step]), problem.shares[::step] * step
    part = replace(problem, design=design, y=problem.y[::step], shares=shares, offset=offset)
    theta = Descent(part, start).maximum_likelihood(_MOST_WARM_STEPS, check_rank=True)
    return start if theta is None else theta


def _start_from(neighbour: Path, problem: Problem, which: Array) -> Array:
    """Return the neighbour's model as a starting θ on this problem's standardised columns."""
    coef, moments = neighbour.coef(0), problem.columns.moments
    return np.append(neighbour.intercepts[0] + coef @ moments.mean, (coef * moments.scale)[which])
