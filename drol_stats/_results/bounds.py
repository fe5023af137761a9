"""Assemble a fit's assessment: its reward in each source, the bound, and the doubts about it."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from drol_stats._assessment.balancing import FEWEST_EFFECTIVE
from drol_stats._assessment.overlap import OverlapDoubt, in_words
from drol_stats._assessment.rewards import correction_terms, reward, worst_over
from drol_stats._assessment.reweighted import Reweighted
from drol_stats._crossfit.estimate import Estimate
from drol_stats._errors import Finding, each_source, texts_of
from drol_stats._numbers import figure
from drol_stats._priors.closed_forms import source_index
from drol_stats._results.assessment import Assessment
from drol_stats._results.checks import duplicates
from drol_stats._results.checks.outcome import is_binary
from drol_stats._types import Array

_TOLERATED = 0.75  # standard errors


def assess(
    estimate: Estimate, reweighted: Reweighted, in_sample: Mapping[Hashable, Array], level: float
) -> tuple[Assessment, list[Finding]]:
    """`in_sample` holds the final model's residuals in each source."""
    rewards = []
    for s, source in enumerate(reweighted.sources):
        arguments = reweighted, s, is_binary(estimate), level
        of_folds, of_final = reward(*arguments), reward(*arguments, in_sample[source.name])
        rewards.append(min(of_folds, of_final, key=lambda found: found.lower))
    table = pd.DataFrame(
        rewards,
        source_index(reweighted.nuisance.names),
        ["reward", "std_error", "lower"],
    )
    for s, shares in reweighted.nuisance.stand_ins.items():
        table.iloc[s] = shares[shares > 0] @ table[shares > 0]
    lower = worst_over(estimate.region, table["lower"].to_numpy())
    of_bound, of_sources = _sorted_doubts(estimate, reweighted, table, lower)
    found = [
        Finding("no-bound", text, bool(np.isinf(lower)))
        for text in _why_unbounded(reweighted, table)
    ]
    if of_bound:
        text = f"The bound may not hold. {in_words(of_bound)}"
        found.append(Finding("imbalance", text, reweighted.has_target))
    found += duplicates.check(reweighted.data)
    if of_sources:
        start = "Some sources' own bounds may not hold, though they do not decide the worst case."
        found.append(Finding("imbalance", f"{start} {in_words(of_sources)}", False))
    worst = worst_over(estimate.region, table["reward"].to_numpy())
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
        terms = correction_terms(source, 0, sampling)
        found = list(reweighted.overlaps[s].doubts(terms, error))
        doubt = max(found, key=lambda doubt: doubt.excess, default=None)
        if doubt is not None and doubt.excess > _TOLERATED * error:
            lowered = np.where(np.arange(len(bounds)) == s, bounds - doubt.excess, bounds)
            could_decide = worst_over(estimate.region, lowered) < lower - _TOLERATED * error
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
            f"{reweighted.overlaps[unlike[0]].most_shifted}. See fit.balance(), or use a `prior` "
            "that leaves the source out."
        )
    return found


def _measure(estimate: Estimate) -> str:
    constant = estimate.nuisance.benchmark.constant
    if estimate.settings.demean:
        is_flat = constant is not None and not np.ptp(estimate.nuisance.h)
        return "variance explained" if is_flat else "variance explained beyond the benchmark"
    start = "the benchmark's" if constant is None else f"predicting {figure(constant, 4)}"
    return f"fall in {estimate.family.squared_error} from {start}"
