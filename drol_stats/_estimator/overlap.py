"""Measure how well each source overlaps the target. The estimate does not depend on it.

Shrinking a ratio towards 1 hides poor overlap from the effective sample size, but leaves the order
of the rows alone. So two scores are ranked. One is the fitted ratio. The other is the direction
between the column means, which sees a shift spread over more columns than a sparse ratio keeps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drol_stats._data.folds import Plan
from drol_stats._data.sources import Covariates, Source, stacked
from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.pieces import SourceCorrection, SourceFit, amended, effective_rows
from drol_stats._estimator.ratios import (
    CrossFittedRatio,
    Reweighting,
    cross_fit_ratios,
    fit_or_none,
    ratio_jobs,
)
from drol_stats._estimator.settings import Settings
from drol_stats._ratios.option import HeldOutRatio, Ratio, forgiving
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._seeds import OVERLAP, task_seed
from drol_stats._types import Array

# How well can target rows be told from held-out source rows? The AUC, with its standard error.

AUC_LIMIT = 0.86  # Φ(d/√2) for the Gaussian shift d that leaves an effective sample size of 10%
SHARES = (0, 0.05, 0.25, 0.5, 0.75, 0.95, 1)  # the quantiles that sum up a spread
_MOST_ROWS = 1000  # of the target that are ranked
_PARTS = 5
_LARGEST_SCORE = 1e12  # a user's ratio can be 0, whose logarithm is infinite
_RUNS = 25
_LEAST_ERROR = 0.2  # se ≥ this / clusters: one or two that rank perfectly prove nothing


class Ranking(NamedTuple):
    """A score that rises with w, on source rows and on target rows."""

    source: Array
    target: Array


class Auc(NamedTuple):
    value: float = math.nan
    error: float = math.nan
    scores: Array | None = None
    """Quantiles of the standardised score, of shape (2, 7): the source's, then the target's."""

    @classmethod
    def of(cls, correction: SourceCorrection) -> "Auc":
        return cls(correction.auc, correction.auc_error, correction.scores)

    @property
    def least(self) -> float:
        """The AUC minus two standard errors, or 0 if no AUC was measured."""
        return 0.0 if math.isnan(self.value) else self.value - 2 * self.error

    @property
    def poor(self) -> bool:
        return self.least > AUC_LIMIT

    @property
    def good(self) -> bool:
        """Whether the AUC is two standard errors below the limit.

        Near the limit, overlap is neither good nor poor.
        """
        return self.value + 2 * self.error < AUC_LIMIT


@dataclass(frozen=True, eq=False)
class TargetParts:
    """The target cut into parts to hold out, and the sample of its rows that is ranked."""

    x: Covariates
    labels: Array
    means: Array
    """The column means of the rows outside each part, of shape (parts, p)."""
    sample: Array

    @classmethod
    def of(cls, x: Covariates, labels: Array | None, seed: int) -> "TargetParts":
        if labels is None:
            # Without clusters, runs of rows are held out whole, since neighbours are often alike.
            runs = Sampling(len(x), cluster=np.arange(len(x)) * _RUNS // len(x))
            labels = dealt(x.sampling if x.sampling.is_clustered else runs, seed)
        sums, totals = x.rows.sums(labels), np.bincount(labels, x.sampling.weights_or_ones)
        means = (sums.sum(axis=0) - sums) / np.maximum(totals.sum() - totals, 1e-300)[:, None]
        return cls(x, labels, means, _sample(np.arange(len(x)), seed))

    @property
    def count(self) -> int:
        return len(self.means)

    @cached_property
    def sample_rows(self) -> Rows:
        """A copy of the sample's rows, which every source reads."""
        return Rows((rows := self.x.rows.subset(self.sample)).of(rows.matrix))

    def without(self, start: int, stop: int, seed: int) -> "TargetParts":
        """Return a copy that ranks none of the rows from `start` to `stop`.

        In a pooled target, those rows are the source itself.
        """
        return replace(self, sample=_sample(np.r_[:start, stop : len(self.x)], seed))

    def ranked(self, fold: int) -> Array:
        """The positions in the sample of the rows that go with this fold of a source."""
        return np.flatnonzero(self.labels[self.sample] == fold % self.count)


