"""How well can target rows be told from held-out source rows? The AUC, with its standard error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from drol_stats._crossfit.source_correction import SourceCorrection
from drol_stats._inputs.sources import Covariates
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._types import Array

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
        is_outside = labels != np.arange(labels.max() + 1)[:, None]
        weights = is_outside * x.sampling.weights_or_ones
        means = x.rows.cross(weights) / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return cls(x, labels, means, _sample(np.arange(len(x)), seed))

    @property
    def count(self) -> int:
        return len(self.means)

    def without(self, start: int, stop: int, seed: int) -> "TargetParts":
        """Return a copy that ranks none of the rows from `start` to `stop`.

        In a pooled target, those rows are the source itself.
        """
        return replace(self, sample=_sample(np.r_[:start, stop : len(self.x)], seed))

    def ranked(self, fold: int) -> Array:
        """The positions in the sample of the rows that go with this fold of a source."""
        return np.flatnonzero(self.labels[self.sample] == fold % self.count)

    def ranked_rows(self, fold: int) -> Covariates:
        return self.x.subset(self.sample[self.ranked(fold)])


def direction_rankings(source: Rows, labels: Array, target: TargetParts) -> list[Ranking]:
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
    directions = np.zeros((source.width, len(trainings)))
    for a, training in enumerate(trainings):
        difference = target.means[a % target.count] - training.moments.mean
        np.divide(difference, variance, out=directions[:, a], where=variance > 0)
    on_source = source.times(directions)
    on_target = target.x.rows.subset(target.sample).times(directions)
    return [
        Ranking(on_source[labels == a, a], on_target[target.ranked(a), a])
        for a in range(len(trainings))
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
        below = _share_below(ranking.source, ranking.target, sample.weights_or_ones[ranked])
        source_placements[held_out] = 1 - below
        weights = source.weights_or_ones[held_out]
        target_totals[ranked] += _share_below(ranking.target, ranking.source, weights)
        times_ranked[ranked] += 1
        scores.append(_standardised(ranking))
    if not times_ranked.any():
        return Auc()
    (placed,) = np.nonzero(~np.isnan(source_placements))
    value, source_variance = _mean_and_variance(source_placements[placed], source.subset(placed))
    (placed,) = np.nonzero(times_ranked)
    target_placements = target_totals[placed] / times_ranked[placed]
    _, target_variance = _mean_and_variance(target_placements, sample.subset(placed))
    quantiles = [np.quantile(np.concatenate(side), SHARES) for side in zip(*scores, strict=True)]
    return Auc(value, math.sqrt(source_variance + target_variance), np.array(quantiles))


def _standardised(ranking: Ranking) -> list[Array]:
    """Standardise the source's and the target's scores, so that folds can be compared.

    The two samples count equally in the mean and the standard deviation.
    """
    sides = [side.clip(-_LARGEST_SCORE, _LARGEST_SCORE) for side in ranking]
    centre = np.mean([side.mean() for side in sides])
    scale = np.sqrt(np.mean([np.mean((side - centre) ** 2) for side in sides]))
    return [(side - centre) / (scale or 1.0) for side in sides]


def dealt(sampling: Sampling, seed: int) -> Array:
    """Return labels that split the rows at random into a few parts, keeping clusters whole."""
    return (np.random.default_rng(seed).permutation(sampling.count) % _PARTS)[sampling.codes]


def _sample(positions: Array, seed: int) -> Array:
    if len(positions) <= _MOST_ROWS:
        return positions
    return np.sort(np.random.default_rng(seed).choice(positions, _MOST_ROWS, replace=False))


def _share_below(values: Array, others: Array, weights: Array) -> Array:
    """Return, for each value, the weighted share of `others` below it. A tie counts half."""
    order = np.argsort(others)
    totals = np.append(0, np.cumsum(weights[order]))
    below = totals[np.searchsorted(others[order], values, "left")]
    at_or_below = totals[np.searchsorted(others[order], values, "right")]
    return (below + at_or_below) / (2 * totals[-1])


def _mean_and_variance(placements: Array, sampling: Sampling) -> tuple[float, float]:
    variance = float(np.sum(sampling.influence(placements) ** 2))
    least = (_LEAST_ERROR / sampling.count) ** 2
    return float(np.clip(sampling.mean(placements), 0, 1)), max(variance, least)
