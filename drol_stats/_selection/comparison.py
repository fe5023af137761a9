"""Paired differences from pooling, with standard errors and a bound that allows for selection."""

import numpy as np
from scipy import special

from drol_stats._selection.scores import Scores
from drol_stats._types import Array

LEVEL = 0.95
_DRAWS = 2000
_NEAR_WORST = 3.0  # in standard errors


def compare(scores: Scores, pooling: int, seed: int) -> dict[str, Array]:
    """The table's columns of numbers. `pooling` is the row that the gains are measured from."""
    reward, influence = scores.reward, scores.influence
    multipliers = np.random.default_rng([seed, 5]).standard_normal((influence.shape[2], _DRAWS))
    # A multiplier bootstrap over clusters, in which the worst source is found anew in each draw.
    drawn = np.array([(reward[c, :, None] + own @ multipliers).min(axis=0)
                      for c, own in enumerate(influence)])  # fmt: skip
    worst, mean = reward.min(axis=1), reward.mean(axis=1)
    return {
        "worst": worst,
        "mean": mean,
        "worst_gain": worst - worst[pooling],
        "worst_se": (drawn - drawn[pooling]).std(axis=1),
        "worst_lower": _lower_bounds(scores, pooling, multipliers),
        "mean_gain": mean - mean[pooling],
        "mean_se": np.linalg.norm((influence - influence[pooling]).mean(axis=1), axis=1),
    }


def _lower_bounds(scores: Scores, pooling: int, multipliers: Array) -> Array:
    """Bounds on all candidates' gains in the worst source, which hold together.

    The gain is max_k min_l (s_cl − s_pk), for candidate c and pooling p. The minimum of noisy
    scores is biased, so each difference is bounded by itself: max_k min_l (d_clk − z · se_clk).
    A minimum needs no allowance for multiplicity. z is the quantile of the largest standardised
    error over c and k, each at the l that binds. k runs over the sources that may be pooling's
    worst.
    """
    pooled, base = scores.reward[pooling], scores.influence[pooling]
    noise = np.linalg.norm(base - base[pooled.argmin()], axis=1)
    near = np.flatnonzero(pooled - pooled.min() <= _NEAR_WORST * noise)
    base, sources = base[near], np.arange(len(near))
    difference = scores.reward[:, :, None] - pooled[near]
    se = np.array([[np.linalg.norm(one - base, axis=1) for one in own] for own in scores.influence])
    single, largest = special.ndtri(LEVEL), np.zeros(multipliers.shape[1])
    for c, binding in enumerate(np.argmin(difference - single * se, axis=1)):
        if c != pooling:
            errors = (scores.influence[c, binding] - base) @ multipliers
            scale = se[c, binding, sources][:, None]
            largest = np.maximum(largest, (errors / np.where(scale > 0, scale, np.inf)).max(axis=0))
    z = max(np.quantile(largest, LEVEL), single)
    # With few clusters the standard errors are noisy themselves, so use Student's t.
    units = np.count_nonzero(scores.influence.any(axis=0), axis=1)
    t = special.stdtrit(np.maximum(np.minimum.outer(units, units[near]) - 1, 1), special.ndtr(z))
    lower = (difference - t * se).min(axis=1).max(axis=1)
    lower[pooling] = 0.0
    return lower
