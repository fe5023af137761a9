"""Step 2, at each source: cross-fit its density ratio ŵ_l, and measure its overlap."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from drol_stats._crossfit.overlap import (
    NEAR_LIMIT,
    Auc,
    TargetParts,
    area,
    direction_rankings,
    overlap_labels,
)
from drol_stats._crossfit.ratio_jobs import RatioJob, fit_jobs, rank_jobs
from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_correction import SourceCorrection
from drol_stats._crossfit.source_fit import failure_of
from drol_stats._errors import DrolValueError
from drol_stats._folds.plan import ALL_ROWS, Fold, Plan, fewest_training_rows
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._learners import plugins
from drol_stats._learners.linear import LinearRatio
from drol_stats._learners.ratio import (
    HeldOutRatio,
    Ratio,
    RatioTask,
    forgiving,
    given_log_ratio,
    needs_fitting,
    ratio_name,
    settle_ratio,
)
from drol_stats._seeds import OVERLAP, task_seed
from drol_stats._types import Array
from drol_stats._units import Units

_LARGEST_LOG_RATIO = 50.0


@dataclass(frozen=True, eq=False)
class CrossFittedRatio:
    """One source's ŵ, of shape (splits, rows). `SourceCorrection` describes the rest."""

    w: Array
    name: str
    models: tuple[LinearRatio, ...] = ()
    separable_folds: int = 0
    clipped_rows: int = 0
    auc: Auc = Auc()

    @classmethod
    def of(cls, correction: SourceCorrection) -> "CrossFittedRatio":
        """The ratio that a correction was made with, here and not at another site."""
        assert correction.ratios is not None
        return cls(
            correction.ratios,
            correction.ratio,
            correction.ratio_models,
            correction.separable_folds,
            correction.clipped_rows,
            Auc(correction.auc, correction.auc_error, correction.scores),
        )


@dataclass(frozen=True, eq=False)
class _Contrast:
    """One source whose ratio must be fitted, and the target that it is told from."""

    source: Source
    plan: Plan
    spec: Ratio
    targets: Mapping[Fold, Covariates]
    """The target's rows that train each fold's ratio."""
    parts: TargetParts
    overlap_labels: Array
    """The source's folds for measuring overlap."""


def cross_fit_ratios(
    sources: Sequence[Source],
    plans: Sequence[Plan],
    target: Covariates | None,
    is_pooled: bool,
    settings: Settings,
) -> list[CrossFittedRatio]:
    """If the target `is_pooled` from the sources' rows, a fold's rows are held out of it too."""
    specs = _settled_ratios(sources, plans, target, settings)
    fitted: dict[int, CrossFittedRatio] = {}
    if any(map(needs_fitting, specs)):
        contrasts = _contrasts(sources, plans, specs, target, is_pooled, settings.seed)
        jobs = [job for contrast in contrasts.values() for job in _jobs(contrast, settings.seed)]
        results = iter(fit_jobs(jobs, settings.runner))
        for s, contrast in contrasts.items():
            by_fold = {fold: next(results) for fold in contrast.plan.folds}
            fitted[s] = _from_folds(contrast, by_fold, is_pooled, settings)
    return [
        fitted[s] if s in fitted else _given(sources[s], plans[s], specs[s], settings)
        for s in range(len(sources))
    ]


def _settled_ratios(
    sources: Sequence[Source], plans: Sequence[Plan], target: Covariates | None, settings: Settings
) -> list[Ratio]:
    fewest = fewest_training_rows(sources, plans)
    if target is not None:
        fewest = min(fewest, target.units.effective_rows)
    given = settings.ratios(tuple(source.name for source in sources))
    return [settle_ratio(spec, fewest, sources[0].x.rows.width) for spec in given]


def _contrasts(
    sources: Sequence[Source],
    plans: Sequence[Plan],
    specs: Sequence[Ratio],
    target: Covariates | None,
    is_pooled: bool,
    seed: int,
) -> dict[int, _Contrast]:
    """By the position of each source whose ratio needs fitting."""
    if target is None:
        raise DrolValueError(
            "Estimating `ratio` needs `x_target`. Otherwise use ratio='none' or a known_ratio."
        )
    target = target.for_models()
    seed = task_seed(seed, OVERLAP)
    labels = [overlap_labels(s.x.units, plan, seed) for s, plan in zip(sources, plans, strict=True)]
    if is_pooled:
        targets = Plan(np.hstack([plan.labels for plan in plans])).training_rows(target)
        whole = TargetParts.of(target, np.hstack(labels), seed)
    else:
        targets = {fold: target for plan in plans for fold in plan.folds}
        whole = TargetParts.of(target, None, seed)
    starts = np.cumsum([0, *map(len, labels)])
    contrasts = {}
    for s, spec in enumerate(specs):
        if needs_fitting(spec):
            parts = whole.without(starts[s], starts[s + 1], seed) if is_pooled else whole
            contrasts[s] = _Contrast(sources[s], plans[s], spec, targets, parts, labels[s])
    return contrasts


