"""Paired differences from pooling, with standard errors and a bound that allows for selection."""

import numpy as np
from scipy import special

from drol_stats._seeds import MULTIPLIERS
from drol_stats._selection.scores import Scores
from drol_stats._types import Array

LEVEL = 0.95
_DRAWS = 2000
_NEAR_WORST = 3.0  # in standard errors


def gains_over_pooling(scores: Scores, pooling: int, seed: int) -> dict[str, Array]:
    """The table's columns of numbers. `pooling` is the row that the gains are measured from."""
    reward, influence = scores.reward, scores.influence
    # A multiplier bootstrap: each unit's influence is multiplied by a standard normal.
    rng = np.random.default_rng([seed, MULTIPLIERS])
    multipliers = rng.standard_normal((influence.shape[2], _DRAWS))
    # The worst source is found anew in each draw.
    drawn_worst = np.array(
        [(reward[c, :, None] + influence[c] @ multipliers).min(axis=0) for c in range(len(reward))]
    )
    worst = reward.min(axis=1)
    mean = reward.mean(axis=1)
    return {
        "worst": worst,
        "mean": mean,
        "worst_gain": worst - worst[pooling],
        "worst_se": (drawn_worst - drawn_worst[pooling]).std(axis=1),
        "worst_lower": _lower_bounds(scores, pooling, multipliers),
        "mean_gain": mean - mean[pooling],
        "mean_se": np.linalg.norm((influence - influence[pooling]).mean(axis=1), axis=1),
    }


def _lower_bounds(scores: Scores, pooling: int, multipliers: Array) -> Array:
    """Bounds on all candidates' gains in the worst source, which hold together.

    For candidate c and pooling p, the gain is min_l s_cl − min_k s_pk = max_k min_l (s_cl − s_pk).
    The minimum of noisy scores is biased, so each difference d is bounded by itself, which gives
    max_k min_l (d_clk − z · se_clk). That is too high only if, for some c and k, the bound fails at
    the one l that attains the true minimum. So z need allow only for the many c and k: it is the
    bootstrap quantile of the largest standardised error over those. That l is unknown, so the one
    that binds in the sample stands in, which makes the bound approximate. Any set of k gives a
    valid bound; keeping to those near pooling's worst lowers z.
    """
    near = _near_worst(scores, pooling)
    near_influence = scores.influence[pooling, near]
    differences = scores.reward[:, :, None] - scores.reward[pooling, near]
    se = np.empty(differences.shape)  # by c, l and k
    for c, source in np.ndindex(scores.reward.shape):
        se[c, source] = np.linalg.norm(scores.influence[c, source] - near_influence, axis=1)

    single = special.ndtri(LEVEL)
    binding = np.argmin(differences - single * se, axis=1)  # l, by c and k
    largest = np.zeros(_DRAWS)
    for c in np.delete(np.arange(len(binding)), pooling):
        errors = (scores.influence[c, binding[c]] - near_influence) @ multipliers
        scale = se[c, binding[c], np.arange(len(near))]
        standardised = errors / np.where(scale > 0, scale, np.inf)[:, None]
        largest = np.maximum(largest, standardised.max(axis=0))
    z = max(np.quantile(largest, LEVEL), single)

    # With few clusters the standard errors are noisy themselves, so use Student's t.
    units = np.count_nonzero(scores.influence.any(axis=0), axis=1)
    freedom = np.maximum(np.minimum.outer(units, units[near]) - 1, 1)
    t = special.stdtrit(freedom, special.ndtr(z))
    lower = (differences - t * se).min(axis=1).max(axis=1)
    lower[pooling] = 0.0
    return lower


def _near_worst(scores: Scores, pooling: int) -> Array:
    """The sources that may be pooling's worst."""
    reward, influence = scores.reward[pooling], scores.influence[pooling]
    se = np.linalg.norm(influence - influence[reward.argmin()], axis=1)
    return np.flatnonzero(reward - reward.min() <= _NEAR_WORST * se)
