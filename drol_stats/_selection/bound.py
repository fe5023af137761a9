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

import numpy as np
from scipy import special

from drol_stats._inference.intervals import Inference
from drol_stats._selection.scores import Scores
from drol_stats._types import Array

LEVEL = 0.95
_SINGLE = special.ndtri(LEVEL)
_NEAR_WORST = 2.0  # in standard errors
# Paired differences are precise, so a larger z costs them little, and it leaves more of the 5% to
# the others.
_PAIRED_EXCESS = 0.5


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
    bindings = [(own.centres - _SINGLE * own.errors)[0].max(axis=1).argmin() for own in differences]
    own_noise = scores.influence[np.arange(len(bindings)), bindings] @ multipliers
    largest = np.zeros(multipliers.shape[1])
    for c, (own, binding) in enumerate(zip(differences, bindings, strict=True)):
        if c == pooling:
            continue
        errors = own_noise[c] - pooling_noise[against[binding]]
        scale = np.where(own.errors[0, binding] > 0, own.errors[0, binding], np.inf)
        standardised = errors / scale[:, None] - excess[binding, :, None]
        largest = np.maximum(largest, standardised.max(axis=0))
    z = max(np.quantile(largest, LEVEL), _SINGLE)

    lower = np.array([own.lower(special.ndtr(z + excess)).max(axis=1).min() for own in differences])
    lower[pooling] = 0.0
    return lower


def _compared_sources(scores: Scores, pooling: int) -> Array:
    """Return a row of sources k for each l: l itself, then those that may be pooling's worst."""
    reward, influence = scores.reward[pooling], scores.influence[pooling]
    se = np.linalg.norm(influence - influence[reward.argmin()], axis=1)
    near = np.flatnonzero(reward - reward.min() <= _NEAR_WORST * se)
    return np.array([[source, *near] for source in range(len(reward))])


def _differences(scores: Scores, candidate: int, pooling: int, against: Array) -> Inference:
    """Return the candidate's score in each source l, less pooling's in each k of that row."""
    own, pooled = scores.influence[candidate], scores.influence[pooling]
    size = scores.reward[candidate, :, None] - scores.reward[pooling, against]
    # ‖a − b‖² by inner products is fast, but loses all its digits for a pair that is nearly equal.
    variance = np.add.outer((own**2).sum(axis=1), (pooled**2).sum(axis=1)) - 2 * own @ pooled.T
    np.fill_diagonal(variance, ((own - pooled) ** 2).sum(axis=1))
    errors = np.sqrt(np.take_along_axis(variance, against, axis=1).clip(0))
    clusters = scores.effective_clusters
    freedom = np.maximum(np.minimum(clusters[:, None], clusters[against]) - 1, 1)
    return Inference(size[None], errors[None], freedom[None], own.T)
