"""The `learner` option: fit an outcome model of any kind, and predict with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drol_stats._errors import DrolTypeError
from drol_stats._inputs.arrays import LARGEST
from drol_stats._inputs.sources import Covariates
from drol_stats._learners import plugins
from drol_stats._learners.lasso import lasso
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.ols import ols
from drol_stats._types import Array, Learner, Model

OLS_ROWS_PER_COLUMN = 5

_BUILT_IN: dict[str, Callable[[Covariates, Array, int], LinearModel]] = {
    "ols": lambda x, y, seed: ols(x.rows, y),
    "lasso": lambda x, y, seed: lasso(x.rows, y),
    "lasso_cv": lambda x, y, seed: lasso(x.rows, y, "cv", cluster=x.cluster, seed=seed),
}


def check_learner(spec: object) -> None:
    plugins.check_spec(spec, "learner", ("auto", *_BUILT_IN), "predict", "(x, y) -> model")
    if plugins.is_estimator(spec) and hasattr(spec, "predict_proba"):
        raise DrolTypeError(f"`learner` must be a regressor, not {plugins.name_of(spec)}.")


def settle_learner(spec: Learner, fewest_rows: float, width: int) -> Learner:
    """Replace "auto" by its choice."""
    if spec == "auto":
        return "ols" if fewest_rows >= OLS_ROWS_PER_COLUMN * width else "lasso"
    return spec


def fit_outcome(spec: Learner, x: Covariates, y: Array, seed: int) -> Model:
    if isinstance(spec, str):
        return _BUILT_IN[spec](x, y, seed)
    if plugins.is_estimator(spec):
        return plugins.fit_estimator(spec, x, y, seed)
    weighted = {} if x.rows.weights is None else {"sample_weight": x.rows.weights.copy()}
    return plugins.checked_model(spec(x.rows.copy(), y.copy(), **weighted))


def simplest(model: Model, width: int) -> Model:
    """As coefficients if it is linear. A function may have fitted one to columns of its own."""
    linear = plugins.as_linear(model)
    return linear if linear is not None and len(linear.coef) == width else model


def predict_each(models: Sequence[Model], x: Covariates, owners: Sequence[str]) -> Array:
    """Predictions of shape (rows, models). `owners` name the models in errors."""
    linear = [m for m in models if isinstance(m, LinearModel) and len(m.coef) == x.rows.width]
    if len(linear) == len(models):
        together = x.rows.times(np.column_stack([model.coef for model in linear]))
        together += [model.intercept for model in linear]
        if np.abs(together).max(initial=0) < LARGEST:
            return together
    predictions = np.empty((len(x), len(models)), order="F")
    for j, (model, owner) in enumerate(zip(models, owners, strict=True)):
        with plugins.blame(owner):
            predictions[:, j] = plugins.checked_predictions(model.predict(x.rows.copy()), len(x))
    return predictions


@dataclass(frozen=True, eq=False)
class _Average:
    models: tuple[Model, ...]

    def predict(self, x: Any) -> Array:
        return np.mean([np.ravel(model.predict(x)) for model in self.models], axis=0, dtype=float)


def average(models: Sequence[Model]) -> Model:
    """The model that predicts the mean of the models' predictions."""
    if len(models) == 1:
        return models[0]
    linear = [model for model in models if isinstance(model, LinearModel)]
    if len(linear) < len(models):
        return _Average(tuple(models))
    return LinearModel(
        float(np.mean([model.intercept for model in linear])),
        np.mean([model.coef for model in linear], axis=0),
        float(np.mean([model.penalty for model in linear])),
        linear[0].method,
        aliased=tuple(sorted(set.intersection(*(set(model.aliased) for model in linear)))),
    )
