"""Compare the candidates' scores with pooling's, and choose among them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from drol_stats._seeds import MULTIPLIERS
from drol_stats._selection.bound import lower_bounds
from drol_stats._selection.scores import Scores, with_unseen_clusters
from drol_stats._types import Array

_CLEAR, _LIKELY = 2.0, 1.5  # standard errors
_DRAWS = 2000
NEGLIGIBLE = 0.005  # a gain, as a share of pooling's mean squared error
_DECIMALS = 7  # of the mean squared error; candidates that differ by less keep their order


@dataclass(frozen=True, eq=False)
class Comparison:
    """The comparison of the candidates with pooling. Models are numbered as in the scores."""

    order: Array
    """The models' numbers, by descending score in the worst source."""
    winner: int
    advised: int
    pooling: int
    columns: dict[str, Array]
    negligible: float
    """A gain that is too small to matter, however certain."""
    clearly_loses: Array
    """Whether pooling beats each model in the worst source, by more than the noise."""


def compare(scores: Scores, is_pooled: Array, seed: int) -> Comparison:
    """Compare every model with the best pooled one, and choose the candidate to advise.

    A candidate is ahead of pooling in the worst source if its lower bound is positive, or its
    shrunken gain is over 1.5 standard errors. If none is, the advice is the first candidate whose
    mean score is within one standard error of the best. On a path, that is the least radius.
    """
    reward = scores.reward
    worst, mean, shrunken = reward.min(axis=1), reward.mean(axis=1), shrunken_worst(scores)
    order = _descending(scores, worst, mean)
    winner, pooling = _first(~is_pooled, order), _first(is_pooled, order)

    # A multiplier bootstrap: each cluster's influence is multiplied by a standard normal. The
    # worst source is found anew in each draw.
    cautious = with_unseen_clusters(scores)
    influence = cautious.influence
    rng = np.random.default_rng([seed, MULTIPLIERS])
    multipliers = rng.standard_normal((influence.shape[2], _DRAWS))
    drawn_worst = np.array(
        [(reward[c, :, None] + influence[c] @ multipliers).min(axis=0) for c in range(len(reward))]
    )

    lower = lower_bounds(cautious, is_pooled, multipliers)
    lower[pooling] = 0.0  # like its gain, which is measured from itself

    mean_influence = scores.influence.mean(axis=1)
    columns = {
        "worst": worst,
        "mean": mean,
        "worst_gain": worst - worst[pooling],
        "worst_se": (drawn_worst - drawn_worst[pooling]).std(axis=1),
        "worst_lower": lower,
        "mean_gain": mean - mean[pooling],
        "mean_se": np.linalg.norm(mean_influence - mean_influence[pooling], axis=1),
        "shrunken_gain": shrunken - shrunken[is_pooled].max(),
    }

    negligible = NEGLIGIBLE * scores.error[pooling].mean()
    is_proven = (columns["worst_lower"] > 0) & (columns["worst_gain"] > negligible)
    margin = _in_student_t(_LIKELY, scores, pooling) * columns["worst_se"]
    is_likely = columns["shrunken_gain"] > np.maximum(margin, negligible)
    is_ahead = is_proven | is_likely
    if is_ahead.any():
        advised = _first(is_ahead, _descending(scores, shrunken, mean))
    else:
        best = _first(~is_pooled, _descending(scores, mean, worst))
        errors = np.linalg.norm(mean_influence - mean_influence[best], axis=1)
        advised = int(np.argmax(~is_pooled & (mean >= mean[best] - errors.clip(negligible))))
    noise = _in_student_t(_CLEAR, scores, pooling) * columns["worst_se"]
    clearly_loses = columns["worst_gain"] < -noise
    columns["ahead"] = is_ahead
    return Comparison(order, winner, advised, pooling, columns, negligible, clearly_loses)


def _in_student_t(z: float, scores: Scores, pooling: int) -> Array:
    """Return, for each model, the quantile of Student's t at the probability Φ(z).

    It is well over z if the model's or pooling's worst source has few effective clusters.
    """
    clusters = scores.effective_clusters[scores.reward.argmin(axis=1)]
    degrees_of_freedom = np.maximum(np.minimum(clusters, clusters[pooling]) - 1, 1)
    return special.stdtrit(degrees_of_freedom, special.ndtr(z))


def shrunken_worst(scores: Scores) -> Array:
    """Each candidate's lowest score, once its L scores are shrunk towards their mean.

    The lowest of many noisy scores favours the model whose scores vary least, which is a constant.
    James and Stein's factor, 1 − v (L − 3) / Σ (s_l − s̄)², takes out the spread that is noise.
    Noise that all sources share, through their clusters, spreads nothing, so v leaves it out.
    """
    count = scores.reward.shape[1]
    mean = scores.reward.mean(axis=1)
    if count <= 3:
        return scores.reward.min(axis=1)
    deviations = scores.reward - mean[:, None]
    spread = (deviations**2).sum(axis=1)
    variance = np.array([own.var(axis=0, ddof=1).sum() for own in scores.influence])
    noise_share = variance * (count - 3) / np.where(spread > 0, spread, np.inf)
    return mean + np.maximum(1 - noise_share, 0) * deviations.min(axis=1)


def _first(is_eligible: Array, order: Array) -> int:
    return int(order[is_eligible[order]][0])


def _descending(scores: Scores, first: Array, second: Array) -> Array:
    """Order the models by descending `first`. Ties within the solver's tolerance go by `second`."""
    keys = np.array([second, first]) / (scores.error.mean() or 1.0)
    return np.lexsort(-np.round(keys, _DECIMALS))
