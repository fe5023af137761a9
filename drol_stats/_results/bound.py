"""`assess`: the fitted model's reward on the target, with a lower confidence bound."""

import textwrap
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd

from drol_stats._data import options
from drol_stats._estimator.estimate import Estimate
from drol_stats._estimator.intercepts import Residuals
from drol_stats._inference.held_out import HeldOutSource
from drol_stats._inference.influence import Inference
from drol_stats._inference.overlap import FEWEST_EFFECTIVE, OverlapDoubt, in_words
from drol_stats._inference.reweighted import Reweighted
from drol_stats._messages import Finding, each_source, figure, texts_of
from drol_stats._results.fitted import (
    BOUNDS,
    Fitted,
    held_out_rows,
)
from drol_stats._results.rendering import MOST_PRINTED, WIDTH, html_table, leading, text_table
from drol_stats._results.tables import residuals_by_source
from drol_stats._sampling import Sampling
from drol_stats._types import Array
from drol_stats._weights.closed_forms import source_index
from drol_stats._weights.program import minimise
from drol_stats._weights.region import Region

# The fitted model's reward in each source, under the target's covariates.
#
# With û = f̂ − h for the robust model, that reward is R_l = E_Q[2 û u_l − û²]. Writing u_l as û_l
# less the error of the source's own model gives the estimate
#
#     R̂_l = mean_Q(2 û û_l − û²) − 2 mean_l(w · û · (f̂_l − y)).
#
# Given the fold models and the true ratio w it is unbiased, whatever the learner. But that is the
# reward of the fold models, and the final ones can be worse. See `_gains_of_refitting`. Under
# `demean`, the moved f̃_l and ỹ take the places of f̂_l and y.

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
        correction = _correction_terms(source, split, sampling)
        if in_sample is not None:
            of_folds = residuals.moved(sampling) + source.disagreement[split]
            of_final = of_folds + in_sample - source.errors[split]
            correction += _gains_of_refitting(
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


def _correction_terms(source: HeldOutSource, split: int, sampling: Sampling) -> Array:
    """Return 2 û (y − f̂_l) for each row. Its weighted mean corrects the plug-in reward."""
    residuals = source.residuals[split]
    return 2 * residuals.centred(sampling, source.u[split]) * residuals.moved(sampling)


def _gains_of_refitting(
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


def _worst_over(region: Region, rewards: Array) -> float:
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


# What `assess` returns, and how it reads.


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """A fitted model's out-of-sample reward on the target. `DrolFit.assess` makes one.

    Attributes
    ----------
    by_source : DataFrame
        The model's `reward` if the target's outcomes follow that source, its `std_error`, and a
        one-sided `lower` confidence bound, which is −∞ where the source gives none.
    worst : float
        The least estimated reward over the uncertainty set. As a minimum of noisy estimates, it
        tends to be too low.
    lower : float
        A lower confidence bound on the true least reward over the uncertainty set.
    level : float
        The confidence level.
    measure : str
        What the reward is a gain in.
    warnings : tuple of str
        Why the bound is missing, or is in doubt.
    notes : tuple of str
        Doubts about the bounds of single sources, which could not lower the overall bound.
    """

    by_source: pd.DataFrame
    worst: float
    lower: float
    level: float
    measure: str
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        title, table = self._shown()
        texts = [textwrap.fill(text, WIDTH) for text in self._texts()]
        return "\n\n".join([f"{title}:\n{text_table(table)}", *texts])

    def _repr_html_(self) -> str:
        title, table = self._shown()
        texts = "".join(f"<p>{escape(text)}</p>" for text in self._texts())
        content = f"<b>{escape(title)}</b>{html_table(table)}{texts}"
        return f"<div class='tex2jax_ignore mathjax_ignore'>{content}</div>"

    def _texts(self) -> tuple[str, ...]:
        return conclusion(self), *self.warnings, *self.notes

    def _shown(self) -> tuple[str, pd.DataFrame]:
        which, table = lowest(self, MOST_PRINTED)
        return f"This fit's reward, as {self.measure}{which}", table


def lowest(assessment: Assessment, most: int) -> tuple[str, pd.DataFrame]:
    """Return a remark for the title, and the table cut to the `most` lowest bounds."""
    table = assessment.by_source
    shown = leading(-table["lower"], most, "lowest bounds")
    return shown.remark, table.iloc[shown.positions]


def conclusion(assessment: Assessment) -> str:
    scale = 1e3 * float(assessment.by_source["std_error"].max())
    start = f"This fit's own worst-case reward is about {figure(assessment.worst, 3, scale)}"
    if np.isinf(assessment.lower):
        return f"{start}, but there is no lower bound."
    lower = figure(assessment.lower, 3, scale)
    text = f"{start}, and at least {lower} with {100 * assessment.level:g}% confidence."
    of_all = figure(assessment.by_source["lower"].min(), 3, scale)
    if of_all != lower:
        text += (
            " That is for the mixtures in its uncertainty set. For a target that may follow any "
            f"one source, the bound is {of_all}."
        )
    return text


# Assemble a fit's assessment: its reward in each source, the bound, and the doubts about it.

_TOLERATED = 0.75  # standard errors


def _assessed(
    estimate: Estimate, reweighted: Reweighted, in_sample: Mapping[Hashable, Array], level: float
) -> tuple[Assessment, list[Finding]]:
    """`in_sample` holds the final model's residuals in each source."""
    rewards = []
    for s, source in enumerate(reweighted.sources):
        arguments = reweighted, s, estimate.is_binary, level
        of_folds, of_final = reward(*arguments), reward(*arguments, in_sample[source.name])
        rewards.append(min(of_folds, of_final, key=lambda found: found.lower))
    table = pd.DataFrame(
        rewards,
        source_index(reweighted.nuisance.names),
        ["reward", "std_error", "lower"],
    )
    for s, shares in reweighted.nuisance.stand_ins.items():
        table.iloc[s] = shares[shares > 0] @ table[shares > 0]
    lower = _worst_over(estimate.region, table["lower"].to_numpy())
    of_bound, of_sources = _sorted_doubts(estimate, reweighted, table, lower)
    found = [
        Finding("no-bound", text, bool(np.isinf(lower)))
        for text in _why_unbounded(reweighted, table)
    ]
    if of_bound:
        text = f"The bound may not hold. {in_words(of_bound)}"
        found.append(Finding("imbalance", text, reweighted.has_target))
    found += reweighted.data.duplicates
    if of_sources:
        start = "Some sources' own bounds may not hold, though they do not decide the worst case."
        found.append(Finding("imbalance", f"{start} {in_words(of_sources)}", False))
    worst = _worst_over(estimate.region, table["reward"].to_numpy())
    return Assessment(table, worst, lower, level, _measure(estimate), *texts_of(found)), found


def _sorted_doubts(
    estimate: Estimate, reweighted: Reweighted, table: pd.DataFrame, lower: float
) -> tuple[list[OverlapDoubt], list[OverlapDoubt]]:
    """Return the doubts that could lower the bound, and those that bear on one source's alone."""
    of_bound: list[OverlapDoubt] = []
    of_sources: list[OverlapDoubt] = []
    bounds = table["lower"].to_numpy()
    for s in np.flatnonzero(np.isfinite(bounds)).tolist():
        if s in reweighted.nuisance.stand_ins:
            continue
        source, error = reweighted.sources[s], table["std_error"].iloc[s]
        sampling = reweighted.ratios[s][0].sampling
        terms = _correction_terms(source, 0, sampling)
        found = list(reweighted.overlaps[s].doubts(terms, error))
        doubt = max(found, key=lambda doubt: doubt.excess, default=None)
        if doubt is not None and doubt.excess > _TOLERATED * error:
            lowered = np.where(np.arange(len(bounds)) == s, bounds - doubt.excess, bounds)
            could_decide = _worst_over(estimate.region, lowered) < lower - _TOLERATED * error
            (of_bound if could_decide else of_sources).append(doubt)
    return of_bound, of_sources


def _why_unbounded(reweighted: Reweighted, table: pd.DataFrame) -> list[str]:
    if round(reweighted.target.sampling.effective_count, 6) <= 1:
        return ["There is no bound: the target's variance needs two rows or clusters."]
    unbounded = np.flatnonzero(np.isinf(table["lower"])).tolist()
    sizes = {
        s: reweighted.sources[s].x.sampling.without_exposure.effective_count for s in unbounded
    }
    small = [s for s in unbounded if sizes[s] < 2 * FEWEST_EFFECTIVE]
    unlike = [s for s in unbounded if s not in small]
    found = []
    if small:
        found.append(
            f"{each_source(table.index[small])} gives no bound: it is too small. Under "
            f"{FEWEST_EFFECTIVE} of its rows or clusters can stand for the target. Merge it with "
            "another, or leave it out of the uncertainty set, as ds.Box(upper={name: 0}) does."
        )
    if unlike:
        found.append(
            f"{each_source(table.index[unlike])} gives no bound: it overlaps the target so "
            f"poorly that under {FEWEST_EFFECTIVE} of its rows or clusters can stand for it. "
            f"{table.index[unlike[0]]!r} differs most in "
            f"{reweighted.overlaps[unlike[0]].most_shifted}. See fit.balance(), or use a "
            "`prior` that leaves the source out."
        )
    return found


def _measure(estimate: Estimate) -> str:
    constant = estimate.nuisance.benchmark.constant
    if estimate.settings.demean:
        is_flat = constant is not None and not np.ptp(estimate.nuisance.h)
        return "variance explained" if is_flat else "variance explained beyond the benchmark"
    start = "the benchmark's" if constant is None else f"predicting {figure(constant, 4)}"
    return f"fall in {estimate.family.squared_error} from {start}"


def assess(fit: Fitted, level: float) -> tuple[Assessment, list[Finding]]:
    level = options.level(level)
    return _assessed(fit.estimate, held_out_rows(fit, BOUNDS), residuals_by_source(fit), level)