def _direction_rankings(source: Rows, labels: Array, target: TargetParts) -> list[Ranking]:
    """Score each fold's rows along the direction from the source's means to the target's.

    The direction is (x̄_target − x̄_source) / variance, by column, from the rows outside the fold.
    """
    # One scale for all folds, from all rows, so that it favours no fold's rows over the target's.
    variance = source.moments.scale**2 + target.x.rows.moments.scale**2
    # A column that is one constant here and another there counts as ten standard deviations.
    gap = target.x.rows.moments.mean - source.moments.mean
    differs = np.abs(gap) > 1e-9 * np.abs(source.moments.mean)
    variance = np.where((variance == 0) & differs, gap**2 / 100, variance)
    trainings = source.training_sets(labels)
    directions = np.zeros((len(trainings), source.width))
    for a, training in enumerate(trainings):
        difference = target.means[a % target.count] - training.moments.mean
        np.divide(difference, variance, out=directions[a], where=variance > 0)
    return [
        Ranking(
            source.subset(np.flatnonzero(labels == a)).times(direction),
            target.sample_rows.subset(target.ranked(a)).times(direction),
        )
        for a, direction in enumerate(directions)
    ]


def area(
    rankings: Sequence[Ranking | None], labels: Array, source: Sampling, target: TargetParts
) -> Auc:
    """Estimate the AUC by ranking within folds, because each fold's scores have their own model.

    A row's placement is the share of the other side that it is rightly ranked against. The AUC is
    either side's mean placement, and its variance is the sum of those two means' variances (DeLong,
    DeLong and Clarke-Pearson 1988).
    """
    sample = target.x.sampling.subset(target.sample)
    source_placements = np.full(source.n_rows, np.nan)
    target_totals, times_ranked = np.zeros((2, sample.n_rows))
    scores = []
    for a, ranking in enumerate(rankings):
        if ranking is None or not len(ranking.source) or not len(ranking.target):
            continue
        held_out, ranked = labels == a, target.ranked(a)
        weights = source.weights_or_ones[held_out], sample.weights_or_ones[ranked]
        targets_below, sources_below = _shares_below(ranking, *weights)
        source_placements[held_out] = 1 - targets_below
        target_totals[ranked] += sources_below
        times_ranked[ranked] += 1
        scores.append(_standardised(ranking))
    if not times_ranked.any():
        return Auc()
    (placed,) = np.nonzero(~np.isnan(source_placements))
    value, source_variance = _mean_and_variance(source_placements[placed], source.subset(placed))
    (placed,) = np.nonzero(times_ranked)
    target_placements = target_totals[placed] / times_ranked[placed]
    _, target_variance = _mean_and_variance(target_placements, sample.subset(placed))
    sides = (np.sort(np.concatenate(side)) for side in zip(*scores, strict=True))
    quantiles = [np.interp(SHARES, np.linspace(0, 1, len(side)), side) for side in sides]
    return Auc(value, math.sqrt(source_variance + target_variance), np.array(quantiles))


def _standardised(ranking: Ranking) -> list[Array]:
    """Standardise the source's and the target's scores, so that folds can be compared.

    The two samples count equally in the mean and the standard deviation.
    """
    sides = [side.clip(-_LARGEST_SCORE, _LARGEST_SCORE) for side in ranking]
    centre = sum(side.sum() / len(side) for side in sides) / 2
    scale = math.sqrt(sum((side - centre) @ (side - centre) / len(side) for side in sides) / 2)
    return [(side - centre) / (scale or 1.0) for side in sides]


def dealt(sampling: Sampling, seed: int) -> Array:
    """Return labels that split the rows at random into a few parts, keeping clusters whole."""
    return (np.random.default_rng(seed).permutation(sampling.count) % _PARTS)[sampling.codes]


def _sample(positions: Array, seed: int) -> Array:
    if len(positions) <= _MOST_ROWS:
        return positions
    return np.sort(np.random.default_rng(seed).choice(positions, _MOST_ROWS, replace=False))


