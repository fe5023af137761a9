"""The Lasso, ridge and the elastic net as users call them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drol_stats._data import arrays, options
from drol_stats._data.folds import assign_folds
from drol_stats._data.outcomes import as_family
from drol_stats._data.sources import Source, as_regression
from drol_stats._families import GAUSSIAN
from drol_stats._messages import DrolValueError, public
from drol_stats._models.linear import LinearModel
from drol_stats._models.penalised import (
    ALPHAS,
    SCALED_CONSTANT,
    Tuning,
    elastic_net,
    finite_fit,
    lasso,
    refitted,
    ridge,
    warn_of_trouble,
)
from drol_stats._models.unpenalised import unpenalised
from drol_stats._solver.problem import Problem
from drol_stats._types import FamilyName, Matrix, Seed


@public
def fit_lasso(
    x: Matrix,
    y: ArrayLike,
    penalty: float | str = "scaled",
    constant: float = SCALED_CONSTANT,
    post: bool = False,
    *,
    folds: int | ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    seed: Seed = 0,
    penalty_factor: ArrayLike | Mapping[str, float] | None = None,
    sample_weight: ArrayLike | None = None,
    family: FamilyName | None = None,
) -> LinearModel:
    r"""Fit the Lasso, on glmnet's scale.

    Minimises $\|y - a - X\beta\|^2 / 2n + \lambda \sum_j v_j s_j |\beta_j|$, where $s_j$ is the
    standard deviation of column $j$ with divisor $n$. Where dependent columns leave many solutions,
    it returns the one of least norm on the standardised scale, so equal columns share equally.
    glmnet has the same fitted values, but gives most of a shared effect to the first column.

    The grid for cross-validation is glmnet's: 100 penalties, down to a hundredth of the largest if
    p > n, and otherwise to a ten-thousandth. The search stops once the error is several steps
    past its minimum, and three paired standard errors above it.

    Parameters
    ----------
    x : array, sparse matrix or data frame of shape (n, p)
        The covariates.
    y : array of shape (n,)
        The outcome.
    penalty : float, "scaled", "cv" or "cv_1se"
        A number is λ, as in glmnet. ``"scaled"`` solves
        $\lambda = A \hat\sigma \sqrt{\log \max(p, 2) / n}$, with $\hat\sigma$ the root mean
        squared residual at that λ. The other two are `cv.glmnet`'s `lambda.min` and `lambda.1se`,
        with a warning if the loss is least at the grid's last penalty.
    constant : float
        $A$ in the scaled penalty.
    post : bool
        Refit least squares on the selected columns.
    folds : int or array of labels, optional
        The folds for cross-validation; 10 by default.
    cluster : array of labels, optional
        Rows with one label stay in one cross-validation fold.
    seed : int or Generator
        Sets the cross-validation folds.
    penalty_factor : vector of shape (p,), or dict by column, optional
        The $v_j$; 1 by default. As in glmnet, they are rescaled to sum to $p$, 0 leaves a column
        unpenalised and infinity leaves it out. The scaled λ is divided by their positive mean.
    sample_weight : vector of shape (n,), optional
        Observation weights, as glmnet's. The scaled penalty's $n$ is $(\sum w)^2 / \sum w^2$.
    family : "gaussian", "binomial" or "poisson", optional
        Outside the Gaussian family, the first term is the mean negative log-likelihood, and
        cross-validation is by the deviance. The scaled penalty's $\hat\sigma$ is then that of the
        model without the penalised columns. The model predicts the mean.

    Returns
    -------
    LinearModel

    Examples
    --------
    >>> import numpy as np, drol_stats as ds
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(100, 300))
    >>> model = ds.fit_lasso(x, 3 * x[:, 7] + rng.normal(size=100))
    >>> int(np.argmax(model.coef))
    7
    """
    source, problem = _read(x, y, family, cluster, sample_weight, penalty_factor)
    if options.number(constant, "constant") <= 0:
        raise DrolValueError(f"`constant` must be positive, not {constant}.")
    rule, tuning = _penalty(penalty, "scaled"), _tuning(source, folds, seed)
    is_refitted = options.flag(post, "post")

    def fit(problem: Problem) -> LinearModel:
        model = lasso(problem, rule, tuning, constant)
        return refitted(problem, model) if is_refitted else model

    return _for_user(fit, problem, source)


@public
def fit_ridge(
    x: Matrix,
    y: ArrayLike,
    penalty: float | str = "cv",
    *,
    folds: int | ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    seed: Seed = 0,
    penalty_factor: ArrayLike | Mapping[str, float] | None = None,
    sample_weight: ArrayLike | None = None,
    family: FamilyName | None = None,
) -> LinearModel:
    r"""Fit ridge regression, on glmnet's scale.

    Minimises $\|y - a - X\beta\|^2 / 2n + \lambda \sum_j v_j s_j^2 \beta_j^2 / 2 s_y$, where $s$ is
    a standard deviation with divisor $n$. Outside the Gaussian family, $s_y$ is 1. The other
    arguments are those of `fit_lasso`.

    Parameters
    ----------
    penalty : float, "cv" or "cv_1se"
        Without `folds`, or if one fold holds all the events, cross-validation leaves out one row or
        one cluster at a time. In the Gaussian family that is exact, and takes one decomposition for
        all 100 penalties. The others approximate each such fit by one Newton step.

    Returns
    -------
    LinearModel

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.fit_ridge([-1, 1], [-1, 1], penalty=1).coef  # half the least-squares slope
    array([0.5])
    """
    source, problem = _read(x, y, family, cluster, sample_weight, penalty_factor)
    fit = partial(ridge, penalty=_penalty(penalty), tuning=_tuning(source, folds, seed))
    return _for_user(fit, problem, source)


@public
def fit_elastic_net(
    x: Matrix,
    y: ArrayLike,
    alpha: float | Sequence[float] = ALPHAS,
    penalty: float | str = "cv",
    *,
    folds: int | ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    seed: Seed = 0,
    penalty_factor: ArrayLike | Mapping[str, float] | None = None,
    sample_weight: ArrayLike | None = None,
    family: FamilyName | None = None,
) -> LinearModel:
    r"""Fit the elastic net, as glmnet does.

    Minimises $\|y - a - X\beta\|^2 / 2n + \lambda \sum_j v_j \{\alpha s_j |\beta_j| +
    (1 - \alpha) s_j^2 \beta_j^2 / 2 s_y\}$. The other arguments are those of `fit_lasso`.

    Parameters
    ----------
    alpha : float, or several
        From 0 (ridge) to 1 (the Lasso). Cross-validation chooses among several, on the same folds.
    penalty : float, "cv" or "cv_1se"
        λ, or the rule by which cross-validation chooses it, as in `fit_lasso`. If one fold holds
        all the events, α is the least of those given, and λα is the scaled Lasso's penalty. For
        α = 0, λ is then that of `fit_ridge`.

    Returns
    -------
    LinearModel

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.fit_elastic_net([-1, 1], [-1, 1], alpha=0.5, penalty=0.5).coef.round(6)
    array([0.6])
    """
    source, problem = _read(x, y, family, cluster, sample_weight, penalty_factor)
    rule = _penalty(penalty)
    alphas = arrays.as_outcome(np.atleast_1d(alpha), "`alpha`").tolist()
    if not alphas or min(alphas) < 0 or max(alphas) > 1:
        raise DrolValueError(f"`alpha` must lie between 0 and 1, not {alpha}.")
    if len(alphas) > 1 and not isinstance(rule, str):
        raise DrolValueError("A numeric `penalty` needs one `alpha`, such as alpha=0.5.")
    fit = partial(elastic_net, penalty=rule, tuning=_tuning(source, folds, seed), alphas=alphas)
    return _for_user(fit, problem, source)


def _for_user(
    fit: Callable[[Problem], LinearModel], problem: Problem, source: Source
) -> LinearModel:
    model = finite_fit(fit, problem)
    warn_of_trouble(model, [source])
    levels = None if source.levels is None else source.levels.labels
    return replace(model, columns=source.x.columns, levels=levels)


def _penalty(penalty: float | str, *others: str) -> float | str:
    if isinstance(penalty, str):
        return options.choice(penalty, "penalty", (*others, "cv", "cv_1se"))
    return options.number(penalty, "penalty", least=0)


def _tuning(source: Source, folds: Any, seed: Seed) -> Tuning:
    seed = options.as_seed(seed)
    if folds is None:
        return Tuning(seed)
    (splits,) = assign_folds([source.x.of_given(folds)], [source.x.sampling], 1, seed, ["`x`"])
    return Tuning(seed, splits[0])


def _read(
    x: Any, y: Any, name: Any, cluster: Any, weights: Any, factors: Any
) -> tuple[Source, Problem]:
    family = as_family(name) or GAUSSIAN
    source = as_regression(x, y, family, cluster, weights)
    rows = source.x.rows
    if isinstance(factors, Mapping) or (
        isinstance(factors, pd.Series)
        and source.x.columns
        and factors.index.inferred_type == "string"
    ):
        names = source.x.columns or arrays.default_columns(rows.width)
        named = {options.choice(name, "penalty_factor", names): v for name, v in factors.items()}
        factors = [named.get(name, 1) for name in names]
    if factors is not None:
        factors = arrays.as_numbers(factors, "`penalty_factor`")
        if factors.shape != (rows.width,) or not np.all(factors >= 0):
            raise DrolValueError(
                f"`penalty_factor` must have one number of at least 0 for each of the {rows.width} "
                "columns."
            )
    return source, Problem.regression([rows], source.y, factors, family)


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
