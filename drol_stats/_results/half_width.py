"""The half-width of a fit's prediction intervals, and the doubts about it.

An interval that covers in each source covers in every mixture, so it is the widest of the sources'.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from drol_stats._assessment.conformal import (
    Errors,
    Width,
    convolved_width,
    count_dispersion,
    count_scale,
    width,
)
from drol_stats._assessment.held_out import HeldOutSource
from drol_stats._assessment.known_mean import at_known_mean
from drol_stats._assessment.overlap import in_words
from drol_stats._assessment.reweighted import Reweighted
from drol_stats._crossfit.estimate import Estimate
from drol_stats._errors import Finding, each_source
from drol_stats._families import POISSON
from drol_stats._inputs.exposure import in_counts
from drol_stats._numbers import figure
from drol_stats._results.checks import duplicates
from drol_stats._results.checks.outcome import is_binary
from drol_stats._sampling import stacked_sampling
from drol_stats._types import Array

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
    has_target: bool,
) -> HalfWidth:
    """Without a target, the intervals are for new rows of the sources, with no reweighting."""
    errors = []
    for s, source in enumerate(reweighted.sources):
        sampling = [source.x.sampling] * len(source.errors)
        if has_target:
            sampling = [ratio.sampling for ratio in reweighted.ratios[s]]
        own = Errors(source.errors, in_sample[source.name], sampling)
        errors.append(at_known_mean(own, source, estimate, is_binary(estimate)))
    dispersion, of_large_counts = None, []
    if estimate.family is POISSON:
        errors, dispersion = _scaled_counts(errors, reweighted.sources, in_sample)
        of_large_counts = list(map(partial(_of_large_counts, level), errors, reweighted.sources))
    widths = [width(own, level) for own in errors]
    half = max(*(found.half for found in widths), *of_large_counts, 0.0)
    findings = list(duplicates.check(reweighted.data))
    if np.isinf(half):
        return HalfWidth(half, _why_infinite(reweighted, widths, level) + findings)
    if has_target:
        if estimate.family.is_linear and not is_binary(estimate):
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
        remedy = (
            f"see fit.balance(): it differs most in {reweighted.overlaps[unlike[0]].most_shifted}"
        )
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
