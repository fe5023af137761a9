"""Convert the two messages to and from JSON. The package's docstring describes every field."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._estimator.pieces import SourceCorrection, SourceFit, fingerprint
from drol_stats._families import FAMILIES
from drol_stats._messages import DrolTypeError, DrolValueError
from drol_stats._models.linear import LinearModel
from drol_stats._models.predicting import Average, average
from drol_stats._types import Array, Model, read_only

# Typed access to a parsed message, whose content is not trusted.


@dataclass(frozen=True)
class Fields:
    """A JSON object. Each reader raises an error that names the field if it is absent or wrong."""

    content: Any

    def get(self, key: str, *kinds: type, optional: bool = False) -> Any:
        if not isinstance(self.content, dict) or key not in self.content:
            raise DrolValueError(f"the field {key!r} is missing")
        value = self.content[key]
        self.require(type(value) in kinds or (optional and value is None), key)
        return value

    def name(self, key: str) -> Hashable:
        return self.get(key, str, int, float, bool)

    def choice(self, key: str, allowed: Collection[str]) -> str:
        value = self.get(key, str)
        self.require(value in allowed, key)
        return value

    def count(self, key: str, least: int = 0, optional: bool = False) -> Any:
        value = self.get(key, int, optional=optional)
        self.require(value is None or least <= value < 2**62, key)
        return value

    def number(self, key: str, least: float = -1e300, optional: bool = False) -> Any:
        value = self.get(key, int, float, optional=optional)
        self.require(value is None or least <= value < 1e300, key)
        return None if value is None else float(value)

    def items(self, key: str, *kinds: type, length: int | None = None) -> tuple[Any, ...]:
        values = self.get(key, list)
        self.require(all(type(v) in kinds for v in values) and length in (None, len(values)), key)
        return tuple(values)

    def vector(self, key: str, length: int | None = None) -> Array:
        values = self.items(key, int, float, length=length)
        self.require(all(abs(value) < 1e300 for value in values), key)
        return read_only(np.array(values, dtype=float))

    def positions(self, key: str, below: int) -> tuple[int, ...]:
        values = self.items(key, int)
        self.require(all(0 <= v < below for v in values) and len(set(values)) == len(values), key)
        return values

    @staticmethod
    def require(sound: bool, key: str) -> None:
        if not sound:
            raise DrolValueError(f"the field {key!r} has the wrong type, length or range")


def encode_fit(fit: SourceFit) -> dict[str, Any]:
    return {
        "source": _name(fit.name),
        "learner": fit.learner,
        "columns": None if fit.columns is None else list(fit.columns),
        "n_rows": fit.n_rows,
        "n_columns": fit.n_columns,
        "y_mean": fit.y_mean,
        "y_variance": fit.y_variance,
        "mse": _nan_to_null(fit.mse),
        "refit": fit.refit,
        "model": None if isinstance(fit.model, Average) else _encode_model(fit.model, fit),
        "fold_models": [[_encode_model(m, fit) for m in split] for split in fit.fold_models],
        "fingerprint": fit.fingerprint,
        "clustered": fit.clustered,
        "borrowed": bool(fit.borrowed),
        "residual_variance": _nan_to_null(fit.residual_variance),
        "missed_share": _nan_to_null(fit.missed_share),
        "dense_score": _nan_to_null(fit.dense_score),
        "kish_rows": fit.kish_rows,
        "weightless_rows": fit.weightless_rows,
        "n_clusters": fit.n_clusters,
        "effective_clusters": fit.effective_clusters,
        "dispersion": _nan_to_null(fit.dispersion),
        "demean": fit.demean,
        "mean_exposure": fit.mean_exposure,
        "family": fit.family,
        "built_in": bool(fit.built_in),
        "levels": None if fit.levels is None else [_label(level) for level in fit.levels],
        "has_offset": bool(fit.has_offset),
    }


def decode_fit(fields: Fields) -> SourceFit:
    width = fields.count("n_columns", least=1)
    fields.require(width <= 10**8, "n_columns")
    named = fields.get("columns", list, optional=True) is not None
    family = fields.choice("family", FAMILIES)
    splits = fields.items("fold_models", list)
    fields.require(all(splits) and len({len(split) for split in splits}) <= 1, "fold_models")
    by_fold = tuple(tuple(_decode_model(m, width) for m in split) for split in splits)
    fold_models = [model for split in by_fold for model in split]
    is_average = bool(fold_models) and not fields.get("refit", bool)
    content = fields.get("model", dict, optional=is_average)
    model = average(fold_models) if content is None else _decode_model(content, width)
    stated = fields.get("fingerprint", str)
    if stated != fingerprint(model, fold_models):
        raise DrolValueError("its coefficients do not match its fingerprint")
    return SourceFit(
        name=fields.name("source"),
        learner=fields.get("learner", str),
        model=model,
        fold_models=by_fold,
        refit=fields.get("refit", bool),
        columns=fields.items("columns", str, length=width) if named else None,
        n_rows=fields.count("n_rows", least=1),
        n_columns=width,
        y_mean=fields.number("y_mean"),
        y_variance=fields.number("y_variance", least=0),
        mse=_null_to_nan(fields.number("mse", least=0, optional=not splits)),
        folds=None,
        fingerprint=stated,
        clustered=fields.get("clustered", bool),
        borrowed=fields.get("borrowed", bool),
        residual_variance=_null_to_nan(fields.number("residual_variance", 0, optional=True)),
        missed_share=_null_to_nan(fields.number("missed_share", 0, optional=True)),
        dense_score=_null_to_nan(fields.number("dense_score", optional=True)),
        kish_rows=fields.number("kish_rows", 0, optional=True),
        weightless_rows=fields.count("weightless_rows"),
        n_clusters=fields.count("n_clusters", least=1),
        effective_clusters=fields.number("effective_clusters", least=0),
        dispersion=_null_to_nan(fields.number("dispersion", 0, optional=True)),
        demean=fields.get("demean", bool, optional=True),
        mean_exposure=fields.number("mean_exposure", least=1e-300),
        family=family,
        built_in=fields.get("built_in", bool),
        levels=_decode_levels(fields),
        has_offset=fields.get("has_offset", bool),
    )


def encode_correction(part: SourceCorrection) -> dict[str, Any]:
    return {
        "source": _name(part.name),
        "sources": [_name(name) for name in part.sources],
        "fingerprints": list(part.fingerprints),
        "bias": part.bias.tolist(),
        "noise_variance": part.noise_variance,
        "covariance": part.covariance.ravel().tolist(),
        "n_clusters": part.n_clusters,
        "effective_clusters": part.effective_clusters,
        "ratio": part.ratio,
        "effective_rows": part.effective_rows,
        "largest_ratio": part.largest_ratio,
        "separable_folds": part.separable_folds,
        "clipped_rows": part.clipped_rows,
        "benchmark": part.benchmark,
        "target_rows": part.target_rows,
        "target_means": None if part.target_means is None else part.target_means.tolist(),
        "demean": bool(part.demean),
        "common_mean": part.common_mean,
        "is_mean_known": bool(part.is_mean_known),
        "mean_residual": part.mean_residual,
        "auc": _nan_to_null(part.auc),
        "auc_error": _nan_to_null(part.auc_error),
        "mean_covariance": None if part.mean_covariance is None else part.mean_covariance.tolist(),
        "built_in_ratio": bool(part.built_in_ratio),
    }


def decode_correction(fields: Fields) -> SourceCorrection:
    sources = fields.items("sources", str, int, float, bool)
    size = len(sources)
    fields.require(len(set(sources)) == size and fields.name("source") in sources, "sources")
    target_rows = fields.count("target_rows", least=1, optional=True)
    with_mean = fields.get("mean_covariance", list, optional=True) is not None
    return SourceCorrection(
        name=fields.name("source"),
        sources=sources,
        bias=fields.vector("bias", size),
        noise_variance=fields.number("noise_variance", least=0),
        covariance=fields.vector("covariance", (size + 1) ** 2).reshape(size + 1, size + 1),
        n_clusters=fields.count("n_clusters", least=1),
        effective_clusters=fields.number("effective_clusters", least=0),
        ratio=fields.get("ratio", str),
        effective_rows=fields.number("effective_rows", least=0),
        largest_ratio=fields.number("largest_ratio", least=0),
        separable_folds=fields.count("separable_folds"),
        clipped_rows=fields.count("clipped_rows"),
        fingerprints=fields.items("fingerprints", str, length=size),
        benchmark=fields.number("benchmark", optional=True),
        target_rows=target_rows,
        target_means=None if target_rows is None else fields.vector("target_means"),
        demean=fields.get("demean", bool),
        common_mean=fields.number("common_mean", optional=not fields.get("is_mean_known", bool)),
        is_mean_known=fields.get("is_mean_known", bool),
        mean_residual=fields.number("mean_residual"),
        auc=_null_to_nan(fields.number("auc", 0, optional=True)),
        auc_error=_null_to_nan(fields.number("auc_error", 0, optional=True)),
        mean_covariance=fields.vector("mean_covariance", size + 2) if with_mean else None,
        built_in_ratio=fields.get("built_in_ratio", bool),
    )


def _encode_model(model: Model, fit: SourceFit) -> dict[str, Any]:
    if not isinstance(model, LinearModel):
        raise DrolTypeError(
            f"The models of source {fit.name!r} cannot be written: messages hold generalised "
            f"linear models only, and {fit.learner} is not one."
        )
    support = np.flatnonzero(model.coef)
    return {
        "method": model.method,
        "penalty": _nan_to_null(model.penalty),
        "intercept": model.intercept,
        "support": support.tolist(),
        "values": model.coef[support].tolist(),
        "aliased": list(model.aliased),
        "alpha": model.alpha,
        "at_grid_end": bool(model.at_grid_end),
        "family": model.family,
        "separable": bool(model.separable),
    }


def _decode_model(content: Any, width: int) -> LinearModel:
    fields = Fields(content)
    support = list(fields.positions("support", width))
    coef = np.zeros(width)
    coef[support] = fields.vector("values", len(support))
    return LinearModel(
        fields.number("intercept"),
        coef,
        _null_to_nan(fields.number("penalty", least=0, optional=True)),
        fields.get("method", str),
        aliased=fields.positions("aliased", width),
        alpha=fields.number("alpha", least=0, optional=True),
        at_grid_end=fields.get("at_grid_end", bool),
        family=fields.choice("family", FAMILIES),
        separable=fields.get("separable", bool),
    )


def _decode_levels(fields: Fields) -> tuple[Hashable, Hashable] | None:
    if fields.get("levels", list, optional=True) is None:
        return None
    absent, event = fields.items("levels", str, int, float, bool, length=2)
    fields.require(absent != event and not (pd.isna(absent) or pd.isna(event)), "levels")
    return absent, event


def _label(level: Hashable) -> Hashable:
    if not isinstance(level, str | int | float):
        raise DrolTypeError(
            f"In a message, an outcome's levels must be text or numbers: {level!r}."
        )
    return level


def _name(name: Hashable) -> Hashable:
    if not isinstance(name, str | int | float):
        raise DrolTypeError(f"A source in a message needs text or a number as its name: {name!r}.")
    return name


def _nan_to_null(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _null_to_nan(value: float | None) -> float:
    return np.nan if value is None else value
