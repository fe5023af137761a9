"""What the summary says."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
import pandas as pd

from drol_stats._data.outcomes import ZERO_AND_ONE
from drol_stats._data.reading import Origin
from drol_stats._data.reading import shown as as_typed
from drol_stats._estimator.estimate import Estimate, outcome_spread
from drol_stats._estimator.pieces import is_wide, learner_properties, levels_of_fits
from drol_stats._estimator.settings import Settings
from drol_stats._messages import DrolError, Finding, figure, texts_of
from drol_stats._results import tables
from drol_stats._results.bound import assess, conclusion
from drol_stats._results.confint import (
    doubts_about_gamma,
    has_estimated_weights,
    inferences,
    of_value,
    of_weights,
    pointer_to_meta,
)
from drol_stats._results.fitted import (
    BOUNDS,
    OWN_COEFFICIENTS,
    WEIGHT_INTERVALS,
    Fitted,
    needs_separate_models,
)
from drol_stats._results.loadings import loadings_of
from drol_stats._results.rendering import MOST_PRINTED, Summary, heaviest, text_table
from drol_stats._results.tables import coef_if_linear
from drol_stats._types import Array
from drol_stats._weights.closed_forms import source_index
from drol_stats._weights.sets import Prior, Simplex

_TO_ASSESS = "For this fit's own out-of-sample reward, call fit.assess()."
_TO_EFFECTS = "The robust model has no coefficients. For its effects, call fit.effects()."
_TO_META = "To compare the sources' own effects, call fit.meta({})."
_MOST_TERMS, _MOST_SOURCES = 20, 6
_CHEAP_SOURCES, _CHEAP_COLUMNS = 12, 50
_CORRECTION_NAMES = {"none": "none (plug-in)", "onestep": "one-step", "calibrated": "calibrated"}


def summarise(
    fit: Fitted,
    findings: Sequence[Finding],
) -> Summary:
    warnings, notes = texts_of(findings)
    estimate, origin = fit.estimate, fit.origin
    diagnostics = tables.diagnostics(estimate.nuisance, origin)
    coef = coef_if_linear(fit)
    sources = diagnostics.copy()
    sources.insert(0, "weight", estimate.optimum.weights)
    for column in ("learner", "ratio"):
        if sources[column].nunique() == 1:
            del sources[column]
    for column in ("dropped", "penalty"):
        if not sources[column].any():
            del sources[column]
    dense = diagnostics["nonzero"] == estimate.nuisance.fits[0].n_columns
    if all(learner_properties(fit).is_unpenalised for fit in estimate.nuisance.fits) or dense.all():
        del sources["nonzero"]
    if set(diagnostics["ratio"]) == {"none"}:
        del sources["ess"], sources["max_ratio"]
    coefficients, caption, shown = None, "", np.zeros(0, dtype=int)
    if coef is not None:
        scales = fit.data.column_scales
        coef = _without_rounding(coef, estimate, scales)
        shown, caption = _largest(coef.to_numpy()[1:], scales)
        coefficients = coef.iloc[shown].to_frame("estimate")
    elif estimate.link_coefficients is not None:
        coefficients, caption = _link_coefficients(estimate, fit)
    if coef is None and fit.data.sources:
        of = "of='effects'" if fit.refusal(OWN_COEFFICIENTS) else ""
        notes = (*notes, f"{_TO_EFFECTS} {_TO_META.format(of)}")
    summary = Summary(
        call=call_of(origin, estimate.settings),
        method=(*_outcome(estimate), *_method(estimate, origin, diagnostics)),
        sources=sources.dropna(axis=1, how="all"),
        value=_value(estimate),
        caption=caption,
        coefficients=coefficients,
        notes=(*dropped_rows(origin), *notes),
        warnings=warnings,
        bound=_bound(fit, {finding.code for finding in findings}),
    )
    try:
        return _with_intervals(summary, estimate, fit, shown)
    except DrolError as error:
        return replace(summary, notes=(*summary.notes, str(error)))


def _with_intervals(summary: Summary, estimate: Estimate, fit: Fitted, shown: Array) -> Summary:
    """Add the 95% intervals that take well under a second, and say how to get the others."""
    nuisance, count = estimate.nuisance, len(estimate.gamma)
    plain = estimate.region.is_simplex or (estimate.settings.loss != "regret" and count <= 5)
    fit.require(WEIGHT_INTERVALS)
    needs_a_fit = needs_separate_models(nuisance) or not nuisance.corrections
    may_be_long = len(shown) and has_estimated_weights(fit) and fit.data.sources
    to_meta = f" {_TO_META.format('')}" if may_be_long else ""
    if not plain or count > _CHEAP_SOURCES or needs_a_fit:
        of_slopes = "fit.confint(), " if len(shown) else ""
        note = f"For intervals, call {of_slopes}fit.confint('weights') or fit.confint('value')."
        return replace(summary, notes=(*summary.notes, note + to_meta))
    sources, coefficients = summary.sources.copy(), summary.coefficients
    for position, (end, values) in enumerate(of_weights(fit, 0.95).items(), start=1):
        sources.insert(position, end, values)
    ends = of_value(fit, 0.95).iloc[0]
    decimals = 3 - int(np.floor(np.log10(ends["upper"] or 1)))  # four digits of the larger end
    lower, upper = (_loss_figure(round(float(end), decimals), estimate) for end in ends)
    note = "Intervals are at the 95% level."
    pointers: tuple[str, ...] = ()
    if coefficients is not None and len(shown) and fit.data.sources:
        if all(fit.n_columns <= _CHEAP_COLUMNS and not is_wide(fit) for fit in nuisance.fits):
            chosen = loadings_of(fit, fit.terms[shown], "parm")[0]
            coefficients = coefficients.copy()
            coefficients[["lower", "upper"]] = np.vstack(
                [own.ends(0.95) for own in inferences(fit, chosen)]
            )
            pointers = pointer_to_meta(fit, coefficients, 0.95)
        else:
            note += " For those of the coefficients, call fit.confint(terms)." + to_meta
    return replace(
        summary,
        sources=sources,
        coefficients=coefficients,
        value=_value(estimate, f" ({lower} to {upper})"),
        notes=(*summary.notes, note, *pointers, *doubts_about_gamma(fit)),
    )


def brief(estimate: Estimate, origin: Origin, warnings: tuple[str, ...]) -> str:
    weights = pd.DataFrame(
        {"weight": estimate.optimum.weights}, list(map(str, estimate.nuisance.names))
    )
    call = call_of(origin, estimate.settings)
    shown = heaviest(weights["weight"], MOST_PRINTED)
    table = text_table(weights.iloc[shown.positions])
    events = [f"{title}: {text}." for title, text in _outcome(estimate)]
    blocks = [f"Call:\n{call}", *events, f"Weights{shown.remark}:\n{table}"]
    blocks.append(_value(estimate) + f"\n{_TO_ASSESS}" * origin.fitted_here)
    if warnings:
        count = "is 1 warning" if len(warnings) == 1 else f"are {len(warnings)} warnings"
        blocks.append(f"There {count}: see fit.warnings or fit.summary().")
    return "\n\n".join(blocks)


def _value(estimate: Estimate, interval: str = "") -> str:
    value = _loss_figure(estimate.optimum.value, estimate)
    return f"Estimated worst-case {_loss_name(estimate)}: {value}{interval}, for the ideal model."


def _bound(fit: Fitted, said: set[str]) -> str:
    if not fit.is_ready(BOUNDS):
        return _TO_ASSESS if fit.data.sources else ""
    try:
        assessment, found = assess(fit, 0.95)
    except DrolError as error:
        return f"There is no bound on this fit's own reward. {error}"
    doubts = [finding.text for finding in found if finding.in_doubt and finding.code not in said]
    return " ".join([conclusion(assessment), *doubts])


def _loss_name(estimate: Estimate) -> str:
    loss = estimate.settings.loss
    return estimate.family.squared_error if loss == "squared_error" else loss


def _loss_figure(value: float, estimate: Estimate) -> str:
    return figure(value, 4, 1e3 * outcome_spread(estimate) ** 2)  # within the solver's tolerance


def _benchmark(estimate: Estimate) -> str:
    benchmark, given = estimate.nuisance.benchmark, estimate.settings.benchmark
    if not benchmark.constant:
        return "the pooled mean, 0" if isinstance(given, str) else benchmark.name
    constant = figure(benchmark.constant, 6, outcome_spread(estimate))
    constant += " at an offset of 0" if estimate.nuisance.has_offset else ""
    return f"the pooled mean, {constant}" if isinstance(given, str) else constant


def _prior(prior: Prior | None) -> str:
    """Describe the uncertainty set. A long description keeps only its start and its end.

    Those give the kind of set and any radius.
    """
    if prior is None or isinstance(prior, Simplex):
        return "the simplex"
    items = repr(prior).split(", ")
    if len(items) > MOST_PRINTED + 1:
        items = [*items[:3], "...", *items[-2:]]
    return ", ".join(items)


def _method(
    estimate: Estimate, origin: Origin, diagnostics: pd.DataFrame
) -> tuple[tuple[str, str], ...]:
    nuisance, settings, first = estimate.nuisance, estimate.settings, estimate.nuisance.fits[0]

    def chosen(option: str) -> str:
        automatic = " (auto)" if origin.fitted_here and getattr(settings, option) == "auto" else ""
        return ", ".join(dict.fromkeys(diagnostics[option])) + automatic

    correction = _CORRECTION_NAMES[settings.correction]
    if first.n_folds:
        correction += f", {first.n_folds} folds" if first.n_folds > 1 else ", no sample splitting"
        if any(
            part.n_clusters < f.n_rows
            for part, f in zip(nuisance.corrections, nuisance.fits, strict=False)
        ):
            correction += " of whole clusters"
        correction += f", {len(first.fold_models)} repeats" if len(first.fold_models) > 1 else ""
        correction += "" if first.refit else ", fold models averaged"
    against = f", against {_benchmark(estimate)}" if settings.loss == "reward" else ""
    if settings.demean and nuisance.benchmark.constant is not None and against:
        against = ", as variance explained"
    of_brier = ""
    if estimate.family.has_event and settings.loss != "squared_error":
        of_brier = " in Brier score"
    pooling = "; the sources are partially pooled" if nuisance.is_partially_pooled else ""
    pooling += ", with one variance for all their deviations" if settings.borrow == "shared" else ""
    pooling = (
        "; all the sources have the pooled slopes" if settings.borrow == "complete" else pooling
    )
    intercepts = []
    if nuisance.common_mean is not None:
        value = nuisance.common_mean.value * nuisance.target.mean_exposure
        mean = figure(value, 4, outcome_spread(estimate))
        guess = (
            f"each source has its own (demean). The target's mean, {mean}, is a guess: it cannot "
            "be learnt without labels"
        )
        if settings.target_mean is not None:
            known = figure(settings.target_mean, 6)
            guess = f"each source has its own (demean). The target's mean is given: {known}"
        intercepts.append(("Intercept", guess))
    target = f"{len(nuisance.u)} rows" + (" (the pooled sources)" if origin.pooled else "")
    if nuisance.target.is_weighted:
        target += f", weighted to an effective {nuisance.target.effective_rows:.0f}"
    columns = f"{first.n_columns} column" + "s" * (first.n_columns != 1)
    return (
        ("Loss", _loss_name(estimate) + of_brier + against),
        ("Prior", _prior(settings.prior)),
        ("Learner", f"{chosen('learner')}, {columns}{pooling}"),
        *intercepts,
        *((("Density ratio", chosen("ratio")),) if settings.correction != "none" else ()),
        ("Correction", correction),
        ("Target", target),
    )


def event(estimate: Estimate) -> str | None:
    """Say which probability is predicted, or return None unless the outcome was given as labels."""
    levels = levels_of_fits(estimate.nuisance.fits)
    if levels is None or levels == ZERO_AND_ONE:
        return None
    return f"the probability of {levels.event!r}, and not {levels.absent!r}"


def _outcome(estimate: Estimate) -> list[tuple[str, str]]:
    return [("Outcome", text)] if (text := event(estimate)) else []


def _link_coefficients(estimate: Estimate, fit: Fitted) -> tuple[pd.DataFrame, str]:
    """Return the sources' own coefficients, since their mixture has none, and a caption."""
    coef, weights = np.asarray(estimate.link_coefficients), estimate.optimum.weights
    sources = np.sort(np.argsort(-weights, kind="stable")[:_MOST_SOURCES])
    names = source_index(estimate.nuisance.names)
    which = "each source" if len(names) <= _MOST_SOURCES else "the sources of most weight"
    title = f"{estimate.family.coefficients.capitalize()} in {which}"
    sizes = np.abs(coef[1:, sources]).max(axis=1)
    shown, caption = _largest(sizes, fit.data.column_scales, title)
    return pd.DataFrame(coef, fit.terms, names).iloc[shown, sources], caption


