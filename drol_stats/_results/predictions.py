"""The robust model's predictions, and their prediction intervals."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drol_stats._data import options
from drol_stats._data.exposure import in_counts
from drol_stats._data.new_rows import Placement, warn_of_filling
from drol_stats._data.reading import Origin
from drol_stats._estimator.estimate import Estimate
from drol_stats._families import POISSON
from drol_stats._inference.conformal import (
    Errors,
    Width,
    at_known_mean,
    convolved_width,
    count_dispersion,
    count_scale,
    width,
)
from drol_stats._inference.held_out import HeldOutSource
from drol_stats._inference.overlap import in_words
from drol_stats._inference.reweighted import Reweighted
from drol_stats._messages import DrolValueError, Finding, each_source, figure, percent, report
from drol_stats._results.confint import ENDS, of_predictions
from drol_stats._results.fitted import (
    PREDICTION_INTERVALS,
    Fitted,
    held_out_rows,
    remembered,
)
from drol_stats._results.tables import residuals_by_source
from drol_stats._sampling import stacked_sampling
from drol_stats._types import Array

# The half-width of a fit's prediction intervals, and the doubts about it.
#
# An interval that covers in each source covers in every mixture, so it is the widest of the
# sources'.

_TOLERATED = 0.3  # of the share of outcomes that may lie outside


class HalfWidth(NamedTuple):
    value: float
    findings: Sequence[Finding]
    dispersion: float | None = None
    """For counts it is φ, and `value` is in units of √(f̂ + φ f̂²)."""

    def at(self, predictions: Array) -> Array:
        if self.dispersion is None or np.isinf(self.value):
            return np.full(len(predictions), self.value)
        return self.value * count_scale(predictions, self.dispersion)


def half_width(
    estimate: Estimate,
    reweighted: Reweighted,
    in_sample: Mapping[Hashable, Array],
    level: float,
) -> HalfWidth:
    """Without a target, the intervals are for new rows of the sources, with no reweighting."""
    errors = []
    for s, source in enumerate(reweighted.sources):
        sampling = [source.x.sampling] * len(source.errors)
        if reweighted.has_target:
            sampling = [ratio.sampling for ratio in reweighted.ratios[s]]
        own = Errors(source.errors, in_sample[source.name], sampling)
        errors.append(at_known_mean(own, source, estimate, estimate.is_binary))
    dispersion, of_large_counts = None, []
    if estimate.family.is_count:
        errors, dispersion = _scaled_counts(errors, reweighted.sources, in_sample)
        of_large_counts = list(map(partial(_of_large_counts, level), errors, reweighted.sources))
    widths = [width(own, level) for own in errors]
    half = max(*(found.half for found in widths), *of_large_counts, 0.0)
    findings = list(reweighted.data.duplicates)
    if np.isinf(half):
        return HalfWidth(half, _why_infinite(reweighted, widths, level) + findings)
    if reweighted.has_target:
        if estimate.family.is_linear and not estimate.is_binary:
            half = max(half, *_from_disagreement(estimate, reweighted, level))
        findings += _doubts(reweighted, errors, half, level)
    return HalfWidth(half, findings, dispersion)


def _scaled_counts(
    errors: Sequence[Errors], sources: Sequence[HeldOutSource], in_sample: Mapping[Hashable, Array]
) -> tuple[list[Errors], float]:
    """Return the errors of the counts over √(f̂ + φ f̂²), for rows and not exposures, and φ."""
    by_source = []
    for own, source in zip(errors, sources, strict=True):
        rates = source.y - np.vstack([source.errors, in_sample[source.name]])
        both = np.vstack([own.out_of_fold, own.in_sample]), POISSON.inside(rates)
        by_source.append([in_counts(values.T, source.x.sampling).T for values in both])
    shares = stacked_sampling([source.x.sampling.without_exposure for source in sources]).shares
    first_split = (np.concatenate([both[k][0] for both in by_source]) for k in (0, 1))
    dispersion = count_dispersion(next(first_split), next(first_split), shares)
    scaled = []
    for own, (counts, means) in zip(errors, by_source, strict=True):
        scores = counts / count_scale(means, dispersion)
        scaled.append(Errors(scores[:-1], scores[-1], [s.without_exposure for s in own.sampling]))
    return scaled, dispersion


def _of_large_counts(level: float, errors: Errors, source: HeldOutSource) -> float:
    """Return the scaled errors' quantile in the third of the rows with the largest means.

    Where a count is nearly always 0, any interval covers it. Such rows would let the others fail.
    """
    means, sampling = in_counts(source.y - source.errors[0], source.x.sampling), errors.sampling[0]
    is_large = means >= np.quantile(means, 2 / 3, weights=sampling.shares, method="inverted_cdf")
    sizes, shares = np.abs(errors.out_of_fold[0, is_large]), sampling.shares[is_large]
    return float(np.quantile(sizes, level, weights=shares, method="inverted_cdf"))


def _from_disagreement(estimate: Estimate, reweighted: Reweighted, level: float) -> list[float]:
    """Return the quantiles of |f̂_l − f̂ on a target row + a residual of source l|."""
    nuisance, found = estimate.nuisance, []
    robust = estimate.robust(nuisance.h, nuisance.u)
    for s, source in enumerate(reweighted.sources):
        own = nuisance.h + nuisance.target.centred(nuisance.u[:, s])
        disagreement = own + nuisance.means[s] - nuisance.target.mean(nuisance.h) - robust
        residuals, sampling = source.residuals[0].real, source.x.sampling
        if estimate.settings.target_mean is not None:
            disagreement = nuisance.target.centred(disagreement)
            residuals = sampling.centred(residuals)
        found.append(convolved_width(disagreement, nuisance.target, residuals, sampling, level))
    return found


def _doubts(
    reweighted: Reweighted, errors: Sequence[Errors], half: float, level: float
) -> list[Finding]:
    found = []
    for s, own in enumerate(errors):
        sampling, covers = own.sampling[0], 1.0 * (np.abs(own.out_of_fold[0]) <= half)
        spare = sampling.mean(covers) - level + _TOLERATED * (1 - level)
        error = np.sqrt(level * (1 - level) / sampling.effective_count)
        found += [
            doubt for doubt in reweighted.overlaps[s].doubts(covers, error) if doubt.excess > spare
        ]
    return (
        [Finding("imbalance", f"The prediction intervals may not cover. {in_words(found)}")]
        if found
        else []
    )


def _why_infinite(reweighted: Reweighted, widths: Sequence[Width], level: float) -> list[Finding]:
    needed = level / (1 - level)
    infinite = [s for s, found in enumerate(widths) if np.isinf(found.half)]
    sources = reweighted.sources
    of_rows = [source.x.sampling.without_exposure for source in sources]
    small = [s for s in infinite if of_rows[s].effective_rows < needed]
    clustered = [s for s in infinite if of_rows[s].effective_count < needed]
    unlike = [s for s in infinite if s not in clustered]
    causes = [
        (small, "is too small", "merge the small sources"),
        ([s for s in clustered if s not in small], "has too few clusters", "merge it with another"),
    ]
    if unlike:
        column = reweighted.overlaps[unlike[0]].most_shifted
        remedy = f"see fit.balance(): it differs most in {column}"
        causes.append((unlike, "overlaps the target too poorly", remedy))
    found = []
    for which, cause, remedy in causes:
        if which:
            n = min(widths[s].effective_size for s in which)
            smallest = "it" if len(which) == 1 else "the smallest"
            text = (
                f"{each_source(sources[s].name for s in which)} {cause} for {100 * level:g}% "
                f"prediction intervals, so they hold every outcome. They need {figure(needed)} "
                f"effective rows, and {smallest} has {figure(n)}, which allows a `level` of "
                f"{np.floor(100 * n / (n + 1)) / 100:g}. Lower that, or {remedy}."
            )
            found.append(Finding("no-interval", text))
    return found


@remembered
def _prediction_width(fit: Fitted, level: float) -> HalfWidth:
    rows = held_out_rows(fit, PREDICTION_INTERVALS, with_ratios=not fit.origin.pooled)
    return half_width(fit.estimate, rows, residuals_by_source(fit), level)


# The robust model's predictions: for the target, for new rows, and for the labelled rows.

FAR_OUTSIDE = 0.05
FEW_ROWS = 0.01
"""A share of the target that is too small to put its predictions as a whole in doubt."""


def predict(
    fit: Fitted,
    x: Any,
    interval: Any,
    level: float,
    na_action: str | None,
) -> Any:
    estimate, origin = fit.estimate, fit.origin
    if interval is not None:
        options.choice(interval, "interval", ("confidence", "prediction"))
    if interval == "confidence":
        if x is None:
            raise DrolValueError("For confidence intervals, pass the target's rows as `x`.")
        new, placement = origin.reader.read(x, "x", na_action)
        centre, ends = estimate.mixed(estimate.at(new)), of_predictions(fit, new, level)
        return placement.spread(np.column_stack([centre, ends]), ["fit", *ENDS])
    values, placement = _averaged_models(estimate, origin, x, na_action)
    predictions = estimate.mixed(values)
    if interval == "prediction":
        width = _prediction_width(fit, options.level(level))
        report(width.findings)
        half = width.at(predictions)
        table = np.column_stack([predictions, predictions - half, predictions + half])
        table = estimate.family.clipped(table)
        return placement.spread(table, ["fit", *ENDS])
    if x is not None and estimate.is_binary:
        report(outside_probabilities(predictions))
    return placement.spread(predictions)


def predict_sources(estimate: Estimate, origin: Origin, x: Any) -> pd.DataFrame:
    values, placement = _averaged_models(estimate, origin, x)
    return placement.spread(estimate.family.clipped(values), estimate.nuisance.names)


def _averaged_models(
    estimate: Estimate, origin: Origin, x: Any, na_action: str | None = None
) -> tuple[Array, Placement]:
    if x is None:
        if na_action is not None:
            raise DrolValueError("`na_action` is for new rows `x`. For the target's, see `update`.")
        warn_of_filling(origin.placement)
        values = in_counts(estimate.on_target(), estimate.nuisance.target)
        return values[origin.order] if origin.pooled else values, origin.placement
    rows, placement = origin.reader.read(x, "x", na_action)
    return in_counts(estimate.at(rows), rows.sampling), placement


def outside_probabilities(predictions: Array) -> Iterator[Finding]:
    excess = np.abs(predictions - predictions.clip(0, 1))
    if np.any(excess > 1e-9):
        yield Finding(
            "outside-range",
            f"The outcome is 0 or 1, but {percent(float(np.mean(excess > 1e-9)))} of the "
            f"predictions lie outside [0, 1]; they run from {figure(predictions.min(), 2)} to "
            f"{figure(predictions.max(), 2)}. They are no probabilities there. Clipping them to "
            "[0, 1] never raises the Brier score, and family='binomial' stays within it.",
            bool(np.mean(excess > FAR_OUTSIDE) > FEW_ROWS),
        )