def _shares_below(ranking: Ranking, of_source: Array, of_target: Array) -> tuple[Array, Array]:
    """Return the weighted share of the other side that lies below each row. A tie counts half."""
    distinct, ranks = np.unique(np.concatenate(ranking), return_inverse=True)
    sides, shares = (ranks[: len(of_source)], ranks[len(of_source) :]), []
    for own, other, weights in zip(sides, sides[::-1], (of_target, of_source), strict=True):
        tied = np.bincount(other, weights, len(distinct))
        shares.append((np.cumsum(tied) - tied / 2)[own] / weights.sum())
    return shares[0], shares[1]


def _mean_and_variance(placements: Array, sampling: Sampling) -> tuple[float, float]:
    variance = float(np.sum(sampling.influence(placements) ** 2))
    least = (_LEAST_ERROR / sampling.count) ** 2
    return float(np.clip(sampling.mean(placements), 0, 1)), max(variance, least)


LEAST_OVERLAP = 0.1  # effective sample size, as a share of the rows
_NEAR_LIMIT = 0.8  # above this, an AUC on rows that trained the ratio is measured again
_POOLED_ROWS = 2000  # about so many of the sources' rows are compared with the target


@dataclass(frozen=True, eq=False)
class _Comparison:
    """One source, and the target's rows that are ranked against it."""

    source: Source
    labels: Array
    """The fold labels of the source's first split, or random ones if the fit has no splitting."""
    target: TargetParts


def measure_overlap(
    reweighting: Reweighting, ratios: Sequence[CrossFittedRatio], settings: Settings
) -> list[Auc]:
    """Return each source's AUC against the target, which is NaN if no ratio was fitted."""
    if not any(ratio.first_split for ratio in ratios):
        return [Auc()] * len(ratios)
    comparisons = _comparisons(reweighting, task_seed(settings.seed, OVERLAP))
    found = []
    for comparison, plan, ratio, spec in zip(
        comparisons, reweighting.plans, ratios, reweighting.settled_ratios(settings), strict=True
    ):
        if ratio.first_split:
            by_ratio = _ratio_auc(comparison, plan.labels[0], ratio.first_split)
            is_held_out = reweighting.is_pooled and plan.holds_out
            found.append(_higher_auc(comparison, spec, by_ratio, is_held_out, settings))
        else:
            found.append(Auc())
    return found


def with_auc(correction: SourceCorrection, auc: Auc) -> SourceCorrection:
    return amended(correction, auc=auc.value, auc_error=auc.error, scores=auc.scores)


def has_uneven_ratios(fit: SourceFit, correction: SourceCorrection) -> bool:
    return correction.effective_rows < LEAST_OVERLAP * effective_rows(fit)


def has_poor_overlap(fit: SourceFit, correction: SourceCorrection) -> bool:
    return Auc.of(correction).poor or has_uneven_ratios(fit, correction)


def has_common_support(nuisance: NuisanceEstimates) -> bool:
    """Whether the target clearly overlaps one source, or their pooled rows. If unsure, False.

    Sources that differ from each other all overlap poorly with a target that mixes them. That is
    ordinary, and less grave than a target which lies outside them all.
    """
    pairs = zip(nuisance.fits, nuisance.corrections, strict=False)
    return nuisance.pooled_rows_overlap or any(
        Auc.of(correction).good and not has_uneven_ratios(fit, correction)
        for fit, correction in pairs
    )


def pooled_rows_overlap(
    reweighting: Reweighting, nuisance: NuisanceEstimates, settings: Settings
) -> bool:
    """Whether the sources' pooled rows clearly overlap the target. If unsure, return False.

    This is measured only if some source overlaps the target poorly and none overlaps it well.
    """
    if reweighting.is_pooled:
        return True
    pairs = list(zip(nuisance.fits, nuisance.corrections, strict=False))
    is_asked = any(has_poor_overlap(fit, part) for fit, part in pairs)
    # A user's own ratio may see a difference that ours would miss.
    is_ours = all(part.built_in_ratio for _, part in pairs)
    if not (is_asked and is_ours) or has_common_support(nuisance):
        return False
    pooled = _pooled_sample(reweighting, task_seed(settings.seed, OVERLAP))
    settings = replace(settings, ratio="auto", normalize_ratio=True, progress=False)
    (ratio,) = cross_fit_ratios(pooled, settings)
    (auc,) = measure_overlap(pooled, [ratio], settings)
    sampling = pooled.sources[0].x.sampling
    is_even = (
        sampling.reweighted(ratio.w[0]).effective_rows >= LEAST_OVERLAP * sampling.effective_rows
    )
    return auc.good and is_even


