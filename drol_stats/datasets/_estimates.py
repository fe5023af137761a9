"""Read an estimate in any form as a function of a design's rows, and find its estimand."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drol_stats._api.baseline import Baseline
from drol_stats._api.fit import DrolFit
from drol_stats._data import arrays
from drol_stats._data.arrays import Columns
from drol_stats._data.new_rows import Reader
from drol_stats._data.sources import Covariates
from drol_stats._estimator.benchmark import fitted_names, predict_given
from drol_stats._estimator.pieces import SourceFit
from drol_stats._estimator.settings import Settings
from drol_stats._families import GAUSSIAN, Family
from drol_stats._messages import DrolTypeError, DrolValueError, listing, warn
from drol_stats._models.users import as_linear, blame, checked_predictions
from drol_stats._rows import Rows
from drol_stats._types import Array, Names
from drol_stats.datasets._row_functions import INTERCEPT, RowFunction, column_positions, has_labels

_NO_TARGET = (
    "The fit has no target, so it aims at the robust model for the pooled sources' covariates. It "
    "is scored against that for the design's target, so its error need not fall to 0 if those "
    "differ. Give the fit the sample's target."
)
_NO_LINK = (
    "The slopes are read as a linear model of the mean, but this design's outcomes are binary or "
    "counts. If they are on the scale of a link, give a function that returns the predicted means."
)


class Aim(NamedTuple):
    """The options that define a truth."""

    settings: Settings
    benchmark: Any
    sizes: Sequence[int]
    """These are the sources' sample sizes, in the design's order."""
    names: Names
    """These are the sources as the uncertainty set lists them.

    Their order or their names may differ from the design's.
    """
    doubts: Sequence[str] = ()
    """These are the reasons why the estimate may not converge to this truth."""
    family: Family = GAUSSIAN
    """This is the family on whose link `demean` moves the models."""


def aim_of(
    model: Any, sources: Names, columns: tuple[str, ...], is_shifted: bool, family: Family
) -> Aim:
    """Return the options that define the estimand of `model`, in a design of this `family`.

    A `DrolFit`, like its `predict`, estimates the truth under its own options. Any other model is
    taken to estimate the paper's robust model.
    """
    default, model = (
        Aim(Settings(), None, [1] * len(sources), sources),
        getattr(model, "__self__", model),
    )
    if not isinstance(model, DrolFit):
        are_slopes = not (hasattr(model, "predict") or callable(model))
        return default._replace(doubts=[_NO_LINK] if are_slopes and not family.is_linear else [])
    doubts = [_NO_TARGET] if model._origin.pooled and is_shifted else []
    names = model.sources
    if len(names) != len(sources):
        return default._replace(doubts=[*doubts, _other_sources(names, sources)])
    in_design_order = sources if set(names) == set(sources) else names
    fits = model.source_fits
    sizes = [fits[name].n_rows for name in in_design_order]
    benchmark = _benchmark_of(model, columns)
    estimate = model._estimate
    return Aim(estimate.settings, benchmark, sizes, names, doubts, estimate.family)


def _other_sources(names: Names, sources: Names) -> str:
    return (
        f"The fit has the sources {listing(names)}, and the design has {listing(sources)}. It is "
        "scored against the reward's robust model for all of the design's, so its error need not "
        "fall to 0. For the truth without a source, give `design.truth` a `Box` whose upper bound "
        "for that source is 0, and call `error` on the result."
    )


@dataclass(frozen=True, eq=False)
class _Intake:
    """The form in which a model takes a design's rows."""

    names: Columns
    """These are the model's names for its columns, or None if it takes the design's array."""
    positions: list[int]
    """These are the positions of the model's columns among the design's."""

    @classmethod
    def of(cls, model: Any, columns: tuple[str, ...], argument: str) -> "_Intake":
        """Find the form in which `model` takes the design's rows.

        A bound method, such as `fit.predict`, takes them in the same form as its object does.
        """
        owner = getattr(model, "__self__", model)
        in_order = list(range(len(columns)))
        if getattr(owner, "formula", None) is not None:
            return cls(columns, in_order)
        names = _column_names(owner)
        if names is None:
            return cls(None, in_order)
        positions = column_positions(names, columns)
        if positions is not None:
            return cls(names, positions)
        _check_renaming(names, columns, argument)
        return cls(names, in_order)

    def covariates(self, x: Array) -> Covariates:
        if self.names is None:
            return Covariates(Rows(x))
        own = x[:, self.positions]
        return Covariates(Rows(own), self.names, pd.DataFrame(own, columns=self.names))


def as_row_function(model: Any, columns: tuple[str, ...], argument: str) -> RowFunction:
    """Read a model with `predict`, a function of the rows, or a vector of slopes."""
    if not (hasattr(model, "predict") or callable(model)):
        return _given_coefficients(model, columns, argument)
    intake = _Intake.of(model, columns, argument)
    coef = _known_coefficients(model, intake.names, columns)
    if coef is not None:
        return _linear(coef[0], coef[1:], intake.positions, len(columns))
    form = "an array" if intake.names is None else "a data frame"

    def at(x: Array) -> Array:
        with blame(f"{argument} failed on the design's rows, given as {form}"):
            values = predict_given(model, intake.covariates(x))
            return checked_predictions(values, len(x))[:, None]

    return RowFunction(at)