def _without_rounding(coef: pd.Series, estimate: Estimate, scales: Array | None) -> pd.Series:
    """Zero the coefficients that move a prediction by no more than rounding does."""
    sizes = np.append(1.0, np.zeros(len(coef) - 1) if scales is None else scales)
    return coef.mask((sizes > 0) & (coef.abs() * sizes < 1e-12 * outcome_spread(estimate)), 0.0)


def _largest(slopes: Array, scales: Array | None, title: str = "Coefficients") -> tuple[Array, str]:
    """Return the positions of the coefficients to show, with the intercept at 0, and a caption."""
    if len(slopes) <= _MOST_TERMS:
        return np.arange(len(slopes) + 1), title
    shown = np.flatnonzero(slopes)
    caption = f"{len(shown)} of {len(slopes)} are not zero"
    if len(shown) == len(slopes):
        caption = f"{len(slopes)} in all"
    if len(shown) > _MOST_TERMS:
        sizes = np.abs(slopes if scales is None else slopes * scales)
        shown = shown[np.argsort(-sizes[shown], kind="stable")[:_MOST_TERMS]]
        caption += f"; the {_MOST_TERMS} largest" + (
            "" if scales is None else " per standard deviation"
        )
    return np.append(0, shown + 1), f"{title} ({caption})"


