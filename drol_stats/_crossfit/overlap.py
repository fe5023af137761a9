"""How well can target rows be told from held-out source rows? The AUC, with its standard error.

Shrinking a ratio towards 1 hides poor overlap from the effective sample size, but leaves the order
of the rows alone. Two scores are ranked. One is the fitted ratio. The other is the direction
between the column means, which sees a shift spread over more columns than a sparse ratio keeps.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from drol_stats._inputs.sources import Covariates
from drol_stats._learners.ratio import Scores
from drol_stats._rows import Rows
from drol_stats._types import Array

AUC_LIMIT = 0.86  # Φ(d/√2) for the Gaussian shift d that leaves an effective sample size of 10%
NEAR_LIMIT = 0.8  # above this, an AUC on rows that trained the ratio is measured again
_MOST_ROWS = 1000  # of the target that are scored
_PARTS = 5
_RUNS = 25
_LEAST_ERROR = 0.2  # over the number of units: one or two that rank perfectly prove nothing


class Auc(NamedTuple):
    value: float = math.nan
    error: float = math.nan

    @property
    def least(self) -> float:
        """The value less two standard errors; 0 if there is none."""
        return 0.0 if math.isnan(self.value) else self.value - 2 * self.error

    @property
    def poor(self) -> bool:
        return self.least > AUC_LIMIT


@dataclass(frozen=True, eq=False)
class TargetParts:
    """The target cut into parts to hold out, and the sample of its rows that is scored."""

    x: Covariates
    labels: Array
    means: Array
    """The column means outside each part."""
    sample: Array

    @classmethod
    def of(cls, x: Covariates, labels: Array | None, seed: int) -> "TargetParts":
        rows, cluster = x.rows, x.cluster
        if labels is None:
            # Without clusters, runs of rows are held out whole, since neighbours are often alike.
            runs = np.arange(len(rows)) * _RUNS // len(rows)
            labels = deal(runs if cluster is None else cluster, seed)
        outside = (labels != np.arange(labels.max() + 1)[:, None]).astype(float)
        outside *= _weights(x)
        means = rows.cross(outside) / np.maximum(outside.sum(axis=1, keepdims=True), 1e-300)
        return cls(x, labels, means, _sample(np.arange(len(rows)), seed))

    def without(self, start: int, stop: int, seed: int) -> "TargetParts":
        """Score none of these rows: in a pooled target, they are the source itself."""
        return replace(self, sample=_sample(np.r_[:start, stop : len(self.x)], seed))

    def scored(self, fold: int) -> Array:
        """The positions in the sample of the rows that go with this fold of a source."""
        return np.flatnonzero(self.labels[self.sample] == fold % len(self.means))


def deal(units: Array, seed: int) -> Array:
    """Labels that cut rows into a few parts of whole units."""
    codes = pd.factorize(units)[0]
    return (np.random.default_rng(seed).permutation(codes.max() + 1) % _PARTS)[codes]


def held_out_labels(x: Covariates, split: Array, seed: int) -> Array:
    """The source's folds; or, for a fit without sample splitting, some made for the purpose."""
    if split.max() > 0:
        return split
    return deal(np.arange(len(split)) if x.cluster is None else x.cluster, seed)


def direction_scores(source: Rows, labels: Array, target: TargetParts) -> Iterator[Scores]:
    """For each fold, scores along the standardised difference of the means of the other rows."""
    directions = np.zeros((source.width, labels.max() + 1))
    # One scale for all folds, from all rows, so that it favours no fold's rows over the target's.
    variance = source.moments.scale**2 + target.x.rows.moments.scale**2
    gap = target.x.rows.moments.mean - source.moments.mean
    size = np.abs(source.moments.mean)
    variance = np.where((variance == 0) & (np.abs(gap) > 1e-9 * size), gap**2 / 100, variance)
    for a, training in enumerate(source.training_sets(labels)):
        difference = target.means[a % len(target.means)] - training.moments.mean
        np.divide(difference, variance, out=directions[:, a], where=variance > 0)
    own, others = source.times(directions), target.x.rows.subset(target.sample).times(directions)
    for a in range(directions.shape[1]):
        yield Scores(own[labels == a, a], others[target.scored(a), a])


def area(
    scores: Sequence[Scores | None], labels: Array, source: Covariates, target: TargetParts
) -> Auc:
    """The AUC within folds, whose scores come from different models, and DeLong's error."""
    own = np.full(len(labels), np.nan)
    others, times = np.zeros(len(target.sample)), np.zeros(len(target.sample))
    weights, theirs = _weights(source), _weights(target.x)[target.sample]
    for a, pair in enumerate(scores):
        if pair is not None and len(pair.source) and len(pair.target):
            own[labels == a] = 1 - _share_below(pair.source, pair.target, theirs[target.scored(a)])
            others[target.scored(a)] += _share_below(pair.target, pair.source, weights[labels == a])
            times[target.scored(a)] += 1
    if not times.any():
        return Auc()
    others = np.divide(others, times, out=np.full(len(times), np.nan), where=times > 0)
    sampled = None if target.x.cluster is None else target.x.cluster[target.sample]
    value, variance = _mean_and_variance(own, source.cluster, weights)
    return Auc(value, math.sqrt(variance + _mean_and_variance(others, sampled, theirs)[1]))


def _sample(positions: Array, seed: int) -> Array:
    if len(positions) <= _MOST_ROWS:
        return positions
    return np.sort(np.random.default_rng(seed).choice(positions, _MOST_ROWS, replace=False))


def _weights(x: Covariates) -> Array:
    return np.ones(len(x)) if x.rows.weights is None else x.rows.weights


def _share_below(values: Array, others: Array, weights: Array) -> Array:
    """For each value, the share of the others' weight below it. A tie counts half."""
    order = np.argsort(others)
    ordered, totals = others[order], np.append(0, np.cumsum(weights[order]))
    left, right = (totals[np.searchsorted(ordered, values, side)] for side in ("left", "right"))
    return (left + right) / (2 * totals[-1])


def _mean_and_variance(values: Array, cluster: Array | None, weights: Array) -> tuple[float, float]:
    known = ~np.isnan(values)
    shares = weights[known] / weights[known].sum()
    mean = float(np.clip(shares @ values[known], 0, 1))
    sums = shares * (values[known] - mean)
    if cluster is not None:
        sums = np.bincount(pd.factorize(cluster[known])[0], sums)
    units = len(sums)
    return mean, max(float(sums @ sums * units / max(units - 1, 1)), (_LEAST_ERROR / units) ** 2)
