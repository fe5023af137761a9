"""What the summary says."""

from dataclasses import replace

import numpy as np
import pandas as pd

from drol_stats._crossfit.estimate import Estimate
from drol_stats._errors import DrolError
from drol_stats._inference.sampling import refusal
from drol_stats._learners.outcome import OLS_ROWS_PER_COLUMN
from drol_stats._priors.sets import Simplex
from drol_stats._results.intervals import Intervals
from drol_stats._results.origin import Origin
from drol_stats._results.render import Summary
from drol_stats._results.tables import text_table

_ALL_TERMS_UP_TO = 20
_MOST_TERMS = 25
_CHEAP_SOURCES, _CHEAP_COLUMNS = 12, 50
_LOSS_NAMES = {"reward": "reward", "squared_error": "mean squared error", "regret": "regret"}
_CORRECTION_NAMES = {"none": "none (plug-in)", "onestep": "one-step", "calibrated": "calibrated"}


def summarise(
    estimate: Estimate,
    origin: Origin,
    diagnostics: pd.DataFrame,
    coef: pd.Series | None,
    intervals: Intervals,
    warnings: tuple[str, ...],
) -> Summary:
    sources = diagnostics.copy()
    sources.insert(0, "weight", estimate.optimum.weights)
    for column in ("learner", "ratio"):
        if sources[column].nunique() == 1:
            del sources[column]
    for column in ("dropped", "penalty"):
        if not sources[column].any():
            del sources[column]
    if set(diagnostics["learner"]) == {"ols"}:
        del sources["nonzero"]
    if set(diagnostics["ratio"]) == {"none"}:
        del sources["ess"], sources["max_ratio"]
    coefficients, caption = (None, "") if coef is None else _coefficients(coef)
    summary = Summary(
        call=origin.call(estimate.settings),
        method=_method(estimate, origin, diagnostics),
        sources=sources.dropna(axis=1, how="all"),
        value=_value(estimate),
        caption=caption,
        coefficients=coefficients,
        notes=_dropped(origin),
        warnings=warnings,
    )
    try:
        return _with_intervals(summary, estimate, intervals)
    except DrolError as error:
        return replace(summary, notes=(*summary.notes, str(error)))


def _with_intervals(summary: Summary, estimate: Estimate, intervals: Intervals) -> Summary:
    """Add the 95% intervals that take well under a second, and say how to get the others."""
    evidence, count = estimate.evidence, len(estimate.gamma)
    plain = estimate.region.is_simplex or (estimate.settings.loss != "regret" and count <= 5)
    if reason := refusal(evidence):
        return replace(summary, notes=(*summary.notes, reason))
    if not plain or count > _CHEAP_SOURCES:
        note = "For intervals, call fit.confint(), fit.confint('weights') or fit.confint('value')."
        return replace(summary, notes=(*summary.notes, note))
    sources, coefficients = summary.sources.copy(), summary.coefficients
    for position, (end, values) in enumerate(intervals.weights(0.95).items(), start=1):
        sources.insert(position, end, values)
    ends = intervals.value(0.95).iloc[0]
    decimals = 3 - int(np.floor(np.log10(ends["upper"] or 1)))  # four digits of the larger end
    lower, upper = (round(float(end), decimals) for end in ends)
    note = "Intervals are at the 95% level."
    if coefficients is not None and intervals.kept.sources:
        if all(
            f.n_columns <= min(_CHEAP_COLUMNS, f.n_rows / OLS_ROWS_PER_COLUMN)
            for f in evidence.fits
        ):
            shown = intervals.terms.isin(coefficients.index)
            coefficients = coefficients.copy()
            coefficients[["lower", "upper"]] = intervals.linear(np.eye(len(shown))[shown], 0.95)
        else:
            note += " For those of the coefficients, call fit.confint(terms)."
    return replace(
        summary,
        sources=sources,
        coefficients=coefficients,
        value=f"{summary.value} ({lower:.4g} to {upper:.4g})",
        notes=(*summary.notes, note),
    )


def brief(estimate: Estimate, origin: Origin) -> str:
    weights = pd.DataFrame(
        {"weight": estimate.optimum.weights}, list(map(str, estimate.evidence.names))
    )
    call = origin.call(estimate.settings)
    return f"Call:\n{call}\n\nWeights:\n{text_table(weights)}\n\n{_value(estimate)}"


def _value(estimate: Estimate) -> str:
    return (
        f"Estimated worst-case {_LOSS_NAMES[estimate.settings.loss]}: {estimate.optimum.value:.4g}"
    )


def _method(
    estimate: Estimate, origin: Origin, diagnostics: pd.DataFrame
) -> tuple[tuple[str, str], ...]:
    evidence, settings, first = estimate.evidence, estimate.settings, estimate.evidence.fits[0]

    def chosen(option: str) -> str:
        automatic = " (auto)" if origin.fitted_here and getattr(settings, option) == "auto" else ""
        return ", ".join(dict.fromkeys(diagnostics[option])) + automatic

    correction = _CORRECTION_NAMES[settings.correction]
    if first.n_folds:
        correction += f", {first.n_folds} folds" if first.n_folds > 1 else ", no sample splitting"
        if any(
            part.n_clusters < f.n_rows
            for part, f in zip(evidence.corrections, evidence.fits, strict=False)
        ):
            correction += " of whole clusters"
        correction += f", {len(first.fold_models)} repeats" if len(first.fold_models) > 1 else ""
        correction += "" if first.refit else ", fold models averaged"
    against = f", against {evidence.benchmark.name}" if settings.loss == "reward" else ""
    target = f"{len(evidence.u)} rows" + (" (the pooled sources)" if origin.pooled else "")
    return (
        ("Loss", _LOSS_NAMES[settings.loss] + against),
        (
            "Prior",
            "the simplex" if isinstance(settings.prior, Simplex | None) else repr(settings.prior),
        ),
        ("Learner", f"{chosen('learner')}, {first.n_columns} columns"),
        *((("Density ratio", chosen("ratio")),) if settings.correction != "none" else ()),
        ("Correction", correction),
        ("Target", target),
    )


def _coefficients(coef: pd.Series) -> tuple[pd.DataFrame, str]:
    slopes = coef.to_numpy()[1:]
    shown = np.arange(len(slopes))
    caption = "Coefficients"
    if len(slopes) > _ALL_TERMS_UP_TO:
        shown = np.flatnonzero(slopes)
        caption += f" ({len(shown)} of {len(slopes)} are not zero"
        if len(shown) > _MOST_TERMS:
            shown = shown[:_MOST_TERMS]
            caption += f"; the first {_MOST_TERMS} are shown, and `fit.coef` has all"
        caption += ")"
    return coef.iloc[np.append(0, shown + 1)].to_frame("estimate"), caption


def _dropped(origin: Origin) -> tuple[str, ...]:
    counts = (
        (sum(origin.dropped.values()), "source rows"),
        (origin.dropped_unlabelled, "rows with no source label"),
        (0 if origin.pooled else int(np.sum(~origin.placement.kept)), "target rows"),
    )
    parts = [f"{count} {what}" for count, what in counts if count]
    return (f"Dropped for missing values: {', '.join(parts)}.",) if parts else ()
