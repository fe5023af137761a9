"""The fitted model's reward in each source, under the target's covariates.

With û = f̂ − h for the robust model, that reward is R_l = E_Q[2 û u_l − û²]. Writing u_l as û_l less
the error of the source's own model gives the estimate

    R̂_l = mean_Q(2 û û_l − û²) − 2 mean_l(w · û · (f̂_l − y)).

Given the fold models and the true ratio w it is unbiased, whatever the learner. But that is the
reward of the fold models, and the final ones can be worse. See `gains_of_refitting`. Under
`demean`, the moved f̃_l and ỹ take the places of f̂_l and y.
"""

from typing import NamedTuple

import numpy as np

from drol_stats._assessment.held_out import HeldOutSource
from drol_stats._assessment.reweighted import Reweighted
from drol_stats._crossfit.residuals import Residuals
from drol_stats._inference.intervals import Inference
from drol_stats._sampling import Sampling
from drol_stats._types import Array
from drol_stats._weights.program import minimise
from drol_stats._weights.region import Region

_ADDED_ROWS = 3  # about z², for a one-sided 95%
_NO_WEIGHT = 1e-7  # the solver's tolerance


class Reward(NamedTuple):
    estimate: float
    standard_error: float
    lower: float
    """It is −∞ if the source cannot represent the target."""


def reward(
    reweighted: Reweighted, s: int, is_binary: bool, level: float, in_sample: Array | None = None
) -> Reward:
    """Estimate the reward R_l in source s, with its lower confidence bound.

    With the final model's residuals `in_sample`, the reward is that model's.
    """
    source, target, nuisance = reweighted.sources[s], reweighted.target, reweighted.nuisance
    corrections, by_split = [], []
    for split, ratio in enumerate(reweighted.ratios[s]):
        sampling, residuals = ratio.sampling, source.residuals[split]
        correction = correction_terms(source, split, sampling)
        if in_sample is not None:
            of_folds = residuals.moved(sampling) + source.disagreement[split]
            of_final = of_folds + in_sample - source.errors[split]
            correction += gains_of_refitting(
                of_folds, of_final, sampling, bool(nuisance.common_mean)
            )
        u, fall, variance = residuals.centred(sampling, source.u[split]), 0.0, 0.0
        if is_binary:
            fall, variance = _for_rare_events(sampling, u * residuals.stretch, source.y)
        if nuisance.has_moved_slopes and nuisance.family.has_event:
            variance += _unseen_variance(sampling, u, residuals)
        corrections.append(correction[:, None])
        by_split.append((sampling.mean(correction), fall, variance))
    corrected, fall, variance = np.mean(by_split, axis=0)
    shortfall, of_mean = reweighted.for_common_mean(s, 2 * target.deviations[:, None])
    estimate = target.sampling.mean(target.rewards[:, [s]]) + corrected + shortfall
    own, common = reweighted.influence(s, target.rewards[:, [s]], corrections)
    influence = reweighted.clusters.placed(s, own) + common + of_mean
    freedom = min(reweighted.degrees_of_freedom(s), target.sampling.effective_count - 1)
    freedom *= reweighted.overlaps[s].is_usable
    variance += np.sum(influence**2)
    found = Inference.of(estimate - max(fall, 0), variance, np.array([freedom]), influence)
    return Reward(estimate.item(), float(np.sqrt(variance)), found.lower(level).item())


def correction_terms(source: HeldOutSource, split: int, sampling: Sampling) -> Array:
    """Return 2 û (y − f̂_l) for each row. Its weighted mean corrects the plug-in reward."""
    residuals = source.residuals[split]
    return 2 * residuals.centred(sampling, source.u[split]) * residuals.moved(sampling)


def gains_of_refitting(
    out_of_fold: Array, in_sample: Array, sampling: Sampling, demean: bool
) -> Array:
    """Return the squared error that the final model saves over the fold models, in each row.

    Their mean is too high if the source has weight, since its rows trained the final model. So it
    can show only that the final model is worse. That happens in a source that opposes the others,
    whose models are less shrunken on all their rows than on a part.
    """
    if demean:
        out_of_fold, in_sample = sampling.centred(out_of_fold), sampling.centred(in_sample)
    return out_of_fold**2 - in_sample**2


def _for_rare_events(sampling: Sampling, u: Array, y: Array) -> tuple[float, float]:
    """Return the fall in R̂, and its added variance, if a few outcomes were coin tosses.

    With few events the sample variance misses those that did not happen. Agresti and Coull (1998)
    mend that for a proportion by adding rows of each outcome. A row enters R̂ as 2 û y.
    """
    tossed = _ADDED_ROWS / (sampling.effective_count + _ADDED_ROWS)
    fall = tossed * sampling.mean(2 * u * (y - 0.5))
    return fall, tossed / 2 * np.sum((sampling.shares * 2 * u) ** 2)


def _unseen_variance(sampling: Sampling, u: Array, residuals: Residuals) -> float:
    """Return how far the sample variance of R̂ falls short of that under the source's own model.

    `demean` stretches a residual most where the outcome is nearly certain, so a few surprises
    decide the variance. A sample without them has a high R̂ and a low sample variance at once.
    """
    expected = residuals.variance * residuals.stretch  # the variance of r, V(f̃)² / V(f̂)
    return max(
        float((sampling.shares * 2 * u) ** 2 @ (expected - residuals.moved(sampling) ** 2)), 0.0
    )


def worst_over(region: Region, rewards: Array) -> float:
    """Return the minimum of Σ v_l · rewards_l over v in the region. A reward may be −∞."""
    if region.is_simplex:
        return float(rewards.min())
    flat, is_unbounded = np.zeros((len(rewards), len(rewards))), np.isinf(rewards)
    if is_unbounded.any():
        most = minimise(flat, -1.0 * is_unbounded, region).point
        if most @ is_unbounded > _NO_WEIGHT:
            return -np.inf
    finite = np.where(is_unbounded, 0.0, rewards)
    return float(minimise(flat, finite, region).point @ finite)
