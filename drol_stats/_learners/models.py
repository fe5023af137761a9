"""Predict with fitted outcome models of any kind, and combine them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from drol_stats._inputs.arrays import LARGEST
from drol_stats._inputs.sources import Covariates
from drol_stats._learners import plugins
from drol_stats._learners.linear import LinearModel, LogisticModel
from drol_stats._types import Array, Model


@dataclass(frozen=True, eq=False)
class Models:
    """Models that predict the same rows. `owners` name them in errors."""

    models: Sequence[Model]
    owners: Sequence[str]

    def predict(self, x: Covariates) -> Array:
        """Of shape (rows, models)."""
        if self._coefficients is not None and len(self._coefficients) == 1 + x.rows.width:
            together = x.rows.times(self._coefficients[1:])
            together += self._coefficients[0]
            if max(together.max(initial=0), -together.min(initial=0)) < LARGEST:
                return expit(together) if isinstance(self.models[0], LogisticModel) else together
        predictions = np.empty((len(x), len(self.models)), order="F")
        for j, (model, owner) in enumerate(zip(self.models, self.owners, strict=True)):
            with plugins.blame(owner):
                given = model.predict(x.rows.copy())
                predictions[:, j] = plugins.checked_predictions(given, len(x))
        return predictions

    @cached_property
    def _coefficients(self) -> Array | None:
        """Intercepts and then slopes, a column for each model, if one product serves them all."""
        linear = [model for model in self.models if isinstance(model, LinearModel | LogisticModel)]
        kinds = {(type(model), len(model.coef)) for model in linear}
        if len(linear) < len(self.models) or len(kinds) > 1:
            return None
        slopes = np.column_stack([model.coef for model in linear])
        return np.vstack([[model.intercept for model in linear], slopes])


def predict_one(model: Model, x: Covariates, owner: str) -> Array:
    return Models([model], [owner]).predict(x)[:, 0]


def simplest(model: Model, width: int) -> Model:
    """As coefficients if it is linear. A function may have fitted one to columns of its own."""
    linear = plugins.as_linear(model)
    return linear if linear is not None and len(linear.coef) == width else model


@dataclass(frozen=True, eq=False)
class Probability:
    """A classifier that was fitted to outcomes of 0 and 1, as a model of their mean."""

    classifier: Any

    def predict(self, x: Any) -> Array:
        return np.asarray(self.classifier.predict_proba(x))[:, 1]


@dataclass(frozen=True, eq=False)
class _Combined:
    models: tuple[Model, ...]
    shares: tuple[float, ...]
    level: float

    def predict(self, x: Any) -> Array:
        each = [
            plugins.checked_predictions(model.predict(x), np.shape(x)[0]) for model in self.models
        ]
        return self.level + np.array(self.shares) @ np.array(each)


def combined(models: Sequence[Model], shares: Sequence[float], level: float = 0.0) -> Model:
    """The model that predicts level + Σ share · model. Its penalty is the last model's."""
    linear = [model for model in models if isinstance(model, LinearModel)]
    if len(linear) < len(models):
        return _Combined(tuple(models), tuple(shares), level)
    aliased_in_all = set.intersection(*(set(model.aliased) for model in linear))
    return replace(
        linear[-1],
        intercept=level + np.dot(shares, [model.intercept for model in linear]),
        coef=np.dot(shares, [model.coef for model in linear]),
        aliased=tuple(sorted(aliased_in_all)),
        at_grid_end=any(model.at_grid_end for model in linear),
    )


def average(models: Sequence[Model]) -> Model:
    """The model that predicts the mean of the models' predictions."""
    mean = combined(models, [1 / len(models)] * len(models))
    if not isinstance(mean, LinearModel):
        return mean
    return replace(mean, penalty=float(np.mean([getattr(m, "penalty", 0) for m in models])))
