"""glmnet's own cross-validated fits, for users who have the optional package glmstar."""

import os
import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._errors import DrolValueError
from drol_stats._learners.linear import LinearModel, LinearRatio
from drol_stats._learners.logistic_ratio import ratio_intercept, stratified_folds
from drol_stats._learners.penalised import Tuning, without_search
from drol_stats._rows import stack
from drol_stats._solver.losses import LOGISTIC
from drol_stats._solver.problem import NO_SIGNAL, Problem
from drol_stats._types import Array

_SUREST_LOG_ODDS = float(np.log(1e5 - 1))  # `cv.glmnet` keeps a probability 1e-5 from certainty


def require_glmnet(argument: str) -> None:
    try:
        _glmnet()
    except ImportError as error:
        ours = "lasso_cv" if argument == "learner" else "logistic_l1"
        raise DrolValueError(
            f"{argument}='glmnet' needs the package glmstar: pip install 'drol-stats[glmnet]'. It "
            f"has no build for ARM Linux or Intel Macs; {argument}={ours!r} needs none."
        ) from error


def glmnet_lasso(problem: Problem, tuning: Tuning) -> LinearModel:
    """The Lasso at `lambda.min`."""
    if (settled := without_search(problem, "cv", "lasso")) is not None:
        return settled
    columns = problem.columns
    x = stack(columns.blocks).copy()
    y = problem.response
    if len(columns.blocks) > 1:  # glmnet has one intercept, so move the blocks to one centre
        sizes = [len(block) for block in columns.blocks]
        x = x.toarray() if sparse.issparse(x) else x
        x -= np.repeat(columns.centres - columns.moments.mean, sizes, axis=0)
        y = y - np.repeat(problem.scaling.levels - problem.level, sizes)
    return _cross_validated(problem, x, y, tuning.folds(problem))


def glmnet_ratio(problem: Problem, seed: int) -> LinearRatio:
    """The penalised logistic ratio at the penalty of least deviance."""
    source, target = problem.columns.blocks
    labels = stratified_folds(source, target, seed)
    if problem.largest_null_score < NO_SIGNAL:
        return LinearRatio(0.0, np.zeros(source.width), method="logistic_l1")
    x = stack([source, target]).copy()
    odds = _cross_validated(problem, x, problem.response, labels)
    intercept = ratio_intercept(odds.intercept, problem)
    return LinearRatio(
        intercept, odds.coef, odds.penalty, "logistic_l1", at_grid_end=odds.at_grid_end
    )


def _cross_validated(problem: Problem, x: Any, y: Array, labels: Array) -> LinearModel:
    """As `cv.glmnet`: each fold has a path of its own, which is read at the full fit's penalties.

    glmstar's method for this also computes AUCs at every penalty, which take 15 times as long.
    """
    is_logistic = problem.loss is LOGISTIC
    family = _glmnet().LogNet if is_logistic else _glmnet().GaussNet
    shares = problem.columns.shares

    def fitted(rows: Array, **options: Array) -> Any:
        net = family(response_id="y", weight_id="weight", penalty_factor=problem.factors.copy())
        data = pd.DataFrame({"y": y[rows], "weight": shares[rows] * len(y)})
        return net.fit(
            sparse.csc_array(x[rows]) if sparse.issparse(x) else x[rows], data, **options
        )

    net = fitted(np.arange(len(y)))
    losses = np.zeros(len(net.lambda_values_))
    for fold in np.unique(labels):
        held = np.flatnonzero(labels == fold)
        path = fitted(np.flatnonzero(labels != fold), interpolation_grid=net.lambda_values_)
        link = path.intercepts_ + x[held] @ path.coefs_.T
        if is_logistic:
            link = link.clip(-_SUREST_LOG_ODDS, _SUREST_LOG_ODDS)
        losses += shares[held] @ problem.loss.deviance(y[held, None], link)
    best = int(np.argmin(losses))
    return LinearModel(
        net.intercepts_[best],
        net.coefs_[best],
        float(net.lambda_values_[best]),
        "lasso",
        at_grid_end=best == len(net.lambda_values_) - 1,
    )


@cache
def _glmnet() -> Any:
    """It is slow to import, and what it imports sets warning filters and variables."""
    environment = dict(os.environ)
    try:
        with warnings.catch_warnings():
            import glmnet
    finally:
        for name in set(os.environ) - set(environment):
            os.environ.pop(name, None)
        os.environ.update(environment)
    return glmnet