def dropped_rows(origin: Origin) -> tuple[str, ...]:
    """Return a sentence for each reason that rows were dropped, with their counts."""
    left_out = 0 if origin.pooled else int(np.sum(~origin.placement.kept))
    weightless = origin.placement.weightless
    reasons = {
        "missing values": (
            (sum(origin.dropped.values()), "source rows"),
            (origin.dropped_unlabelled, "rows with no source label"),
            (left_out - weightless, "target rows"),
        ),
        "a weight of zero": (
            (sum(origin.weightless.values()), "source rows"),
            (weightless, "target rows"),
        ),
    }
    return tuple(
        f"Dropped for {reason}: {', '.join(f'{n} {what}' for n, what in counts if n)}."
        for reason, counts in reasons.items()
        if any(n for n, _ in counts)
    )


def call_of(origin: Origin, settings: Settings) -> str:
    """Return the call as text, with the non-default options that affect the result."""
    texts = {f.name: as_typed(getattr(settings, f.name)) for f in fields(settings)}
    if texts.get("unpenalized") == "<by source>":
        texts["unpenalized"] = "<columns>"
    hidden = {"n_jobs", "progress", "automatic", *settings.automatic}
    changed = {
        f.name: texts[f.name]
        for f in fields(settings)
        if texts[f.name] != as_typed(f.default) and f.name not in hidden
    }
    if (design := origin.reader.design) is not None and design.unseen != "raise":
        changed["unseen"] = as_typed(design.unseen)
    if design is not None and design.imputes:
        changed["na_action"] = as_typed("impute")
    listed = (f"{name}={text}" for name, text in (changed | origin.data_options).items())
    return ", ".join([origin.start, *listed]) + ")"
