"""The `learner` option: fit an outcome model of any kind, and predict with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drol_stats._errors import DrolTypeError
from drol_stats._inputs.arrays import Columns
from drol_stats._learners import plugins
from drol_stats._learners.lasso import lasso
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.ols import ols
from drol_stats._rows import Rows
from drol_stats._types import Array, Model

OLS_ROWS_PER_COLUMN = 5


def resolve_learner(spec: Any, fewest_rows: int, width: int) -> Any:
    """Check `learner`, and replace "auto" by its choice."""
    names = ("auto", "ols", "lasso", "lasso_cv")
    plugins.check_spec(spec, "learner", names, "predict", "(x, y) -> model")
    if plugins.is_estimator(spec) and hasattr(spec, "predict_proba"):
        raise DrolTypeError(f"`learner` must be a regressor, not {plugins.name_of(spec)}.")
    if isinstance(spec, str) and spec == "auto":
        return "ols" if fewest_rows >= OLS_ROWS_PER_COLUMN * width else "lasso"
    return spec


def fit_outcome(
    spec: Any, rows: Rows, y: Array, cluster: Array | None, columns: Columns, seed: int
) -> Model:
    if isinstance(spec, str):
        if spec == "ols":
            return ols(rows, y)
        return lasso(rows, y, "cv" if spec == "lasso_cv" else "scaled", cluster=cluster, seed=seed)
    if plugins.is_estimator(spec):
        model = plugins.fit_estimator(spec, rows.copy(), y.copy(), columns, seed)
    else:
        model = plugins.checked_model(spec(rows.copy(), y.copy()))
    # A function may have fitted a linear model to columns of its own, behind its own `predict`.
    linear = plugins.as_linear(model)
    return linear if linear is not None and len(linear.coef) == rows.width else model


def predict_each(models: Sequence[Model], rows: Rows, owners: Sequence[str]) -> Array:
    """Predictions of shape (rows, models). `owners` name the models in errors."""
    linear = [m for m in models if isinstance(m, LinearModel) and len(m.coef) == rows.width]
    if len(linear) == len(models):
        together = rows.times(np.column_stack([model.coef for model in linear]))
        together += [model.intercept for model in linear]
    predictions = np.empty((len(rows), len(models)), order="F")
    for j, (model, owner) in enumerate(zip(models, owners, strict=True)):
        with plugins.blame(owner):
            values = together[:, j] if len(linear) == len(models) else model.predict(rows.copy())
            predictions[:, j] = plugins.checked_predictions(values, len(rows))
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
