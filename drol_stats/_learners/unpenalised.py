"""Fits without a penalty: least squares, and maximum likelihood for the other families."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from drol_stats._errors import DrolValueError, public
from drol_stats._families import GAUSSIAN, Family
from drol_stats._inputs.sources import as_regression
from drol_stats._learners.linear import LinearModel, model_of
from drol_stats._solver.aliasing import independent_columns
from drol_stats._solver.likelihood import maximum_likelihood
from drol_stats._solver.penalty import Penalty
from drol_stats._solver.problem import Path, Problem, SeparationError
from drol_stats._types import Array, Matrix


@public
def fit_ols(x: Matrix, y: ArrayLike, *, sample_weight: ArrayLike | None = None) -> LinearModel:
    r"""Fit least squares with an intercept.

    Minimises $\|y - a - X\beta\|^2$. As in R's `lm`, a column that is constant, or a combination
    of earlier columns, is left out: its coefficient is 0 and it is listed in `aliased`.

    Parameters
    ----------
    x : array or data frame of shape (n, p)
        The covariates.
    y : array of shape (n,)
        The outcome.
    sample_weight : vector of shape (n,), optional
        Observation weights, as `lm`'s `weights`.

    Returns
    -------
    LinearModel

    Examples
    --------
    >>> import drol_stats as ds
    >>> model = ds.fit_ols([[0], [1], [2], [3]], [1, 3, 5, 7])
    >>> round(model.intercept, 6), model.coef.round(6)
    (1.0, array([2.]))
    """
    source = as_regression(x, y, GAUSSIAN, weights=sample_weight)
    model = unpenalised(Problem.regression([source.x.rows], source.y))
    return replace(model, columns=source.x.columns)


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
    z = columns.weighted(which)
    kept = independent_columns(z)
    theta = np.zeros(1 + len(kept))
    if len(kept):
        y = problem.y * columns.root_weights
        theta[1:] = linalg.lstsq(z[:, kept], y, lapack_driver="gelsy", check_finite=False)[0]
    return problem.path(np.zeros(1), which[kept], theta[None])


def _maximum_likelihood(problem: Problem, which: Array) -> Path:
    factors = np.full(problem.columns.width, np.inf)
    factors[which] = 1
    (path,) = maximum_likelihood([replace(problem, penalty=Penalty(factors=factors))])
    if path is None:
        raise SeparationError("The likelihood has no maximum.")
    return path
