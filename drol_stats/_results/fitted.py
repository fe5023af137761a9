"""What every result of a fit starts from, and the table of which result needs what.

Every refusal of a result comes from that table, and so does the manual's.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import pandas as pd

from drol_stats._data.reading import Origin
from drol_stats._estimator.algorithm import run
from drol_stats._estimator.estimate import Estimate
from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.held_data import HeldData
from drol_stats._estimator.pieces import is_wide
from drol_stats._estimator.settings import MODEL_OPTIONS, RATIO_OPTIONS
from drol_stats._inference.draws import FEWEST_CLUSTERS
from drol_stats._inference.held_out import held_out
from drol_stats._inference.reweighted import Reweighted
from drol_stats._messages import DrolError, DrolValueError, NotLinearError, listing
from drol_stats._models.linear import LinearModel

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


class Need(NamedTuple):
    refusal: Callable[["Fitted", str], str | None]
    """A function of a fit and the result's subject. It says why the need is unmet, if it is."""
    error: type[DrolError] = DrolValueError


class Result(NamedTuple):
    subject: str
    """A plural noun, with which a refusal begins."""
    calls: str
    needs: tuple[Need, ...]


@dataclass(frozen=True, eq=False)
class Fitted:
    """An estimate, the data that it was fitted to, and the form in which those were given."""

    estimate: Estimate
    data: HeldData
    origin: Origin
    results: dict[Any, Any] = field(default_factory=dict)
    """This holds what the `remembered` functions have computed for this fit."""

    @property
    def nuisance(self) -> NuisanceEstimates:
        return self.estimate.nuisance

    @property
    def terms(self) -> pd.Index:
        """The intercept's name, and then the columns'."""
        return self.origin.reader.term_index()

    def refusal(self, result: Result) -> DrolError | None:
        for need in result.needs:
            if reason := need.refusal(self, result.subject):
                return need.error(reason)
        return None

    def require(self, result: Result) -> None:
        if (error := self.refusal(result)) is not None:
            raise error

    def is_ready(self, result: Result) -> bool:
        """Whether the fit has the result, and has the corrections for it already."""
        return bool(self.nuisance.corrections) and self.refusal(result) is None

    def corrected(self, result: Result, **changes: Any) -> NuisanceEstimates:
        """Return nuisance estimates with corrections, under these changes of the options."""
        self.require(result)
        if self.nuisance.corrections and not changes:
            return self.nuisance
        nuisance = _fitted_again(self, **changes)
        # Only now is it known whether the user's fold labels hold anything out.
        replace(self, estimate=replace(self.estimate, nuisance=nuisance)).require(result)
        return nuisance