def _jobs(contrast: _Contrast, seed: int) -> list[RatioJob]:
    seeds = {fold: fold.ratio_seed(seed) for fold in contrast.plan.folds}
    return _jobs_of(contrast, contrast.spec, contrast.plan, contrast.targets, seeds)


def _jobs_of(
    contrast: _Contrast,
    spec: Ratio,
    plan: Plan,
    targets: Mapping[Fold, Covariates],
    seeds: Mapping[Fold, int],
) -> list[RatioJob]:
    x = contrast.source.x.for_models()
    jobs = []
    for fold, training in plan.training_rows(x).items():
        held_out = x.subset(plan.held_out(fold))
        ranked = contrast.parts.ranked_rows(fold.number)
        task = RatioTask(training, targets[fold], held_out, seeds[fold], ranked)
        jobs.append(RatioJob(spec, task, failure_of(contrast.source.name, fold, "ratio")))
    return jobs


def _from_folds(
    contrast: _Contrast, by_fold: Mapping[Fold, HeldOutRatio], is_pooled: bool, settings: Settings
) -> CrossFittedRatio:
    source, plan = contrast.source, contrast.plan
    rankings = [by_fold[fold].ranking for fold in plan.folds_of(0)]
    by_ratio = area(rankings, plan.labels[0], source.x.units, contrast.parts)
    auc = _auc(contrast, by_ratio, is_pooled and plan.holds_out, settings)
    log_w = plan.assemble({fold: ratio.log_ratio for fold, ratio in by_fold.items()})
    with plugins.blame(failure_of(source.name, ALL_ROWS, "ratio")):
        w = _ratios(log_w, source.x.units, settings.normalize_ratio)
    return CrossFittedRatio(
        w,
        ratio_name(contrast.spec),
        tuple(ratio.model for ratio in by_fold.values() if ratio.model is not None),
        sum(ratio.separable for ratio in by_fold.values()),
        sum(ratio.clipped for ratio in by_fold.values()),
        auc,
    )


def _given(source: Source, plan: Plan, spec: Ratio, settings: Settings) -> CrossFittedRatio:
    with plugins.blame(failure_of(source.name, ALL_ROWS, "ratio")):
        log_w = np.tile(given_log_ratio(spec, source.x), (plan.n_splits, 1))
        w = _ratios(log_w, source.x.units, settings.normalize_ratio)
    return CrossFittedRatio(w, ratio_name(spec))


def _ratios(log_w: Array, units: Units, normalize: bool) -> Array:
    largest = log_w.max(axis=1, keepdims=True)
    if normalize and np.isfinite(largest).all():
        w = np.exp(log_w - largest)
        return w / units.mean(w.T)[:, None]
    if not np.all(np.abs(largest) < _LARGEST_LOG_RATIO):
        raise DrolValueError(
            f"the largest ratio is exp({largest.max():.0f}), so the source and the target do not "
            "overlap. Use correction='none'."
        )
    return np.exp(log_w)


def _auc(contrast: _Contrast, by_ratio: Auc, is_held_out: bool, settings: Settings) -> Auc:
    """The higher of the ratio's AUC and that of the direction between the means.

    A ratio flatters the target rows that trained it. So unless those that it ranked were held out,
    it is fitted again without them, where that could decide the warning.
    """
    source, labels, parts = contrast.source, contrast.overlap_labels, contrast.parts
    can_hold_out = labels.max() > 0 and parts.count > 1
    by_direction = Auc()
    if can_hold_out:
        rankings = direction_rankings(source.x.rows, labels, parts)
        by_direction = area(rankings, labels, source.x.units, parts)
    if by_ratio.value > NEAR_LIMIT and not is_held_out:
        if by_direction.poor or not can_hold_out:
            return by_direction
        by_ratio = _held_out_auc(contrast, settings)
    if np.isnan(by_direction.value) or by_ratio.least >= by_direction.least:
        return by_ratio
    return by_direction


def _held_out_auc(contrast: _Contrast, settings: Settings) -> Auc:
    parts, plan = contrast.parts, Plan(contrast.overlap_labels[None])
    outside = parts.x.training_sets(parts.labels)
    targets = {fold: outside[fold.number % parts.count] for fold in plan.folds}
    seeds = {fold: task_seed(settings.seed, OVERLAP, fold.number) for fold in plan.folds}
    jobs = _jobs_of(contrast, forgiving(contrast.spec), plan, targets, seeds)
    rankings = rank_jobs(jobs, settings.runner)
    return area(rankings, contrast.overlap_labels, contrast.source.x.units, parts)
