"""Simultaneous lower confidence bounds on the candidates' gains in the worst source.

For candidate c and pooling p, the gain is min_l s_cl − min_k s_pk = min_l max_k (s_cl − s_pk).
The minimum of noisy scores is biased, so each difference d is bounded by itself, which gives
min_l max_k (d_clk − z · se_clk). Any set of k gives a valid bound. We keep k = l, whose difference
is paired and precise, and the sources that may be pooling's worst.

The bound is too high only if, for some c and k, it fails at the one l that attains the true
minimum. So z need allow only for the many c and k. That l is unknown, and the one that binds in
the sample stands in, which makes the bound approximate.

Nor is it known which baseline is truly the best. The gain over the best is the least of the gains
over each, so the least of their bounds holds for it, with no larger z.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from drol_stats._selection.scores import Scores
from drol_stats._types import Array

LEVEL = 0.95
_SINGLE = special.ndtri(LEVEL)
_NEAR_WORST = 2.0  # in standard errors
# Paired differences are precise, so a larger z costs them little, and it leaves more of the 5% to
# the others.
_PAIRED_EXCESS = 0.5


class _Differences(NamedTuple):
    """One candidate's score in each source l, less pooling's in the sources k of that row."""

    size: Array
    se: Array

    def lower(self, multiplier: Array | float) -> Array:
        """Return the lower bound max_k (d_lk − multiplier · se_lk) for each source l."""
        return (self.size - multiplier * self.se).max(axis=1)


def lower_bounds(scores: Scores, is_pooled: Array, multipliers: Array) -> Array:
    """Return each model's lower bound on its gain in the worst source, over the best baseline.

    `multipliers` are the bootstrap's standard normals, of shape (clusters, draws).
    """
    baselines = np.flatnonzero(is_pooled).tolist()
    return np.min([_bounds_against(scores, pooling, multipliers) for pooling in baselines], axis=0)


def _bounds_against(scores: Scores, pooling: int, multipliers: Array) -> Array:
    against = _compared_sources(scores, pooling)
    excess = _PAIRED_EXCESS * (against == against[:, :1])
    differences = [_differences(scores, c, pooling, against) for c in range(len(scores.reward))]

    pooling_noise = scores.influence[pooling] @ multipliers
    bindings = [own.lower(_SINGLE).argmin() for own in differences]
    own_noise = scores.influence[np.arange(len(bindings)), bindings] @ multipliers
    largest = np.zeros(multipliers.shape[1])
    for c, (own, binding) in enumerate(zip(differences, bindings, strict=True)):
        if c == pooling:
            continue
        errors = own_noise[c] - pooling_noise[against[binding]]
        scale = np.where(own.se[binding] > 0, own.se[binding], np.inf)
        standardised = errors / scale[:, None] - excess[binding, :, None]
        largest = np.maximum(largest, standardised.max(axis=0))
    z = max(np.quantile(largest, LEVEL), _SINGLE)

    # With few clusters, or a few rows that carry the weight, the standard errors are noisy
    # themselves, so use Student's t.
    clusters = scores.effective_clusters
    degrees_of_freedom = np.maximum(np.minimum(clusters[:, None], clusters[against]) - 1, 1)
    t = special.stdtrit(degrees_of_freedom, special.ndtr(z + excess))
    lower = np.array([own.lower(t).min() for own in differences])
    lower[pooling] = 0.0
    return lower


def _compared_sources(scores: Scores, pooling: int) -> Array:
    """Return a row of sources k for each l: l itself, then those that may be pooling's worst."""
    reward, influence = scores.reward[pooling], scores.influence[pooling]
    se = np.linalg.norm(influence - influence[reward.argmin()], axis=1)
    near = np.flatnonzero(reward - reward.min() <= _NEAR_WORST * se)
    return np.array([[source, *near] for source in range(len(reward))])


def _differences(scores: Scores, candidate: int, pooling: int, against: Array) -> _Differences:
    own, pooled = scores.influence[candidate], scores.influence[pooling]
    size = scores.reward[candidate, :, None] - scores.reward[pooling, against]
    # ‖a − b‖² by inner products is fast, but loses all its digits for a pair that is nearly equal.
    variance = np.add.outer((own**2).sum(axis=1), (pooled**2).sum(axis=1)) - 2 * own @ pooled.T
    np.fill_diagonal(variance, ((own - pooled) ** 2).sum(axis=1))
    se = np.sqrt(np.maximum(variance, 0))
    return _Differences(size, np.take_along_axis(se, against, axis=1))
