"""Step 2, at each source: cross-fit its density ratio ŵ_l."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import numpy as np

from drol_stats._data.folds import ALL_ROWS, Fold, Plan, fewest_training_rows
from drol_stats._data.sources import Covariates, Source, stacked
from drol_stats._estimator.pieces import SourceCorrection, failure_of
from drol_stats._estimator.settings import Settings
from drol_stats._messages import DrolError, DrolValueError
from drol_stats._models.linear import LinearRatio
from drol_stats._models.users import blame, together
from drol_stats._parallel import Runner
from drol_stats._ratios.option import (
    HeldOutRatio,
    Ratio,
    RatioTask,
    fit_ratios,
    given_log_ratio,
    is_built_in,
    needs_fitting,
    ratio_name,
    settle_ratio,
)
from drol_stats._sampling import Sampling
from drol_stats._types import Array, Names

_Result = TypeVar("_Result")
_LARGEST_LOG_RATIO = 50.0
_FEW_COLUMNS = 64
_BATCH_SIZE = 25  # built-in ratios that share their passes over the target


@dataclass(frozen=True, eq=False)
class Reweighting:
    """The sources with their folds, and the target towards which they are weighted."""

    sources: Sequence[Source]
    plans: Sequence[Plan]
    target: Covariates | None
    places: Sequence[slice] = ()
    """If the target is the sources' stacked rows, this is where each of `sources` lies in it."""
    all_names: Names | None = None
    """These include the sources that have no folds, and so no ratios."""

    @classmethod
    def of(
        cls,
        sources: Sequence[Source],
        plans: Sequence[Plan | None],
        target: Covariates | None,
        with_frames: bool,
    ) -> "Reweighting":
        """Pair the sources with the target, which is their pooled rows if `target` is None."""
        split = [s for s, plan in enumerate(plans) if plan is not None]
        ends = np.cumsum([0, *(len(source.y) for source in sources)])
        return cls(
            [sources[s] for s in split],
            [plan for plan in plans if plan is not None],
            stacked([s.x if with_frames else s.x.for_models() for s in sources])
            if target is None
            else target,
            places=[slice(ends[s], ends[s + 1]) for s in split] if target is None else (),
            all_names=tuple(source.name for source in sources),
        )

    @property
    def is_pooled(self) -> bool:
        """Whether the target is the sources' stacked rows. A fold is then held out of it too."""
        return bool(self.places)

    def pooled_labels(self, labels: Sequence[Array]) -> Array:
        """Return the pooled target's fold labels, given those of `sources`.

        The rows of a source that has no folds are dealt to the folds in turn.
        """
        assert self.target is not None
        n_folds = max(own.max() for own in labels) + 1
        dealt = np.arange(len(self.target)) % n_folds
        pooled = np.tile(dealt, (*labels[0].shape[:-1], 1))
        for place, own in zip(self.places, labels, strict=True):
            pooled[..., place] = own
        return pooled

    def settled_ratios(self, settings: Settings) -> list[Ratio]:
        fewest = min(map(fewest_training_rows, [s.x.sampling for s in self.sources], self.plans))
        if self.target is not None:
            fewest = min(fewest, self.target.sampling.effective_rows)
        names = self.all_names or tuple(source.name for source in self.sources)
        given = dict(zip(names, settings.ratios(names), strict=True))
        if not self.sources[0].x.rows.width:
            return ["none"] * len(self.sources)
        return [settle_ratio(given[s.name], fewest, s.x.rows.width) for s in self.sources]

    def training_targets(self) -> dict[Fold, Covariates]:
        """The target's rows that train each fold's ratios."""
        if self.target is None:
            raise DrolValueError(
                "Estimating `ratio` needs `x_target`. Otherwise use ratio='none' or a known_ratio."
            )
        target = self.target.for_models()
        if target.rows.width <= _FEW_COLUMNS:  # every fit then reads them all
            target = replace(target, rows=target.rows.by_column())
        if self.is_pooled:
            labels = self.pooled_labels([plan.labels for plan in self.plans])
            return Plan(labels).training_rows(target)
        return {fold: target for plan in self.plans for fold in plan.folds}


@dataclass(frozen=True, eq=False)
class CrossFittedRatio:
    """One source's ŵ, of shape (splits, rows). `SourceCorrection` describes the other fields."""

    w: Array
    name: str
    is_built_in: bool
    models: tuple[LinearRatio, ...] = ()
    separable_folds: int = 0
    clipped_rows: int = 0
    first_split: Sequence[HeldOutRatio] = ()
    """The ratios fitted for the folds of the first split, from which overlap is measured."""

    @classmethod
    def of(cls, correction: SourceCorrection) -> "CrossFittedRatio":
        """Recover the ratio from a correction that was computed here, and not at another site."""
        assert correction.ratios is not None
        return cls(
            correction.ratios,
            correction.ratio,
            correction.built_in_ratio,
            correction.ratio_models,
            correction.separable_folds,
            correction.clipped_rows,
        )


class RatioJob(NamedTuple):
    spec: Ratio
    task: RatioTask
    owner: str
    """The words that begin an error message about this job."""


