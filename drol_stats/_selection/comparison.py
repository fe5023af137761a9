"""Compare the candidates' scores with pooling's, and choose among them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from drol_stats._inference.influence import Inference
from drol_stats._seeds import MULTIPLIERS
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
    winner = _first(~is_pooled, order)

    # A multiplier bootstrap: each cluster's influence is multiplied by a standard normal. The
    # worst source is found anew in each draw.
    cautious = with_unseen_clusters(scores)
    influence = cautious.influence
    rng = np.random.default_rng([seed, MULTIPLIERS])
    multipliers = rng.standard_normal((influence.shape[2], _DRAWS))
    drawn_worst = np.array(
        [(reward[c, :, None] + influence[c] @ multipliers).min(axis=0) for c in range(len(reward))]
    )

    pooling = _best_baseline(scores, is_pooled, drawn_worst)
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


def _best_baseline(scores: Scores, is_pooled: Array, drawn_worst: Array) -> int:
    """Return the baseline with the best mean score, unless others are ahead in the worst source.

    A model that is shrunk too much often has the highest of many noisy minima. So a baseline must
    be ahead by as much as a radius must.
    """
    mean, shrunken = scores.reward.mean(axis=1), shrunken_worst(scores)
    best = _first(is_pooled, _descending(scores, mean, shrunken))
    margin = _in_student_t(_LIKELY, scores, best) * (drawn_worst - drawn_worst[best]).std(axis=1)
    is_ahead = shrunken - shrunken[best] > margin.clip(NEGLIGIBLE * scores.error[best].mean())
    is_ahead &= is_pooled
    return _first(is_ahead, _descending(scores, shrunken, mean)) if is_ahead.any() else best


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


# Simultaneous lower confidence bounds on the candidates' gains in the worst source.
#
# For candidate c and pooling p, the gain is min_l s_cl − min_k s_pk = min_l max_k (s_cl − s_pk).
# The minimum of noisy scores is biased, so each difference d is bounded by itself, which gives
# min_l max_k (d_clk − z · se_clk). Any set of k gives a valid bound. We keep k = l, whose
# difference is paired and precise, and the sources that may be pooling's worst.
#
# The bound is too high only if, for some c and k, it fails at the one l that attains the true
# minimum. So z need allow only for the many c and k. That l is unknown, and the one that binds in
# the sample stands in, which makes the bound approximate.
#
# Nor is it known which baseline is truly the best. The gain over the best is the least of the gains
# over each, so the least of their bounds holds for it, with no larger z.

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
    largest, rounding = np.zeros(multipliers.shape[1]), 1e-9 * scores.error.mean()
    for c, (own, binding) in enumerate(zip(differences, bindings, strict=True)):
        if c == pooling:
            continue
        errors = own_noise[c] - pooling_noise[against[binding]]
        scale = np.where(own.errors[0, binding] > rounding, own.errors[0, binding], np.inf)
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
