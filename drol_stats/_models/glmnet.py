"""glmnet's own cross-validated fits, for users who have the optional package glmstar."""

import os
import warnings
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._messages import DrolValueError
from drol_stats._models.linear import LinearModel
from drol_stats._models.penalised import Tuning, can_cross_validate, lasso, without_search
from drol_stats._rows import stack
from drol_stats._solver.problem import Problem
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
    """Fit the Lasso with glmnet, at `lambda.min`."""
    if (settled := without_search(problem, "cv", "lasso")) is not None:
        return settled
    labels = tuning.folds(problem)
    if not can_cross_validate(problem, labels):
        return lasso(problem)
    columns = problem.columns
    x = stack(columns.blocks).copy()
    y = problem.response
    if len(columns.blocks) > 1:  # glmnet has one intercept, so move the blocks to one centre
        sizes = [len(block) for block in columns.blocks]
        x = x.toarray() if sparse.issparse(x) else x
        x -= np.repeat(columns.centres - columns.moments.mean, sizes, axis=0)
        y = y - np.repeat(problem.scaling.means - problem.mean_response, sizes)
    model = cross_validated_by_glmnet(problem.for_tuning, x, y, labels)
    if (
        problem.profiles_intercepts
    ):  # centring does not remove those, so take glmnet's penalty alone
        return replace(lasso(problem, model.penalty), at_grid_end=model.at_grid_end)
    return model


def cross_validated_by_glmnet(problem: Problem, x: Any, y: Array, labels: Array) -> LinearModel:
    """Cross-validate as `cv.glmnet` does, and return the model at the penalty of least loss.

    Each fold has a path of its own, which is interpolated at the full fit's penalties. glmstar's
    method for this also computes AUCs at every penalty, which take 15 times as long.
    """
    family, shares = problem.family, problem.columns.shares
    offset = np.zeros(len(y)) if problem.offset is None else problem.offset
    roles = {"response_id": "y", "weight_id": "weight"}
    if problem.offset is not None:
        roles["offset_id"] = "offset"

    def fitted(rows: Array, **options: Array) -> Any:
        net = getattr(_glmnet(), family.glmnet_class)(
            penalty_factor=problem.factors.copy(), **roles
        )
        data = pd.DataFrame({"y": y[rows], "weight": shares[rows] * len(y), "offset": offset[rows]})
        return net.fit(
            sparse.csc_array(x[rows]) if sparse.issparse(x) else x[rows], data, **options
        )

    net = fitted(np.arange(len(y)))
    losses = np.zeros(len(net.lambda_values_))
    for fold in np.unique(labels):
        held = np.flatnonzero(labels == fold)
        path = fitted(np.flatnonzero(labels != fold), interpolation_grid=net.lambda_values_)
        link = path.intercepts_ + x[held] @ path.coefs_.T + offset[held, None]
        if family.has_event:
            link = link.clip(-_SUREST_LOG_ODDS, _SUREST_LOG_ODDS)
        losses += shares[held] @ family.deviance(y[held, None], link)
    best = int(np.argmin(losses))
    return LinearModel(
        net.intercepts_[best],
        net.coefs_[best],
        float(net.lambda_values_[best]),
        family.method_names.get("lasso", "lasso"),
        at_grid_end=best == len(net.lambda_values_) - 1,
        family=family.name,
    )


@cache
def _glmnet() -> Any:
    """Import glmnet on first use, and undo its changes to warning filters and the environment."""
    environment = dict(os.environ)
    try:
        with warnings.catch_warnings():
            import glmnet
    finally:
        for name in set(os.environ) - set(environment):
            os.environ.pop(name, None)
        os.environ.update(environment)
    return glmnet
