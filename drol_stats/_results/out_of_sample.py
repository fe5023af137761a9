"""A fit's results from held-out rows: its reward, its prediction intervals and its balance."""

from drol_stats._assessment.held_out import held_out
from drol_stats._assessment.reweighted import Reweighted
from drol_stats._errors import Finding
from drol_stats._inputs import options
from drol_stats._results.assessment import Assessment
from drol_stats._results.bounds import assess
from drol_stats._results.fitted import (
    BOUNDS,
    PREDICTION_INTERVALS,
    Fitted,
    Result,
    remembered,
)
from drol_stats._results.half_width import HalfWidth, half_width
from drol_stats._results.labelled import residuals_by_source


def assessment(fit: Fitted, level: float) -> tuple[Assessment, list[Finding]]:
    level = options.level(level)
    return assess(fit.estimate, reweighted(fit, BOUNDS), residuals_by_source(fit), level)


@remembered
def prediction_width(fit: Fitted, level: float) -> HalfWidth:
    has_target = not fit.origin.pooled
    rows = reweighted(fit, PREDICTION_INTERVALS, with_ratios=has_target)
    return half_width(fit.estimate, rows, residuals_by_source(fit), level, has_target)


def reweighted(fit: Fitted, result: Result, with_ratios: bool = True) -> Reweighted:
    """Return the held-out rows that this `result` needs. A plug-in first fits what it skipped."""
    fit.require(result)
    fit.data.unchanged(fit.nuisance.benchmark)
    changes = {} if with_ratios or fit.nuisance.corrections else {"ratio": "none"}
    fit.corrected(result, **changes)
    return _held_out_rows(fit, **changes)


@remembered
def _held_out_rows(fit: Fitted, **changes: str) -> Reweighted:
    nuisance = fit.corrected(BOUNDS, **changes)
    parts = held_out(fit.estimate, nuisance, fit.data)
    return Reweighted(nuisance, *parts, fit.data, fit.origin.reader.terms)
