"""The `learner` option: fit an outcome model of any kind, and predict with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drol_stats._errors import DrolTypeError, DrolValueError
from drol_stats._inputs.arrays import LARGEST
from drol_stats._inputs.sources import Covariates, pooled
from drol_stats._learners import plugins
from drol_stats._learners.estimators import fit_estimator
from drol_stats._learners.glmnet_fits import glmnet_lasso, require_glmnet
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.ols import ols
from drol_stats._learners.penalised import Tuning, elastic_net, lasso, ridge, scaled_lassos
from drol_stats._rows import Rows
from drol_stats._solver.problem import Problem
from drol_stats._types import Array, Learner, Model

OLS_ROWS_PER_COLUMN = 5


@dataclass(frozen=True, eq=False)
class Training:
    """Rows to fit. Each of the `parts` has a level of its own, and `y` stacks their outcomes."""

    parts: Sequence[Covariates]
    y: Array
    seed: int
    penalty_factor: Array | None = None
    centred: bool = False
    """Whether a user's learner gets the outcome centred, so that no level can sway it."""

    @property
    def problem(self) -> Problem:
        return Problem.regression([part.rows for part in self.parts], self.y, self.penalty_factor)

    @property
    def tuning(self) -> Tuning:
        clusters = [part.cluster for part in self.parts if part.cluster is not None]
        return Tuning(np.concatenate(clusters) if clusters else None, self.seed)


_BUILT_IN: dict[str, Callable[[Training], LinearModel]] = {
    "ols": lambda t: ols(t.problem),
    "lasso": lambda t: lasso(t.problem),
    "lasso_cv": lambda t: lasso(t.problem, "cv", t.tuning),
    "ridge": lambda t: ridge(t.problem, "cv", t.tuning),
    "elastic_net": lambda t: elastic_net(t.problem, "cv", t.tuning),
    "glmnet": lambda t: glmnet_lasso(t.problem, t.tuning),
}


def check_learner(spec: object) -> None:
    plugins.check_spec(spec, "learner", ("auto", *_BUILT_IN), "predict", "(x, y) -> model")
    if spec == "glmnet":
        require_glmnet("learner")
    if not plugins.is_estimator(spec):
        return
    tags = plugins.tags_of(spec)
    kind = tags.estimator_type if tags else getattr(spec, "_estimator_type", None)
    if kind not in ("regressor", None) or hasattr(spec, "predict_proba"):
        raise DrolTypeError(
            f"`learner` must be a regressor, not {plugins.name_of(spec)}, which is a "
            f"{(kind or 'classifier').replace('_', ' ')}. For a 0/1 outcome, a regressor "
            "estimates the probability."
        )


def settle_learner(spec: Learner, fewest_rows: float, width: int) -> Learner:
    """Replace "auto" by its choice."""
    if spec == "auto":
        return "ols" if fewest_rows >= OLS_ROWS_PER_COLUMN * width else "lasso"
    return spec


def in_lockstep(spec: Learner) -> bool:
    """Whether the fits of one source share their passes over its rows."""
    return isinstance(spec, str) and spec == "lasso"


def fit_outcomes(spec: Learner, trainings: Sequence[Training]) -> list[Model]:
    if in_lockstep(spec):
        return [*scaled_lassos([training.problem for training in trainings])]
    return [fit_outcome(spec, training) for training in trainings]


def fit_outcome(spec: Learner, training: Training) -> Model:
    if isinstance(spec, str):
        return _BUILT_IN[spec](training)
    if training.penalty_factor is not None:
        raise DrolValueError(
            f"`unpenalized` is for the built-in learners, not {plugins.name_of(spec)}."
        )
    parts, problem = training.parts, training.problem
    x = parts[0] if len(parts) == 1 else pooled(parts)
    if not training.centred:
        return _fit_users(spec, x, training.y, training.seed)
    sizes, level = [len(part) for part in parts], problem.level
    y = training.y - np.repeat(problem.scaling.levels, sizes)
    model = simplest(_fit_users(spec, x, y, training.seed), x.rows.width)
    if len(parts) > 1 and isinstance(model, LinearModel):  # which only a fit can tell
        shifts = np.repeat(
            [part.rows.moments.mean - problem.columns.moments.mean for part in parts], sizes, 0
        )
        within = Rows(x.rows.columns(np.arange(x.rows.width)) - shifts, all_weights=x.rows.weights)
        model = simplest(_fit_users(spec, replace(x, rows=within), y, training.seed), x.rows.width)
    return combined([model], [1], level)


def _fit_users(spec: Any, x: Covariates, y: Array, seed: int) -> Model:
    if plugins.is_estimator(spec):
        return fit_estimator(spec, x, y, seed)
    weighted = plugins.with_weights(spec, sample_weight=x.rows.weights)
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
class _Combined:
    models: tuple[Model, ...]
    shares: tuple[float, ...]
    level: float

    def predict(self, x: Any) -> Array:
        each = [np.ravel(model.predict(x)) for model in self.models]
        return self.level + np.array(self.shares) @ np.array(each, dtype=float)


def combined(models: Sequence[Model], shares: Sequence[float], level: float = 0.0) -> Model:
    """The model that predicts level + Σ share · model. Its penalty is the last model's."""
    linear = [model for model in models if isinstance(model, LinearModel)]
    if len(linear) < len(models):
        return _Combined(tuple(models), tuple(shares), level)
    return replace(
        linear[-1],
        intercept=level + np.dot(shares, [model.intercept for model in linear]),
        coef=np.dot(shares, [model.coef for model in linear]),
        aliased=tuple(sorted(set.intersection(*(set(model.aliased) for model in linear)))),
        at_grid_end=any(model.at_grid_end for model in linear),
    )


def average(models: Sequence[Model]) -> Model:
    """The model that predicts the mean of the models' predictions."""
    mean = combined(models, [1 / len(models)] * len(models))
    if not isinstance(mean, LinearModel):
        return mean
    return replace(mean, penalty=float(np.mean([getattr(m, "penalty", 0) for m in models])))
