"""Trouble with the density ratios, and with the overlap of sources and target."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from drol_stats._estimator.estimate import Estimate, solve
from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.overlap import LEAST_OVERLAP, Auc, has_common_support, has_uneven_ratios
from drol_stats._estimator.pieces import SourceCorrection, SourceFit
from drol_stats._families import FAMILIES
from drol_stats._messages import Finding, figure, listing
from drol_stats._report.checks.thresholds import tolerance
from drol_stats._results.fitted import Fitted

_FAR = 3.0  # a model's mean prediction on the target, in standard deviations of its outcome
_ROWS_FOR_SPREAD = 10  # fewer give no usable standard deviation


def check_overlap(fitted: Fitted) -> Iterator[Finding]:
    estimate = fitted.estimate
    nuisance, poor = estimate.nuisance, _overlap(estimate)
    if poor is not None:
        yield poor
    if estimate.settings.corrected:
        # Where the overlap is good on the whole, the rows without a counterpart are few.
        if text := _separation(nuisance):
            yield Finding("ratio-separation", text, poor is not None and poor.in_doubt)
        if text := _certainty(nuisance):
            yield Finding("ratio-overfits", text)
        if text := _noisy_ratio(nuisance):
            yield Finding("ratio-overfits", text)


def _separation(nuisance: NuisanceEstimates) -> str | None:
    names = [part.name for part in nuisance.corrections if part.separable_folds]
    if not names:
        return None
    return (
        f"Separation: some rows of source {listing(names)} or of the target have no counterpart in "
        "the other, so the density ratio was fitted with a penalty. Look for a rare level or a "
        "range that only one side has."
    )


def _certainty(nuisance: NuisanceEstimates) -> str | None:
    parts = [part for part in nuisance.corrections if part.clipped_rows]
    if not parts:
        return None
    return (
        f"The `ratio` classifier gave probabilities of 0 or 1 for "
        f"{sum(part.clipped_rows for part in parts)} rows of source "
        f"{listing(part.name for part in parts)}; they were moved just inside to keep the ratios "
        "finite. Regularise or calibrate the classifier."
    )


def _overfitted(part: SourceCorrection) -> bool:
    """Whether uneven ratios suggest that the user's ratio model overfits.

    They do if its AUC shows good overlap, so that it cannot tell held-out rows apart.
    """
    return not part.built_in_ratio and Auc.of(part).good


def _noisy_ratio(nuisance: NuisanceEstimates) -> str | None:
    pairs = zip(nuisance.fits, nuisance.corrections, strict=False)
    names = [fit.name for fit, part in pairs if has_uneven_ratios(fit, part) and _overfitted(part)]
    if not names:
        return None
    return (
        f"Uneven density ratios: the effective sample size is under {LEAST_OVERLAP:.0%} of the "
        f"rows in source {listing(names)}, so a few rows decide the correction, although most of "
        "the target looks like the source. Regularise or calibrate the `ratio` model. If that "
        "does not help, a small part of the target lies where the source has few rows."
    )


def _overlap(estimate: Estimate) -> Finding | None:
    nuisance, corrected = estimate.nuisance, estimate.settings.corrected
    parts = {part.name: part for part in nuisance.corrections}
    poor, has_far_predictions = [], False
    for k, fit in enumerate(nuisance.fits):
        part = parts.get(fit.name)
        signs = [] if part is None else _signs_in_ratio(fit, part, corrected)
        if not signs and (part is None or np.isnan(part.auc)):
            distance = _distance(nuisance, k)
            if distance > _FAR:
                has_far_predictions = True
                signs = [f"predictions {figure(distance)} standard deviations from its outcomes"]
        if signs:
            poor.append(f"{fit.name!r} ({', '.join(signs)})")
    if not poor:
        return None

    more = f" and {len(poor) - 3} more" if len(poor) > 3 else ""
    start = f"Poor overlap with the target in source {', '.join(poor[:3])}{more}"
    is_ordinary = has_common_support(nuisance) and not has_far_predictions
    if is_ordinary and _agrees_with_plug_in(estimate):
        return Finding(
            "poor-overlap",
            f"{start}. The target lies within the sources' range taken together, and reweighting "
            "hardly moves the predictions. Each model is still trusted beyond its own rows.",
            False,
        )
    advice = ". Check that they hold there, or leave out the columns that set it apart."
    if corrected:
        advice = (
            ", and reweighting cannot correct them reliably. See fit.plot('overlap'). Compare with "
            "correction='none', or leave out the columns that tell the sources from the target."
        )
    return Finding("poor-overlap", f"{start}: the models extrapolate to the target{advice}")


def _signs_in_ratio(fit: SourceFit, part: SourceCorrection, corrected: bool) -> list[str]:
    signs = []
    if Auc.of(part).poor:
        signs.append(f"AUC {part.auc:.2f}")
    if corrected and has_uneven_ratios(fit, part) and not _overfitted(part):
        signs.append(
            f"effective sample size {part.effective_rows:.0f} of {fit.n_rows} rows, largest "
            f"ratio {figure(part.largest_ratio)}"
        )
    return signs


def _agrees_with_plug_in(estimate: Estimate) -> bool:
    nuisance = estimate.nuisance
    plug_in = solve(nuisance, replace(estimate.settings, correction="none"))
    moves = estimate.robust(nuisance.h, nuisance.u) - plug_in.robust(nuisance.h, nuisance.u)
    return bool(np.sqrt(nuisance.target.mean(moves**2)) <= tolerance(estimate))


def _distance(nuisance: NuisanceEstimates, k: int) -> float:
    """Return the distance from source k's mean outcome to its mean prediction on the target.

    It is measured in standard deviations of the outcome, or of the predictions if that is larger.

    A linear model's predictions vary less than its outcome, so this understates the shift of the
    covariates. It needs no ratio, and sees only a shift that moves the predictions.
    """
    fit, target = nuisance.fits[k], nuisance.target
    if fit.n_rows < _ROWS_FOR_SPREAD:
        return 0.0
    null = FAMILIES[fit.family].on_top_of(fit.y_mean, nuisance.offset, target.n_rows)
    spread = np.sqrt(max(fit.y_variance, np.var(nuisance.h + nuisance.u[:, k] - null)))
    if spread <= 1e-10 * abs(fit.y_mean) or not fit.y_variance:
        return 0.0
    return float(abs(nuisance.means[k] - target.mean(null)) / spread)
