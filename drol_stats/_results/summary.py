"""What the summary says."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from drol_stats._errors import DrolError
from drol_stats._inference.sampling import refusal
from drol_stats._learners.outcome import OLS_ROWS_PER_COLUMN
from drol_stats._results.context import Context
from drol_stats._results.intervals import linear_intervals
from drol_stats._results.render import Summary
from drol_stats._results.tables import text_table
from drol_stats._weights.priors import Simplex

if TYPE_CHECKING:
    from drol_stats._results.fit import DrolFit

_ALL_TERMS_UP_TO = 20
_MOST_TERMS = 25
_CHEAP_SOURCES, _CHEAP_COLUMNS = 12, 50
_LOSS_NAMES = {"reward": "reward", "squared_error": "mean squared error", "regret": "regret"}
_CORRECTION_NAMES = {"none": "none (plug-in)", "onestep": "one-step", "calibrated": "calibrated"}


def summarise(fit: "DrolFit", context: Context) -> Summary:
    diagnostics = fit.diagnostics
    sources = pd.concat([fit.weights, diagnostics], axis=1)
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
    coefficients, caption = _coefficients(fit)
    summary = Summary(
        call=fit.call,
        method=_method(fit, context),
        sources=sources.dropna(axis=1, how="all"),
        value=f"Estimated worst-case {_LOSS_NAMES[fit.loss]}: {fit.value:.4g}",
        caption=caption,
        coefficients=coefficients,
        notes=_dropped(context),
        warnings=fit.warnings,
    )
    try:
        return _with_intervals(summary, fit, context)
    except DrolError as error:
        return replace(summary, notes=(*summary.notes, str(error)))


def _with_intervals(summary: Summary, fit: "DrolFit", context: Context) -> Summary:
    """Add the 95% intervals that take well under a second, and say how to get the others."""
    plain = isinstance(fit.prior, Simplex) or (fit.loss != "regret" and len(fit.sources) <= 5)
    if reason := refusal(context.evidence):
        return replace(summary, notes=(*summary.notes, reason))
    if not plain or len(fit.sources) > _CHEAP_SOURCES:
        note = "For intervals, call fit.confint(), fit.confint('weights') or fit.confint('value')."
        return replace(summary, notes=(*summary.notes, note))
    sources, coefficients = summary.sources.copy(), summary.coefficients
    for position, (end, values) in enumerate(fit.confint("weights").items(), start=1):
        sources.insert(position, end, values)
    ends = fit.confint("value").iloc[0]
    decimals = 3 - int(np.floor(np.log10(ends["upper"] or 1)))  # four digits of the larger end
    lower, upper = (round(float(end), decimals) for end in ends)
    note = "Intervals are at the 95% level."
    if coefficients is not None and context.sources:
        if all(
            f.n_columns <= min(_CHEAP_COLUMNS, f.n_rows / OLS_ROWS_PER_COLUMN)
            for f in context.evidence.fits
        ):
            shown = fit.coef.index.isin(coefficients.index)
            coefficients = coefficients.copy()
            coefficients[["lower", "upper"]] = linear_intervals(
                fit, np.eye(len(shown))[shown], 0.95
            )
        else:
            note += " For those of the coefficients, call fit.confint(terms)."
    return replace(
        summary,
        sources=sources,
        coefficients=coefficients,
        value=f"{summary.value} ({lower:.4g} to {upper:.4g})",
        notes=(*summary.notes, note),
    )


def brief(fit: "DrolFit") -> str:
    return (
        f"Call:\n{fit.call}\n\nWeights:\n{text_table(fit.weights.to_frame())}\n\n"
        f"Estimated worst-case {_LOSS_NAMES[fit.loss]}: {fit.value:.4g}"
    )


def _method(fit: "DrolFit", context: Context) -> tuple[tuple[str, str], ...]:
    evidence, origin = context.evidence, context.origin
    first, diagnostics = evidence.fits[0], fit.diagnostics

    def chosen(option: str) -> str:
        automatic = " (auto)" if option in origin.automatic else ""
        return ", ".join(dict.fromkeys(diagnostics[option])) + automatic

    correction = _CORRECTION_NAMES[fit.correction]
    if first.n_folds:
        correction += f", {first.n_folds} folds" if first.n_folds > 1 else ", no sample splitting"
        if any(
            part.n_clusters < f.n_rows
            for part, f in zip(evidence.corrections, evidence.fits, strict=False)
        ):
            correction += " of whole clusters"
        correction += f", {len(first.fold_models)} repeats" if len(first.fold_models) > 1 else ""
        correction += "" if first.refit else ", fold models averaged"
    against = f", against {evidence.benchmark.name}" if fit.loss == "reward" else ""
    target = f"{len(evidence.u)} rows" + (" (the pooled sources)" if origin.pooled else "")
    return (
        ("Loss", _LOSS_NAMES[fit.loss] + against),
        ("Prior", "the simplex" if isinstance(fit.prior, Simplex) else repr(fit.prior)),
        ("Learner", f"{chosen('learner')}, {first.n_columns} columns"),
        *((("Density ratio", chosen("ratio")),) if fit.correction != "none" else ()),
        ("Correction", correction),
        ("Target", target),
    )


def _coefficients(fit: "DrolFit") -> tuple[pd.DataFrame | None, str]:
    if not hasattr(fit, "coef"):
        return None, ""
    coef = fit.coef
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


def _dropped(context: Context) -> tuple[str, ...]:
    origin = context.origin
    counts = (
        (sum(origin.dropped.values()), "source rows"),
        (origin.dropped_unlabelled, "rows with no source label"),
        (0 if origin.pooled else int(np.sum(~origin.placement.kept)), "target rows"),
    )
    parts = [f"{count} {what}" for count, what in counts if count]
    return (f"Dropped for missing values: {', '.join(parts)}.",) if parts else ()