def _pooled_sample(reweighting: Reweighting, seed: int) -> Reweighting:
    """Draw a sample of all the sources' rows, and treat it as one source."""
    rng = np.random.default_rng(seed)
    share = _POOLED_ROWS / sum(len(source.y) for source in reweighting.sources)
    parts, labels = [], []
    for source, plan in zip(reweighting.sources, reweighting.plans, strict=True):
        count = int(np.ceil(share * len(source.y)))
        positions = np.sort(rng.permutation(len(source.y))[:count])
        parts.append(source.x.for_models().subset(positions))
        labels.append(plan.labels[0, positions])
    x = stacked(parts)
    _, fold = np.unique(np.concatenate(labels), return_inverse=True)
    pooled = Source("pooled", x, np.zeros(len(x)))
    return Reweighting([pooled], [Plan(fold[None])], reweighting.target)


def _comparisons(reweighting: Reweighting, seed: int) -> list[_Comparison]:
    assert reweighting.target is not None
    sources, target = reweighting.sources, reweighting.target.for_models()
    labels = [
        plan.labels[0] if plan.holds_out else dealt(source.x.sampling, seed)
        for source, plan in zip(sources, reweighting.plans, strict=True)
    ]
    if reweighting.is_pooled:
        whole = TargetParts.of(target, reweighting.pooled_labels(labels), seed)
        parts = [whole.without(place.start, place.stop, seed) for place in reweighting.places]
    else:
        parts = [TargetParts.of(target, None, seed)] * len(sources)
    return list(map(_Comparison, sources, labels, parts))


def _higher_auc(
    comparison: _Comparison, spec: Ratio, by_ratio: Auc, is_held_out: bool, settings: Settings
) -> Auc:
    """Return the AUC of the ratio or of the direction between the means, whichever is higher.

    They are compared by their lower bounds. A ratio's AUC is optimistic on the target rows that
    trained it. So if those rows were not held out, and the AUC could decide the warning, the ratio
    is fitted again without them.
    """
    source, labels, target = comparison.source, comparison.labels, comparison.target
    can_hold_out = labels.max() > 0 and target.count > 1
    by_direction = Auc()
    if can_hold_out:
        rankings = _direction_rankings(source.x.rows, labels, target)
        by_direction = area(rankings, labels, source.x.sampling, target)
    if by_ratio.value > _NEAR_LIMIT and not is_held_out:
        if by_direction.poor or not can_hold_out:
            return by_direction
        by_ratio = _held_out_auc(comparison, spec, settings)
    if np.isnan(by_direction.value) or by_ratio.least >= by_direction.least:
        return by_ratio
    return by_direction


def _held_out_auc(comparison: _Comparison, spec: Ratio, settings: Settings) -> Auc:
    target, plan = comparison.target, Plan(comparison.labels[None])
    outside = target.x.training_sets(target.labels)
    targets = {fold: outside[fold.number % target.count] for fold in plan.folds}
    seeds = {fold: task_seed(settings.seed, OVERLAP, fold.number) for fold in plan.folds}
    jobs = ratio_jobs(comparison.source, forgiving(spec), plan, targets, seeds)
    return _ratio_auc(comparison, comparison.labels, fit_or_none(jobs, settings.runner))


def _ratio_auc(
    comparison: _Comparison, labels: Array, by_fold: Sequence[HeldOutRatio | None]
) -> Auc:
    rankings = [_ranking(ratio, comparison.target, a) for a, ratio in enumerate(by_fold)]
    return area(rankings, labels, comparison.source.x.sampling, comparison.target)


def _ranking(ratio: HeldOutRatio | None, target: TargetParts, fold: int) -> Ranking | None:
    """Score a fold's source and target rows by its ratio, or return None if that fails.

    The estimate needs no ratio on target rows, so a user's model may overflow or fail there.
    """
    rows = target.sample_rows.subset(target.ranked(fold))
    if ratio is None or not len(rows):
        return None
    try:
        with np.errstate(all="ignore"):
            on_target = np.array(ratio.score(rows), dtype=float).reshape(len(rows))
    except Exception:
        return None
    return None if np.isnan(on_target).any() else Ranking(ratio.scores, on_target)
