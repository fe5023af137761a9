"""Trouble with the density ratios, and with the overlap of sources and target."""

from collections.abc import Hashable, Iterator

import numpy as np

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.gamma import Evidence
from drol_stats._crossfit.overlap import AUC_LIMIT, Auc
from drol_stats._crossfit.source_correction import SourceCorrection
from drol_stats._crossfit.source_fit import SourceFit
from drol_stats._errors import listing
from drol_stats._numbers import figure
from drol_stats._results.checks.finding import Finding
from drol_stats._types import Array

_LEAST_OVERLAP = 0.1  # effective sample size, as a share of the rows
_FAR = 3.0  # a model's mean prediction on the target, in standard deviations of its outcome
_ROWS_FOR_SPREAD = 10  # fewer give no usable standard deviation


def check(estimate: Estimate) -> Iterator[Finding]:
    evidence, poor = estimate.evidence, _overlap(estimate)
    found = [(poor, True)]
    if estimate.settings.corrected:
        # Where the overlap is good on the whole, the rows without a counterpart are few.
        found.append((_separation(evidence), poor is not None))
        found += [(_certainty(evidence), True), (_noisy_ratio(evidence), True)]
    return (Finding(text, in_doubt) for text, in_doubt in found if text)


def doubtful_ratios(evidence: Evidence) -> list[Hashable]:
    """The sources whose reweighted rows cannot be trusted to stand for the target."""
    pairs = zip(evidence.fits, evidence.corrections, strict=True)
    return [
        fit.name for fit, part in pairs if Auc(part.auc, part.auc_error).poor or _uneven(fit, part)
    ]


def _separation(evidence: Evidence) -> str | None:
    names = [part.name for part in evidence.corrections if part.separable_folds]
    if not names:
        return None
    return (
        f"Separation: some rows of source {listing(names)} or of the target have no counterpart in "
        "the other, so the density ratio was fitted with a penalty. Look for a rare level or a "
        "range that only one side has."
    )


def _certainty(evidence: Evidence) -> str | None:
    parts = [part for part in evidence.corrections if part.clipped_rows]
    if not parts:
        return None
    return (
        f"The `ratio` classifier gave probabilities of 0 or 1 for "
        f"{sum(part.clipped_rows for part in parts)} rows of source "
        f"{listing(part.name for part in parts)}; they were moved just inside to keep the ratios "
        "finite. Regularise or calibrate the classifier."
    )


def _uneven(fit: SourceFit, part: SourceCorrection) -> bool:
    return part.effective_rows < _LEAST_OVERLAP * (fit.kish_rows or fit.n_rows)


def _overfitted(part: SourceCorrection) -> bool:
    """Whether uneven ratios point to the user's model: it cannot tell new rows apart."""
    ours = part.ratio in ("logistic", "logistic_l1", "glmnet")
    return not ours and part.auc + 2 * part.auc_error < AUC_LIMIT


def _noisy_ratio(evidence: Evidence) -> str | None:
    pairs = zip(evidence.fits, evidence.corrections, strict=False)
    names = [fit.name for fit, part in pairs if _uneven(fit, part) and _overfitted(part)]
    if not names:
        return None
    return (
        f"Uneven density ratios: the effective sample size is under {_LEAST_OVERLAP:.0%} of the "
        f"rows in source {listing(names)}, so a few rows decide the correction, although most of "
        "the target looks like the source. Regularise or calibrate the `ratio` model. If that "
        "does not help, a small part of the target lies where the source has few rows."
    )


def _overlap(estimate: Estimate) -> str | None:
    evidence, corrected = estimate.evidence, estimate.settings.corrected
    parts = {part.name: part for part in evidence.corrections}
    poor = []
    for k, fit in enumerate(evidence.fits):
        part, signs = parts.get(fit.name), []
        if part is not None and Auc(part.auc, part.auc_error).poor:
            signs.append(f"AUC {part.auc:.2f}")
        if part is not None and corrected and _uneven(fit, part) and not _overfitted(part):
            signs.append(
                f"effective sample size {part.effective_rows:.0f} of {fit.n_rows} rows, largest "
                f"ratio {figure(part.largest_ratio)}"
            )
        if not signs and (part is None or np.isnan(part.auc)):
            distance = _distance(fit, evidence.means[k], evidence.u[:, k] + evidence.h)
            if distance > _FAR:
                signs.append(
                    f"predictions {figure(distance)} standard deviations from its outcomes"
                )
        if signs:
            poor.append(f"{fit.name!r} ({', '.join(signs)})")
    if not poor:
        return None
    more = f" and {len(poor) - 3} more" if len(poor) > 3 else ""
    start = (
        f"Poor overlap with the target in source {', '.join(poor[:3])}{more}: the models "
        "extrapolate to the target"
    )
    if not corrected:
        return f"{start}. Check that they hold there, or leave out the columns that set it apart."
    return (
        f"{start}, and reweighting cannot correct them reliably. See fit.plot('overlap'). Compare "
        "with correction='none', or leave out the columns that tell the sources from the target."
    )


def _distance(fit: SourceFit, mean: float, predictions: Array) -> float:
    """How far the target's mean prediction is from the source's mean outcome, in its spread.

    A linear model's predictions vary less than its outcome, so this understates the shift of the
    covariates. It needs no ratio, and sees only a shift that moves the predictions.
    """
    if fit.n_rows < _ROWS_FOR_SPREAD:
        return 0.0
    spread = np.sqrt(max(fit.y_variance, predictions.var()))
    if spread <= 1e-10 * abs(fit.y_mean) or not fit.y_variance:
        return 0.0
    return float(abs(mean - fit.y_mean) / spread)
