"""Predict with fitted outcome models of any kind, and combine them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from drol_stats._data.arrays import LARGEST
from drol_stats._data.sources import Covariates
from drol_stats._families import FAMILIES, Family
from drol_stats._models.linear import LinearModel, is_linear
from drol_stats._models.users import as_linear, blame, checked_predictions
from drol_stats._types import Array, Model


@dataclass(frozen=True, eq=False)
class Models:
    """Models that predict the same rows. `owners` name them in errors."""

    models: Sequence[Model]
    owners: Sequence[str]

    def predict(self, x: Covariates) -> Array:
        """The means, with any offset, of shape (rows, models)."""
        if (found := self._linear_predictors(x)) is not None:
            family, links = found
            means = family.mean(links)
            if _are_finite(means):
                return means
        predictions = np.empty((len(x), len(self.models)), order="F")
        for j, (model, owner) in enumerate(zip(self.models, self.owners, strict=True)):
            with blame(owner):
                predictions[:, j] = checked_predictions(_means(model, x), len(x))
        return predictions

    def links(self, x: Covariates, family: Family) -> Array:
        """The linear predictors η in this family, or else the link of the models' means."""
        found = self._linear_predictors(x)
        if found is not None and found[0] is family and _are_finite(found[1]):
            return found[1]
        return family.link_of(self.predict(x))

    def _linear_predictors(self, x: Covariates) -> tuple[Family, Array] | None:
        if self._together is None or len(self._together[1]) != 1 + x.rows.width:
            return None
        family, coefficients = self._together
        links = x.rows.times(coefficients[1:])
        links += coefficients[0]
        if x.offset is not None:
            links += x.offset[:, None]
        return family, links

    @cached_property
    def _together(self) -> tuple[Family, Array] | None:
        """The family, and a column of coefficients for each model, if one product serves all."""
        linear = [model for model in self.models if isinstance(model, LinearModel)]
        kinds = {(model.family, len(model.coef)) for model in linear}
        if len(linear) < len(self.models) or len(kinds) > 1:
            return None
        slopes = np.column_stack([model.coef for model in linear])
        intercepts = [model.intercept for model in linear]
        return FAMILIES[linear[0].family], np.vstack([intercepts, slopes])


def _are_finite(values: Array) -> bool:
    return bool(max(values.max(initial=0), -values.min(initial=0)) < LARGEST)


def _means(model: Model, x: Covariates) -> Any:
    """Return the model's predicted means, with any offset.

    A user's model may have an offset only in the Gaussian family, where it adds to the mean.
    """
    if x.offset is None:
        return model.predict(x.rows.copy())
    if isinstance(model, Average):
        return np.mean([_means(each, x) for each in model.models], axis=0)
    if isinstance(model, LinearModel) and len(model.coef) == x.rows.width:
        return FAMILIES[model.family].mean(model.intercept + x.rows.times(model.coef) + x.offset)
    return checked_predictions(model.predict(x.rows.copy()), len(x)) + x.offset


def predict_one(model: Model, x: Covariates, owner: str) -> Array:
    return Models([model], [owner]).predict(x)[:, 0]


def linear_predictor(model: Model, x: Covariates, owner: str) -> Array:
    """Return η, with any offset. A model without coefficients must be of the Gaussian family."""
    if is_linear(model) or not isinstance(model, LinearModel):
        return predict_one(model, x, owner)
    link = model.intercept + x.rows.times(model.coef)
    return link if x.offset is None else link + x.offset


def simplest(model: Model, width: int) -> Model:
    """Return the model as a `LinearModel` if it is linear in the `width` columns, else unchanged.

    A user's function may have fitted a linear model to columns of its own.
    """
    linear = as_linear(model)
    return linear if linear is not None and len(linear.coef) == width else model


@dataclass(frozen=True, eq=False)
class _Sum:
    models: tuple[Model, ...]

    def predict(self, x: Any) -> Array:
        return _each(self.models, x).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Average:
    """The mean of models that are not linear, which has no coefficients of its own."""

    models: tuple[Model, ...]

    def predict(self, x: Any) -> Array:
        return _each(self.models, x).mean(axis=0)


def _each(models: Sequence[Model], x: Any) -> Array:
    count = np.shape(x)[0]
    return np.array([checked_predictions(model.predict(x), count) for model in models])


@dataclass(frozen=True, eq=False)
class _Moved:
    model: Model
    constant: float
    family: Family

    def predict(self, x: Any) -> Array:
        (means,) = _each([self.model], x)
        return self.family.mean(self.family.link_of(means) + self.constant)


def moved(model: Model, constant: float, family: Family) -> Model:
    """Return the model with `constant` added to its linear predictor."""
    if isinstance(model, LinearModel) and model.family == family.name:
        return replace(model, intercept=model.intercept + constant)
    return _Moved(model, constant, family)


def added(pooled: Model, deviation: Model, family: Family) -> Model:
    """Return the model whose linear predictor is the sum of theirs. It has the deviation's λ."""
    both = (pooled, deviation)
    linear = [m for m in both if isinstance(m, LinearModel) and m.family == family.name]
    return _combined(linear, 1.0) if len(linear) == len(both) else _Sum(both)


def average(models: Sequence[Model]) -> Model:
    """The model that predicts the mean of the models' predictions."""
    linear = [model for model in models if is_linear(model)]
    if len(linear) < len(models):
        return Average(tuple(models))
    penalty = float(np.mean([model.penalty for model in linear]))
    return replace(_combined(linear, 1 / len(linear)), penalty=penalty)


def _combined(models: Sequence[LinearModel], share: float) -> LinearModel:
    """Return the model whose coefficients are `share` times the sum of the models'."""
    aliased_in_all = set.intersection(*(set(model.aliased) for model in models))
    return replace(
        models[-1],
        intercept=share * sum(model.intercept for model in models),
        coef=share * np.sum([model.coef for model in models], axis=0),
        aliased=tuple(sorted(aliased_in_all)),
        at_grid_end=any(model.at_grid_end for model in models),
        separable=any(model.separable for model in models),
    )
