"""The benchmark h: the model that the reward is measured against."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from drol_stats._data import options
from drol_stats._data.exposure import in_rates
from drol_stats._data.outcomes import TwoLevels
from drol_stats._data.sources import Covariates, Source, stacked_offsets
from drol_stats._estimator.pieces import SourceFit, family_of, levels_of_fits, pooled_mean
from drol_stats._families import GAUSSIAN, Family
from drol_stats._messages import DrolTypeError, DrolValueError, name_of
from drol_stats._models.linear import LinearModel
from drol_stats._models.scikit_learn import named_frame
from drol_stats._models.users import as_linear, as_mean_model, blame, checked_predictions
from drol_stats._sampling import stacked_sampling
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Benchmark:
    """The benchmark h, which is either a `constant` on top of any offset, or a `rule`.

    A rule is a function of the rows or a fitted model.
    """

    name: str
    family: Family
    constant: float | None = None
    rule: Any = None
    levels: TwoLevels | None = None
    """The two labels of a binary outcome, to which a classifier's classes are matched."""
    sensitivity: float = 1.0
    """The mean of ∂h/∂c over the labelled rows, for the constant c. An offset can change it."""

    def at(self, x: Covariates, owner: str) -> Array:
        if self.constant is None:
            with blame(f"`benchmark` failed on {owner}"):
                values = predict_given(self.rule, x, self.levels)
                return in_rates(checked_predictions(values, len(x), x.frame_index), x.sampling)
        if x.offset is not None and not self.family.lower <= self.constant <= self.family.upper:
            raise DrolValueError(
                f"With an offset, a constant `benchmark` is the mean at an offset of 0, and "
                f"{self.constant:g} is no mean of the {self.family.name} family."
            )
        return self.family.on_top_of(self.constant, x.offset, len(x))

    def linear(self, columns: Sequence[str]) -> Array | None:
        """Return h's intercept and slopes on `columns`, or None unless h is known to be linear."""
        if self.constant is not None:
            return np.append(self.constant, np.zeros(len(columns)))
        model = as_linear(self.rule)
        if model is None:
            return None
        names = fitted_names(self.rule) or columns
        if len(names) != len(model.coef) or not set(names) <= set(columns):
            return None
        slopes = dict(zip(names, model.coef, strict=True))
        return np.array([model.intercept, *(slopes.get(name, 0.0) for name in columns)])


def as_benchmark(
    spec: Any, pooled_mean: float, family: Family = GAUSSIAN, levels: TwoLevels | None = None
) -> Benchmark:
    if spec is None:
        return Benchmark("zero", family, 0.0)
    if isinstance(spec, str):
        if spec != "mean":
            raise DrolValueError(f"The only name that `benchmark` takes is 'mean', not {spec!r}.")
        return Benchmark(f"the pooled mean, {pooled_mean:.6g}", family, pooled_mean)
    if isinstance(spec, Real):
        constant = options.number(spec, "benchmark")
        return Benchmark(f"{constant:.6g}" if constant else "zero", family, constant)
    if hasattr(spec, "predict") or callable(spec):
        return Benchmark(name_of(spec), family, rule=spec, levels=levels)
    raise DrolTypeError(
        "`benchmark` must be None, a number, 'mean', a function of the rows or a fitted model, "
        f"not {type(spec).__name__}."
    )


def benchmark_of(spec: Any, fits: Sequence[SourceFit], sources: Sequence[Source] = ()) -> Benchmark:
    """Return the benchmark for the outcome to which these models were fitted.

    With an offset on the log-odds, "mean" is the null model of the pooled rows. That takes the
    `sources` themselves.
    """
    family, levels = family_of(fits), levels_of_fits(fits)
    offset = stacked_offsets([source.x for source in sources])
    if offset is None or family.is_linear or not isinstance(spec, str):
        return as_benchmark(spec, pooled_mean(fits), family, levels)
    y = np.concatenate([source.y for source in sources])
    sampling = stacked_sampling([source.x.sampling for source in sources])
    constant = family.best_constant(y, sampling, offset)
    slopes = family.sensitivity(constant, family.on_top_of(constant, offset, len(y)))
    benchmark = as_benchmark(spec, constant, family, levels)
    return replace(benchmark, sensitivity=float(sampling.mean(slopes)))


def predict_given(rule: Any, x: Covariates, levels: TwoLevels | None = None) -> Any:
    """Apply a function or a model that the user made to the form of the rows that it expects."""
    if not hasattr(rule, "predict"):
        return rule(x.as_given())
    names, predict = fitted_names(rule), as_mean_model(rule, levels).predict
    if names is None:
        fitted_on_array = isinstance(rule, LinearModel) or hasattr(rule, "n_features_in_")
        return predict(x.rows.copy() if fitted_on_array else x.as_given())
    if x.frame is not None and set(names) <= set(x.frame.columns):
        return predict(x.as_given()[list(names)])
    return predict(named_frame(x.rows.copy(), x.columns or names)[list(names)])


def fitted_names(model: Any) -> tuple[str, ...] | None:
    if isinstance(model, LinearModel):
        return model.columns
    names = getattr(model, "feature_names_in_", None)
    return None if names is None else tuple(names)