def _benchmark_of(fit: DrolFit, columns: tuple[str, ...]) -> Any:
    """Return a fit's benchmark as it was given if it is constant, and else with any offset."""
    nuisance, reader = fit._estimate.nuisance, fit._origin.reader
    if nuisance.benchmark.rule is None and not nuisance.has_offset:
        return fit._estimate.settings.benchmark
    intake = _Intake.of(fit, columns, "The model")
    coef = nuisance.benchmark.linear(reader.terms) if fit.formula is None else None
    if coef is not None and len(coef) == 1 + len(intake.positions):
        return _linear(coef[0], coef[1:], intake.positions, len(columns))

    def at(x: Array) -> Array:
        rows, _ = reader.read(intake.covariates(x).as_given(), "x")
        return nuisance.benchmark.at(rows, "the design's rows")[:, None]

    return RowFunction(at)


def _linear(intercept: float, slopes: Array, positions: list[int], p: int) -> RowFunction:
    """Return the linear function with these `slopes` at `positions`, and zero slopes elsewhere."""
    all_slopes = np.zeros(p)
    all_slopes[positions] = slopes
    return RowFunction.linear(np.append(intercept, all_slopes)[:, None])


def _column_names(model: Any) -> Columns:
    """Return the names of the columns that a model was fitted to, if it kept any."""
    reader = model._origin.reader if isinstance(model, DrolFit) else getattr(model, "_reader", None)
    if isinstance(reader, Reader):
        return reader.columns
    return model.columns if isinstance(model, SourceFit) else fitted_names(model)


def _check_renaming(names: tuple[str, ...], columns: tuple[str, ...], argument: str) -> None:
    """Check that a model whose column names are not the design's can be matched by position.

    It must have as many columns as the design. There is a warning if it has one of the design's
    names at another position.
    """
    fault = (
        f"{argument} was fitted to the columns {listing(names)}, and the design has "
        f"{listing(columns)}."
    )
    if len(names) != len(columns):
        raise DrolValueError(f"{fault} Use those names, or give a function of the design's rows.")
    if any(name in columns and name != column for name, column in zip(names, columns, strict=True)):
        warn(
            "other-estimand",
            f"{fault} They were matched by position. To match them by name, use the design's.",
        )


def _known_coefficients(model: Any, names: Columns, columns: tuple[str, ...]) -> Array | None:
    """Return the intercept and slopes, in its own order, of a model linear in all the columns."""
    p = len(columns)
    if names is not None and len(names) != p:
        return None
    linear = as_linear(model)
    if linear is not None and len(linear.coef) == p:
        return np.append(linear.intercept, linear.coef)
    if isinstance(model, DrolFit) and (
        model._estimate.nuisance.has_offset or not model._estimate.family.is_linear
    ):
        return None
    if isinstance(model, Baseline) and as_linear(model.model) is None:
        return None  # any coefficients that it has are on the scale of a link
    coef = getattr(model, "coef", None)
    if not isinstance(coef, pd.Series):
        return None
    terms = tuple(coef.index[1:])
    if names is None:
        return coef.to_numpy() if terms in (columns, arrays.default_columns(p)) else None
    return coef.to_numpy() if terms == names and set(names) == set(columns) else None


def _given_coefficients(given: Any, columns: tuple[str, ...], argument: str) -> RowFunction:
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    _require_numbers(given, argument)
    coef = arrays.as_outcome(given, argument)
    if isinstance(given, pd.Series) and has_labels(given.index):
        return _labelled_coefficients(coef, given.index, columns, argument)
    p = len(columns)
    if len(coef) not in (p, p + 1):
        raise DrolValueError(
            f"{argument} has {len(coef)} coefficients, and the design has {p} covariates. Give "
            f"{p} slopes, or an intercept and then {p} slopes."
        )
    intercept = coef[0] if len(coef) > p else 0.0
    return _linear(intercept, coef[-p:], list(range(p)), p)


def _require_numbers(given: Any, argument: str) -> None:
    entries = given if isinstance(given, list | tuple) else np.ravel(given)
    others = [entry for entry in entries if not isinstance(entry, Real | list | np.ndarray)]
    is_vector = isinstance(given, list | tuple) or np.ndim(given) > 0
    if is_vector and not others:
        return
    held = f" that holds {type(others[0]).__name__}" if is_vector else ""
    raise DrolTypeError(
        f"{argument} must be a model with `predict`, a function of the rows or a vector of "
        f"slopes, not {type(given).__name__}{held}. To score anything else, give `rate_study` an "
        "`error` of your own."
    )


def _labelled_coefficients(
    coef: Array, labels: pd.Index, columns: tuple[str, ...], argument: str
) -> RowFunction:
    is_slope = np.array([label != INTERCEPT for label in labels], dtype=bool)
    terms = labels[is_slope]
    if labels.name == "source":
        raise DrolValueError(
            f"{argument} is labelled by the sources, as weights are, and so is not a model. Give "
            "the fitted model itself. To study the weights, pass `rate_study` an `error` function."
        )
    positions = column_positions(list(terms), columns)
    if positions is None or not labels.is_unique:
        raise DrolValueError(
            f"{argument} is labelled {listing(labels)}, but coefficients must be labelled by "
            f"{INTERCEPT!r} and the design's columns, {listing(columns)}, at most once each. Give "
            "the fitted model itself, or `.to_numpy()` for slopes in the columns' order."
        )
    return _linear(coef[~is_slope].sum(), coef[is_slope], positions, len(columns))
