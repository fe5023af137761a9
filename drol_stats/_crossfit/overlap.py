"""Measure how well each source overlaps the target. The estimate does not depend on it.

Shrinking a ratio towards 1 hides poor overlap from the effective sample size, but leaves the order
of the rows alone. So two scores are ranked. One is the fitted ratio. The other is the direction
between the column means, which sees a shift spread over more columns than a sparse ratio keeps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drol_stats._crossfit.auc import Auc, Ranking, TargetParts, area, dealt, direction_rankings
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._crossfit.ratios import (
    CrossFittedRatio,
    Reweighting,
    cross_fit_ratios,
    fit_or_none,
    ratio_jobs,
)
from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_correction import SourceCorrection, amended
from drol_stats._crossfit.source_fit import SourceFit, effective_rows
from drol_stats._folds.plan import Plan
from drol_stats._inputs.sources import Source, stacked
from drol_stats._learners.ratio import HeldOutRatio, Ratio, forgiving
from drol_stats._seeds import OVERLAP, task_seed
from drol_stats._types import Array

LEAST_OVERLAP = 0.1  # effective sample size, as a share of the rows
_NEAR_LIMIT = 0.8  # above this, an AUC on rows that trained the ratio is measured again
_POOLED_ROWS = 2000  # about so many of the sources' rows are compared with the target


@dataclass(frozen=True, eq=False)
class _Comparison:
    """One source, and the target's rows that are ranked against it."""

    source: Source
    labels: Array
    """The fold labels of the source's first split, or random ones if the fit has no splitting."""
    target: TargetParts


def measure_overlap(
    reweighting: Reweighting, ratios: Sequence[CrossFittedRatio], settings: Settings
) -> list[Auc]:
    """Return each source's AUC against the target, which is NaN if no ratio was fitted."""
    if not any(ratio.first_split for ratio in ratios):
        return [Auc()] * len(ratios)
    comparisons = _comparisons(reweighting, task_seed(settings.seed, OVERLAP))
    found = []
    for comparison, plan, ratio, spec in zip(
        comparisons, reweighting.plans, ratios, reweighting.settled_ratios(settings), strict=True
    ):
        if ratio.first_split:
            by_ratio = _ratio_auc(comparison, plan.labels[0], ratio.first_split)
            is_held_out = reweighting.is_pooled and plan.holds_out
            found.append(_higher_auc(comparison, spec, by_ratio, is_held_out, settings))
        else:
            found.append(Auc())
    return found


def with_auc(correction: SourceCorrection, auc: Auc) -> SourceCorrection:
    return amended(correction, auc=auc.value, auc_error=auc.error, scores=auc.scores)


def has_uneven_ratios(fit: SourceFit, correction: SourceCorrection) -> bool:
    return correction.effective_rows < LEAST_OVERLAP * effective_rows(fit)


def has_poor_overlap(fit: SourceFit, correction: SourceCorrection) -> bool:
    return Auc.of(correction).poor or has_uneven_ratios(fit, correction)


def has_common_support(nuisance: NuisanceEstimates) -> bool:
    """Whether the target clearly overlaps one source, or their pooled rows. If unsure, False.

    Sources that differ from each other all overlap poorly with a target that mixes them. That is
    ordinary, and less grave than a target which lies outside them all.
    """
    pairs = zip(nuisance.fits, nuisance.corrections, strict=False)
    return nuisance.pooled_rows_overlap or any(
        Auc.of(correction).good and not has_uneven_ratios(fit, correction)
        for fit, correction in pairs
    )


def pooled_rows_overlap(
    reweighting: Reweighting, nuisance: NuisanceEstimates, settings: Settings
) -> bool:
    """Whether the sources' pooled rows clearly overlap the target. If unsure, return False.

    This is measured only if some source overlaps the target poorly and none overlaps it well.
    """
    if reweighting.is_pooled:
        return True
    pairs = list(zip(nuisance.fits, nuisance.corrections, strict=False))
    is_asked = any(has_poor_overlap(fit, part) for fit, part in pairs)
    # A user's own ratio may see a difference that ours would miss.
    is_ours = all(part.built_in_ratio for _, part in pairs)
    if not (is_asked and is_ours) or has_common_support(nuisance):
        return False
    pooled = _pooled_sample(reweighting, task_seed(settings.seed, OVERLAP))
    settings = replace(settings, ratio="auto", normalize_ratio=True, progress=False)
    (ratio,) = cross_fit_ratios(pooled, settings)
    (auc,) = measure_overlap(pooled, [ratio], settings)
    sampling = pooled.sources[0].x.sampling
    is_even = (
        sampling.reweighted(ratio.w[0]).effective_rows >= LEAST_OVERLAP * sampling.effective_rows
    )
    return auc.good and is_even