def remembered(
    function: Callable[Concatenate[Fitted, _Arguments], _Value],
) -> Callable[Concatenate[Fitted, _Arguments], _Value]:
    """Compute a costly result only once for each fit and each value of the other arguments."""

    @functools.wraps(function)
    def once(fit: Fitted, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Value:
        key = function.__name__, args, tuple(kwargs.items())
        if key not in fit.results:
            fit.results[key] = function(fit, *args, **kwargs)
        return fit.results[key]

    return once


@remembered
def _fitted_again(fit: Fitted, **changes: Any) -> NuisanceEstimates:
    old, nuisance = fit.estimate.settings, fit.nuisance
    settings = replace(old, correction="onestep", loss="reward", prior=None, **changes)
    fits = nuisance.fits if settings.agrees_with(old, MODEL_OPTIONS) else ()
    ratios = nuisance.corrections if settings.agrees_with(old, RATIO_OPTIONS) else ()
    return run(fit.data.unchanged(), settings, fits, ratios).nuisance


def needs_separate_models(nuisance: NuisanceEstimates) -> bool:
    """Whether the models are partially pooled, and every source has the rows to do without that."""
    return nuisance.is_partially_pooled and not any(map(is_wide, nuisance.fits))


def _lacks_linear_models(fit: Fitted, subject: str) -> str | None:
    return fit.estimate.why_not_linear(fit.origin.reader.terms)


def _lacks_own_coefficients(fit: Fitted, subject: str) -> str | None:
    others = {
        each.learner
        for each in fit.nuisance.fits
        if not (each.built_in or isinstance(each.model, LinearModel))
    }
    if not others:
        return None
    return (
        f"{subject} need linear learners, and {listing(sorted(others))} is not one. For any "
        "learner, call fit.effects(by_source=True) or fit.meta(of='effects')."
    )


def _lacks_rows(fit: Fitted, subject: str) -> str | None:
    if fit.data.sources:
        return None
    return (
        f"{subject} need the sources' rows, which `aggregate` never sees. Fit with `drol_fit` "
        "where all the rows are. Intervals for 'weights' and 'value' do not need them."
    )


def _lacks_columns(fit: Fitted, subject: str) -> str | None:
    return (
        None if fit.origin.reader.width else f"{subject} need covariates, and the formula has none."
    )


def _lacks_corrections(fit: Fitted, subject: str) -> str | None:
    if fit.nuisance.corrections or fit.data.sources:
        return None
    return (
        f"{subject} need the sources' corrections, and the plug-in computes none. Give `aggregate` "
        "the messages of `correct_source`."
    )


def _lacks_separate_models(fit: Fitted, subject: str) -> str | None:
    if fit.data.sources or not needs_separate_models(fit.nuisance):
        return None
    return "With `borrow`, an interval needs the data, and `aggregate` never sees the rows."


def _lacks_cross_fitting(fit: Fitted, subject: str) -> str | None:
    if tiny := [each.name for each in fit.nuisance.fits if each.takes_pooled_model]:
        return (
            f"{subject} need held-out rows of every source, and source {listing(tiny)} is too "
            "small to hold any out. Merge it with another, or leave it out, as `meta` does."
        )
    if fit.nuisance.fits[0].n_folds != 1:
        return None
    return (
        f"{subject} need cross-fitting, for rows that the models did not see. Fit with `folds` of "
        "2 or more."
    )


def _lacks_independent_clusters(fit: Fitted, subject: str) -> str | None:
    nuisance = fit.nuisance
    owners = [*map("source {!r}".format, nuisance.names), "the target"]
    counts = [fit.effective_clusters for fit in nuisance.fits]
    counts.append(nuisance.target.without_exposure.effective_count)
    for owner, count in zip(owners, counts, strict=True):
        if round(count) < FEWEST_CLUSTERS:
            return (
                f"{subject} need {FEWEST_CLUSTERS} independent rows or clusters; {owner} has "
                f"{round(count)}, counted by their weights and sizes."
            )
    return None


_LINEAR = Need(_lacks_linear_models, NotLinearError)
_OWN_COEFFICIENTS = Need(_lacks_own_coefficients, NotLinearError)
_ROWS = Need(_lacks_rows)
_COLUMNS = Need(_lacks_columns)
_CORRECTIONS = Need(_lacks_corrections)
_SEPARATE_MODELS = Need(_lacks_separate_models)
_CROSS_FITTING = Need(_lacks_cross_fitting)
_CLUSTERS = Need(_lacks_independent_clusters)
_FOR_DRAWS = (_CORRECTIONS, _CROSS_FITTING, _CLUSTERS, _SEPARATE_MODELS)
_FOR_HELD_OUT_ROWS = (_ROWS, _CROSS_FITTING)

COEFFICIENTS = Result("Coefficients", "`coef`", (_LINEAR,))
FITTED_VALUES = Result("Fitted values and residuals", "`fitted`, `residuals`", (_ROWS,))
BOUNDS = Result("The bounds of `assess`", "`assess`", _FOR_HELD_OUT_ROWS)
PREDICTION_INTERVALS = Result("Prediction intervals", "prediction intervals", _FOR_HELD_OUT_ROWS)
BALANCE = Result("Balance tables", "`balance`", (*_FOR_HELD_OUT_ROWS, _COLUMNS))
WEIGHT_INTERVALS = Result("Intervals", "intervals for the weights and value", _FOR_DRAWS)
COEFFICIENT_INTERVALS = Result(
    "Intervals for coefficients", "intervals for coefficients", (_LINEAR, *_FOR_DRAWS, _ROWS)
)
EFFECTS = Result("Effects", "`effects`", (*_FOR_HELD_OUT_ROWS, _CLUSTERS, _COLUMNS))
OWN_COEFFICIENTS = Result(
    "Each source's coefficients", "`tidy(by_source=True)`, `meta`", (_ROWS, _OWN_COEFFICIENTS)
)
RESULTS = (
    COEFFICIENTS,
    FITTED_VALUES,
    BOUNDS,
    PREDICTION_INTERVALS,
    BALANCE,
    WEIGHT_INTERVALS,
    COEFFICIENT_INTERVALS,
    EFFECTS,
    OWN_COEFFICIENTS,
)


@remembered
def _held_out_rows(fit: Fitted, **changes: str) -> Reweighted:
    nuisance = fit.corrected(BOUNDS, **changes)
    parts = held_out(fit.estimate, nuisance, fit.data)
    return Reweighted(nuisance, *parts, fit.data, fit.origin.reader.terms)


def held_out_rows(fit: Fitted, result: Result, with_ratios: bool = True) -> Reweighted:
    """Return the held-out rows that this `result` needs. A plug-in first fits what it skipped."""
    fit.require(result)
    fit.data.unchanged(fit.nuisance.benchmark)
    changes = {} if with_ratios or fit.nuisance.corrections else {"ratio": "none"}
    fit.corrected(result, **changes)
    return _held_out_rows(fit, **changes)
