"""Answers that are empty or impossible."""

from collections.abc import Iterator

import numpy as np

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.source_fit import SourceFit
from drol_stats._data.kept_rows import KeptRows
from drol_stats._learners.linear import LinearModel, LogisticModel
from drol_stats._numbers import figure, percent
from drol_stats._results.checks.finding import FEW_ROWS, Finding
from drol_stats._types import Array

_FAR_OUTSIDE = 0.05
_ROUNDING = 1e-9


def check(estimate: Estimate, kept: KeptRows) -> Iterator[Finding]:
    if selects_nothing(estimate, kept):
        advice = "use learner='ridge', perhaps with borrow=True."
        if estimate.gives_probabilities:
            advice = "use borrow=True, or learner='logistic_cv', which shrinks less."
        elif any(fit.learner == "lasso" for fit in estimate.evidence.fits):
            advice += " learner='lasso_cv' shrinks less, too."
        yield Finding(
            "The Lasso selected no column in any source, so the model ignores every penalised "
            f"covariate. If the signal may be dense and weak, {advice}",
            True,
        )
    if is_binary(estimate):
        yield from outside_probabilities(estimate.mixed(estimate.on_target()))


def selects_nothing(estimate: Estimate, kept: KeptRows) -> bool:
    factors = estimate.settings.factors(kept.sources[0].x) if kept.sources else None
    is_penalised = 1 if factors is None else factors > 0
    return bool(np.any(is_penalised)) and all(
        isinstance(model := fit.model, LinearModel | LogisticModel)
        and model.method in ("lasso", "elastic_net", "logistic_l1")
        and not np.any(model.coef * is_penalised)
        for fit in estimate.evidence.fits
    )


def is_binary(estimate: Estimate) -> bool:
    """By the moments, which messages hold too: E y² = E y."""
    fits = estimate.evidence.fits
    return not estimate.evidence.has_offset and all(map(_has_binary_moments, fits))


def outside_probabilities(predictions: Array) -> Iterator[Finding]:
    excess = np.abs(predictions - predictions.clip(0, 1))
    if np.any(excess > _ROUNDING):
        yield Finding(
            f"The outcome is 0 or 1, but {percent(float(np.mean(excess > _ROUNDING)))} of the "
            f"predictions lie outside [0, 1]; they run from {figure(predictions.min(), 2)} to "
            f"{figure(predictions.max(), 2)}. They are no probabilities there. Clipping them to "
            "[0, 1] never raises the Brier score, and learner='logistic' stays within it.",
            bool(np.mean(excess > _FAR_OUTSIDE) > FEW_ROWS),
        )


def _has_binary_moments(fit: SourceFit) -> bool:
    variance = fit.y_mean * (1 - fit.y_mean)
    return bool(np.isclose(fit.y_variance, variance, rtol=_ROUNDING, atol=0))