def _pooled_sample(reweighting: Reweighting, seed: int) -> Reweighting:
    """Draw a sample of all the sources' rows, and treat it as one source."""
    rng = np.random.default_rng(seed)
    share = _POOLED_ROWS / sum(len(source.y) for source in reweighting.sources)
    parts, labels = [], []
    for source, plan in zip(reweighting.sources, reweighting.plans, strict=True):
        count = int(np.ceil(share * len(source.y)))
        positions = np.sort(rng.permutation(len(source.y))[:count])
        parts.append(source.x.for_models().subset(positions))
        labels.append(plan.labels[0, positions])
    x = stacked(parts)
    _, fold = np.unique(np.concatenate(labels), return_inverse=True)
    pooled = Source("pooled", x, np.zeros(len(x)))
    return Reweighting([pooled], [Plan(fold[None])], reweighting.target)


def _comparisons(reweighting: Reweighting, seed: int) -> list[_Comparison]:
    assert reweighting.target is not None
    sources, target = reweighting.sources, reweighting.target.for_models()
    labels = [
        plan.labels[0] if plan.holds_out else dealt(source.x.sampling, seed)
        for source, plan in zip(sources, reweighting.plans, strict=True)
    ]
    if reweighting.is_pooled:
        whole = TargetParts.of(target, reweighting.pooled_labels(labels), seed)
        parts = [whole.without(place.start, place.stop, seed) for place in reweighting.places]
    else:
        parts = [TargetParts.of(target, None, seed)] * len(sources)
    return list(map(_Comparison, sources, labels, parts))


def _higher_auc(
    comparison: _Comparison, spec: Ratio, by_ratio: Auc, is_held_out: bool, settings: Settings
) -> Auc:
    """Return the AUC of the ratio or of the direction between the means, whichever is higher.

    They are compared by their lower bounds. A ratio's AUC is optimistic on the target rows that
    trained it. So if those rows were not held out, and the AUC could decide the warning, the ratio
    is fitted again without them.
    """
    source, labels, target = comparison.source, comparison.labels, comparison.target
    can_hold_out = labels.max() > 0 and target.count > 1
    by_direction = Auc()
    if can_hold_out:
        rankings = direction_rankings(source.x.rows, labels, target)
        by_direction = area(rankings, labels, source.x.sampling, target)
    if by_ratio.value > _NEAR_LIMIT and not is_held_out:
        if by_direction.poor or not can_hold_out:
            return by_direction
        by_ratio = _held_out_auc(comparison, spec, settings)
    if np.isnan(by_direction.value) or by_ratio.least >= by_direction.least:
        return by_ratio
    return by_direction


def _held_out_auc(comparison: _Comparison, spec: Ratio, settings: Settings) -> Auc:
    target, plan = comparison.target, Plan(comparison.labels[None])
    outside = target.x.training_sets(target.labels)
    targets = {fold: outside[fold.number % target.count] for fold in plan.folds}
    seeds = {fold: task_seed(settings.seed, OVERLAP, fold.number) for fold in plan.folds}
    jobs = ratio_jobs(comparison.source, forgiving(spec), plan, targets, seeds)
    return _ratio_auc(comparison, comparison.labels, fit_or_none(jobs, settings.runner))


def _ratio_auc(
    comparison: _Comparison, labels: Array, by_fold: Sequence[HeldOutRatio | None]
) -> Auc:
    rankings = [_ranking(ratio, comparison.target, a) for a, ratio in enumerate(by_fold)]
    return area(rankings, labels, comparison.source.x.sampling, comparison.target)


def _ranking(ratio: HeldOutRatio | None, target: TargetParts, fold: int) -> Ranking | None:
    """Score a fold's source and target rows by its ratio, or return None if that fails.

    The estimate needs no ratio on target rows, so a user's model may overflow or fail there.
    """
    rows = target.ranked_rows(fold).rows
    if ratio is None or not len(rows):
        return None
    try:
        with np.errstate(all="ignore"):
            on_target = np.array(ratio.score(rows), dtype=float).reshape(len(rows))
    except Exception:
        return None
    return None if np.isnan(on_target).any() else Ranking(ratio.scores, on_target)