def cross_fit_ratios(reweighting: Reweighting, settings: Settings) -> list[CrossFittedRatio]:
    specs = reweighting.settled_ratios(settings)
    each = list(zip(reweighting.sources, reweighting.plans, specs, strict=True))
    targets = reweighting.training_targets() if any(map(needs_fitting, specs)) else {}
    seeds = {fold: fold.ratio_seed(settings.seed) for fold in targets}
    jobs = [
        job
        for source, plan, spec in each
        if needs_fitting(spec)
        for job in ratio_jobs(source, spec, plan, targets, seeds)
    ]
    fitted = iter(_in_batches(_fit, jobs, settings.runner, "Density ratios"))
    ratios = []
    for source, plan, spec in each:
        with blame(failure_of(source.name, ALL_ROWS, "ratio")):
            if needs_fitting(spec):
                by_fold = {fold: next(fitted) for fold in plan.folds}
                ratios.append(_from_folds(source, plan, spec, by_fold, settings))
            else:
                ratios.append(_given(source, plan, spec, settings))
    return ratios


def ratio_jobs(
    source: Source,
    spec: Ratio,
    plan: Plan,
    targets: Mapping[Fold, Covariates],
    seeds: Mapping[Fold, int],
) -> list[RatioJob]:
    """Return one job for each fold, to fit the ratio without that fold."""
    x = source.x.for_models()
    if x.sampling.exposure is not None:  # so that short exposures do not make it a rare class
        x = x.with_weights(len(x) * x.sampling.shares)
    jobs = []
    for fold, training in plan.training_rows(x).items():
        task = RatioTask(training, targets[fold], x.subset(plan.held_out(fold)), seeds[fold])
        jobs.append(RatioJob(spec, task, failure_of(source.name, fold, "ratio")))
    return jobs


def fit_or_none(jobs: Sequence[RatioJob], runner: Runner) -> list[HeldOutRatio | None]:
    """Fit ratios for a diagnostic. A failed fit, as of a classifier on fewer rows, gives None."""
    return _in_batches(_fit_or_none, jobs, runner, "Overlap")


def _from_folds(
    source: Source,
    plan: Plan,
    spec: Ratio,
    by_fold: Mapping[Fold, HeldOutRatio],
    settings: Settings,
) -> CrossFittedRatio:
    log_w = plan.assemble({fold: ratio.log_ratio for fold, ratio in by_fold.items()})
    return CrossFittedRatio(
        _ratios(log_w, source.x.sampling, settings.normalize_ratio),
        ratio_name(spec),
        is_built_in(spec),
        tuple(ratio.model for ratio in by_fold.values() if ratio.model is not None),
        sum(ratio.separable for ratio in by_fold.values()),
        sum(ratio.clipped for ratio in by_fold.values()),
        [by_fold[fold] for fold in plan.folds_of(0)],
    )


def _given(source: Source, plan: Plan, spec: Ratio, settings: Settings) -> CrossFittedRatio:
    log_w = np.tile(given_log_ratio(spec, source.x), (plan.n_splits, 1))
    w = _ratios(log_w, source.x.sampling, settings.normalize_ratio)
    return CrossFittedRatio(w, ratio_name(spec), is_built_in(spec))


def _ratios(log_w: Array, sampling: Sampling, normalize: bool) -> Array:
    largest = log_w.max(axis=1, keepdims=True)
    if normalize and np.isfinite(largest).all():
        w = np.exp(log_w - largest)
        return w / sampling.mean(w.T)[:, None]
    if not np.all(np.abs(largest) < _LARGEST_LOG_RATIO):
        raise DrolValueError(
            f"the largest ratio is exp({largest.max():.0f}), so the source and the target do not "
            "overlap. Use correction='none'."
        )
    return np.exp(log_w)


def _in_batches(
    function: Callable[[Any, Sequence[RatioJob]], list[_Result]],
    jobs: Sequence[RatioJob],
    runner: Runner,
    title: str,
) -> list[_Result]:
    if not jobs:
        return []
    # Dask sends an array to each worker once if it is an argument by itself. So the target's matrix
    # is taken out of the jobs, and the worker puts it back.
    matrix = jobs[0].task.target.rows.matrix
    tasks = [(matrix, [_with_target(job, None) for job in batch]) for batch in _batches(jobs)]
    return [result for batch in runner.map(function, tasks, title) for result in batch]


def _batches(jobs: Sequence[RatioJob]) -> list[list[RatioJob]]:
    """Group the jobs into batches, in a way that does not depend on the number of workers.

    A source joins a batch whole, so that it is solved as it would be alone.
    """
    batches: list[list[RatioJob]] = []
    for (_, name), run in groupby(jobs, _source_and_name):
        alike = list(run)
        if name is None:
            batches += [[job] for job in alike]
        elif batches and batches[-1][0].spec == name and len(batches[-1] + alike) <= _BATCH_SIZE:
            batches[-1] += alike
        else:
            batches += [alike[k : k + _BATCH_SIZE] for k in range(0, len(alike), _BATCH_SIZE)]
    return batches


def _source_and_name(job: RatioJob) -> tuple[int, Ratio | None]:
    return id(job.task.training.rows.matrix), job.spec if is_built_in(job.spec) else None


def _with_target(job: RatioJob, matrix: Any) -> RatioJob:
    target = job.task.target
    rows = replace(target.rows, matrix=matrix, known_moments=target.rows.moments)
    return job._replace(task=job.task._replace(target=replace(target, rows=rows)))


def _fit(matrix: Any, jobs: Sequence[RatioJob]) -> list[HeldOutRatio]:
    tasks = [_with_target(job, matrix).task for job in jobs]
    return together(partial(fit_ratios, jobs[0].spec), tasks, [job.owner for job in jobs])


def _fit_or_none(matrix: Any, jobs: Sequence[RatioJob]) -> list[HeldOutRatio | None]:
    try:
        return [*_fit(matrix, jobs)]
    except DrolError:
        return [None] * len(jobs)
