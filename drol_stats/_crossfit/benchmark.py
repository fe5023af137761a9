"""The benchmark h: the model that the reward is measured against."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from drol_stats._errors import DrolTypeError, DrolValueError
from drol_stats._inputs import options
from drol_stats._inputs.sources import Covariates
from drol_stats._learners import plugins
from drol_stats._learners.estimators import named_frame
from drol_stats._learners.linear import LinearModel, LogisticModel
from drol_stats._learners.models import Probability
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Benchmark:
    """A constant, or else `rule`: a function of the rows or a fitted model."""

    name: str
    constant: float | None = None
    rule: Any = None

    def at(self, x: Covariates, owner: str) -> Array:
        if self.constant is not None:
            return np.full(len(x.rows), self.constant)
        with plugins.blame(f"`benchmark` failed on {owner}"):
            values = plugins.checked_predictions(predict_given(self.rule, x), len(x), x.frame_index)
        return values if x.offset is None else values - x.offset  # a rule predicts the outcome

    def linear(self, columns: Sequence[str]) -> Array | None:
        """The intercept and slopes on `columns`, if h is known to be linear in them."""
        if self.constant is not None:
            return np.append(self.constant, np.zeros(len(columns)))
        model = plugins.as_linear(self.rule)
        if model is None:
            return None
        names = _fitted_names(self.rule) or columns
        if len(names) != len(model.coef) or not set(names) <= set(columns):
            return None
        slopes = dict(zip(names, model.coef, strict=True))
        return np.array([model.intercept, *(slopes.get(name, 0.0) for name in columns)])


def as_benchmark(spec: Any, pooled_mean: float) -> Benchmark:
    if spec is None:
        return Benchmark("zero", 0.0)
    if isinstance(spec, str):
        if spec != "mean":
            raise DrolValueError(f"The only name that `benchmark` takes is 'mean', not {spec!r}.")
        return Benchmark(f"the pooled mean, {pooled_mean:.6g}", pooled_mean)
    if isinstance(spec, Real):
        constant = options.number(spec, "benchmark")
        return Benchmark(f"{constant:.6g}" if constant else "zero", constant)
    if hasattr(spec, "predict") or callable(spec):
        return Benchmark(plugins.name_of(spec), rule=spec)
    raise DrolTypeError(
        "`benchmark` must be None, a number, 'mean', a function of the rows or a fitted model, "
        f"not {type(spec).__name__}."
    )


def predict_given(rule: Any, x: Covariates) -> Any:
    """Apply a function or a model that the user made to the form of the rows that it expects."""
    if not hasattr(rule, "predict"):
        return rule(x.as_given())
    names = _fitted_names(rule)
    predict = Probability(rule).predict if _classifies_0_and_1(rule) else rule.predict
    if names is None:
        fitted_on_array = isinstance(rule, LinearModel | LogisticModel) or hasattr(
            rule, "n_features_in_"
        )
        return predict(x.rows.copy() if fitted_on_array else x.as_given())
    if x.frame is not None and set(names) <= set(x.frame.columns):
        return predict(x.as_given()[list(names)])
    return predict(named_frame(x.rows.copy(), x.columns or names)[list(names)])


def _classifies_0_and_1(model: Any) -> bool:
    """Then it predicts the outcome's mean by its probability of a 1, and not by its label."""
    classes = list(getattr(model, "classes_", ())) if hasattr(model, "predict_proba") else []
    return classes == [0, 1]


def _fitted_names(model: Any) -> tuple[str, ...] | None:
    if isinstance(model, LinearModel | LogisticModel):
        return model.columns
    names = getattr(model, "feature_names_in_", None)
    return None if names is None else tuple(names)
