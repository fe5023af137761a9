"""Find statistical trouble in a fit, and say what to do about it. One message per cause."""

import numpy as np

from drol_stats._crossfit.correcting import SourceCorrection
from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.fitting import SourceFit, pooled_mean
from drol_stats._crossfit.gamma import Evidence
from drol_stats._crossfit.overlap import AUC_LIMIT, Auc
from drol_stats._errors import listing
from drol_stats._learners.linear import LinearModel
from drol_stats._results.origin import Origin
from drol_stats._types import Array
from drol_stats._weights.geometry import Geometry
from drol_stats._weights.losses import optimum

_LEAST_OVERLAP = 0.1  # effective sample size, as a share of the rows
_FAR = 3.0  # a model's mean prediction on the target, in standard deviations of its outcome
_ROWS_FOR_SPREAD = 10  # fewer give no usable standard deviation
_LARGE_MOVE = 0.2  # of one weight
_ALIKE = 2.0  # squared distance between two models, in units of their summed variances
_NEAR_ZERO = 0.02  # worst-case reward, as a share of the mean of Γ's diagonal


def find_trouble(estimate: Estimate, origin: Origin) -> tuple[str, ...]:
    evidence = estimate.evidence
    found = [*origin.notes, _aliased(evidence, origin.reader.terms)]
    if estimate.settings.corrected:
        found += [_separation(evidence), _certainty(evidence), _noisy_ratio(evidence)]
    checks = (_overlap, _repair, _noisy_correction, _not_identified, _no_shared_signal, _uncentred)
    return tuple(filter(None, found + [check(estimate) for check in checks]))


def _aliased(evidence: Evidence, terms: tuple[str, ...]) -> str | None:
    columns, sources = set(), []
    for fit in evidence.fits:
        models = [fit.model, *(model for split in fit.fold_models for model in split)]
        own = {j for model in models if isinstance(model, LinearModel) for j in model.aliased}
        if own:
            columns |= own
            sources.append(fit.name)
    if not columns:
        return None
    return (
        f"Aliased columns: {listing(terms[j] for j in sorted(columns))} are "
        f"constant, or combinations of earlier columns, in source {listing(sources)} or one of its "
        "training folds, and got the coefficient 0 there. Remove them unless the same holds in "
        "the target."
    )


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
    return part.effective_rows < _LEAST_OVERLAP * fit.n_rows


def _overfitted(part: SourceCorrection) -> bool:
    """Whether uneven ratios point to the user's model: it cannot tell new rows apart."""
    ours = part.ratio in ("logistic", "logistic_l1")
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
                f"ratio {part.largest_ratio:.3g}"
            )
        if not signs and (part is None or np.isnan(part.auc)):
            distance = _distance(fit, evidence.u[:, k] + evidence.h)
            if distance > _FAR:
                signs.append(f"predictions {distance:.3g} standard deviations from its outcomes")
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


def _distance(fit: SourceFit, predictions: Array) -> float:
    """How far the target's mean prediction is from the source's mean outcome, in its spread.

    A linear model's predictions vary less than its outcome, so this understates the shift of the
    covariates. It needs no ratio, and sees only a shift that moves the predictions.
    """
    if fit.n_rows < _ROWS_FOR_SPREAD:
        return 0.0
    spread = np.sqrt(max(fit.y_variance, predictions.var()))
    if spread <= 1e-10 * abs(fit.y_mean) or not fit.y_variance:
        return 0.0
    return float(abs(predictions.mean() - fit.y_mean) / spread)


def _repair(estimate: Estimate) -> str | None:
    if estimate.raw is estimate.gamma:
        return None
    values = np.linalg.eigvalsh(estimate.raw)
    share = -values[0] / (np.abs(values).max() or 1)
    if share <= 1e-10:
        return None
    return (
        f"The one-step Gamma was repaired: its least eigenvalue, {values[0]:.3g} "
        f"({100 * share:.2g}% of the largest in size), was set to zero. Some differences between "
        "the sources are smaller than the correction's error. Compare with "
        "correction='calibrated', which needs no repair."
    )


def _noisy_correction(estimate: Estimate) -> str | None:
    evidence = estimate.evidence
    if estimate.settings.correction != "onestep" or evidence.signal_share.mean() >= 0.5:
        return None
    plugin = optimum(
        estimate.settings.loss, Geometry.of(evidence.plugin), estimate.region, estimate.noise
    )
    moved = np.abs(plugin.weights - estimate.optimum.weights).max()
    if moved <= _LARGE_MOVE:
        return None
    return (
        f"The correction is mostly noise (about {1 - evidence.signal_share.mean():.0%} of it), yet "
        f"it moved a weight by {moved:.2f}. Use correction='calibrated' or 'none'."
    )


def _not_identified(estimate: Estimate) -> str | None:
    evidence, weights = estimate.evidence, estimate.optimum.weights
    apart = Geometry.of(evidence.plugin).quadratic
    apart = apart.diagonal()[:, None] + apart.diagonal() - 2 * apart
    error = evidence.model_variance[:, None] + evidence.model_variance
    alike = np.triu(apart < _ALIKE * error, 1) & (weights[:, None] + weights > 0)
    if alike.any():
        names = [evidence.names[k] for k in np.flatnonzero((alike | alike.T).any(axis=0))]
        cause = f"the models of sources {listing(names)} differ by little more than their errors"
    elif not estimate.optimum.unique:
        cause = "other weights do as well, and these are the most even"
    else:
        return None
    return (
        f"The weights are not identified: {cause}. Predictions are far less affected. Do not read "
        "the weights as importance; see fit.confint('weights'), or merge like sources."
    )


def _no_shared_signal(estimate: Estimate) -> str | None:
    own = estimate.gamma.diagonal().mean()
    if estimate.settings.loss != "reward" or estimate.optimum.value > _NEAR_ZERO * own:
        return None
    return (
        f"The worst-case reward is near zero ({estimate.optimum.value:.3g}, where a source's model "
        f"earns {own:.3g} on its own outcome): the sources share no signal, and the robust model "
        "is nearly the benchmark. Narrow the `prior`, or use loss='regret'."
    )


def _uncentred(estimate: Estimate) -> str | None:
    fits = estimate.evidence.fits
    if (
        estimate.settings.loss != "reward"
        or estimate.evidence.benchmark.constant != 0
        or len(fits) == 1
    ):
        return None
    mean, spread = pooled_mean(fits), np.sqrt(np.mean([fit.y_variance for fit in fits]))
    if abs(mean) <= spread:
        return None
    return (
        f"The outcome is not centred (mean {mean:.4g}, standard deviation {spread:.3g}) and the "
        "benchmark is zero, so the reward simply favours the source whose mean is nearest zero. "
        "Use benchmark='mean', or centre the outcome."
    )
