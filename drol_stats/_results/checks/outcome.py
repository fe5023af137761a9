"""Check for models that ignore the covariates, or whose predictions do not suit the outcome."""

from collections.abc import Iterator

import numpy as np

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.settings import each_of
from drol_stats._crossfit.source_fit import learner_properties, levels_of_fits
from drol_stats._data.held_data import HeldData
from drol_stats._data.origin import Origin
from drol_stats._errors import Finding
from drol_stats._inputs.exposure import is_log_exposure
from drol_stats._inputs.sources import stacked_offsets
from drol_stats._learners.classifiers import class_weights_in, is_classifier
from drol_stats._learners.linear import selects_columns
from drol_stats._numbers import figure, percent
from drol_stats._results.checks.finding import FEW_ROWS, pointer_to_search
from drol_stats._types import Array

_FAR_OUTSIDE = 0.05
_ROUNDING = 1e-9


def check(estimate: Estimate, origin: Origin, kept: HeldData) -> Iterator[Finding]:
    if kept.sources and (levels := kept.sources[0].levels) is not None and levels.doubt:
        yield Finding("event", levels.doubt)
    yield from _class_weights(estimate)
    if estimate.family.is_linear and _has_counts_and_log_exposure(origin, kept):
        yield Finding(
            "exposure",
            "The outcome looks like counts, and the offset like the log of an exposure. The "
            "Gaussian family adds that to the counts themselves, so predictions can be negative. "
            'For a model of rates, use family="poisson".',
        )
    if selects_nothing(estimate, kept):
        advice = "use learner='ridge', perhaps with borrow=True."
        if any(learner_properties(fit).is_scaled for fit in estimate.nuisance.fits):
            advice += " learner='lasso_cv' shrinks less, too."
        yield Finding(
            "no-signal",
            "The Lasso selected no column in any source, so the model ignores every penalised "
            f"covariate. If the signal may be dense and weak, {advice}"
            + pointer_to_search(estimate),
        )
    if is_binary(estimate):
        yield from outside_probabilities(estimate.mixed(estimate.on_target()))
        yield from _impossible_benchmark(estimate.nuisance.h)


def selects_nothing(estimate: Estimate, kept: HeldData) -> bool:
    factors = estimate.settings.factors(kept.sources[0].x) if kept.sources else None
    is_penalised = 1 if factors is None else factors > 0
    return bool(np.any(is_penalised)) and all(
        selects_columns(model := fit.model) and not np.any(model.coef * is_penalised)
        for fit in estimate.nuisance.fits
    )


def is_binary(estimate: Estimate) -> bool:
    return levels_of_fits(estimate.nuisance.fits) is not None


def outside_probabilities(predictions: Array) -> Iterator[Finding]:
    excess = np.abs(predictions - predictions.clip(0, 1))
    if np.any(excess > _ROUNDING):
        yield Finding(
            "outside-range",
            f"The outcome is 0 or 1, but {percent(float(np.mean(excess > _ROUNDING)))} of the "
            f"predictions lie outside [0, 1]; they run from {figure(predictions.min(), 2)} to "
            f"{figure(predictions.max(), 2)}. They are no probabilities there. Clipping them to "
            "[0, 1] never raises the Brier score, and family='binomial' stays within it.",
            bool(np.mean(excess > _FAR_OUTSIDE) > FEW_ROWS),
        )


def _impossible_benchmark(h: Array) -> Iterator[Finding]:
    """Report a benchmark for a binary outcome whose mean lies outside [0, 1].

    A linear model may stray outside on some rows, but one for other labels does so on average.
    """
    if not -_FAR_OUTSIDE <= h.mean() <= 1 + _FAR_OUTSIDE:
        yield Finding(
            "event",
            f"The outcome is coded as 0 and 1, but the `benchmark` predicts {figure(h.mean())} on "
            "average, so any model looks good beside it. It must give the event's probability.",
        )


def _has_counts_and_log_exposure(origin: Origin, kept: HeldData) -> bool:
    design = origin.reader.design
    if design is None or (offset := stacked_offsets([s.x for s in kept.sources])) is None:
        return False
    y = np.concatenate([source.y for source in kept.sources])
    return is_log_exposure([part.name for part in design.formula.offsets], y, offset)


def _class_weights(estimate: Estimate) -> Iterator[Finding]:
    for spec in each_of(estimate.settings.learner):
        if is_classifier(spec) and (name := class_weights_in(spec)):
            yield Finding(
                "class-weights",
                f"The learner's `{name}` reweights the classes, so its probabilities are too high "
                "for the rarer one, and so are the predictions. Leave it unset.",
            )
            return
