"""Cross-fit each source's density ratio, and measure its overlap with the target."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from drol_stats._crossfit.fitting import describe, fewest_training_rows
from drol_stats._crossfit.overlap import (
    NEAR_LIMIT,
    Auc,
    TargetParts,
    area,
    direction_scores,
    held_out_labels,
)
from drol_stats._crossfit.settings import Settings, task_seed
from drol_stats._errors import DrolError, DrolValueError
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._learners import plugins
from drol_stats._learners.linear import LinearRatio
from drol_stats._learners.ratio import (
    HeldOutRatio,
    Ratio,
    RatioTask,
    Scores,
    fit_ratios,
    forgiving,
    given_log_ratio,
    needs_fitting,
    ratio_name,
    settle_ratio,
)
from drol_stats._types import Array

_LARGEST_LOG_RATIO = 50.0
_TOGETHER = 25  # built-in ratios that share a pass over the target


@dataclass(frozen=True, eq=False)
class CrossFitted:
    """One source's w, of shape (repeats, rows). `SourceCorrection` describes the rest."""

    w: Array
    name: str
    models: tuple[LinearRatio, ...]
    separable_folds: int
    clipped_rows: int
    auc: Auc


class _Task(NamedTuple):
    spec: Ratio
    owner: str
    rows: RatioTask


def cross_fit_ratios(
    sources: Sequence[Source],
    splits: Sequence[Array],
    target: Covariates | None,
    pooled: bool,
    settings: Settings,
) -> list[CrossFitted]:
    """If the target is the `pooled` source rows, a fold's rows are held out of it too."""
    fewest = fewest_training_rows(sources, splits)
    fewest = fewest if target is None else min(fewest, target.rows.effective_size)
    given = settings.ratios(tuple(source.name for source in sources))
    specs = [settle_ratio(spec, fewest, sources[0].x.rows.width) for spec in given]
    chosen = [k for k, spec in enumerate(specs) if needs_fitting(spec)]
    folds: list[list[HeldOutRatio]] = [[] for _ in sources]
    aucs = [Auc()] * len(sources)
    if chosen:
        if target is None:
            raise DrolValueError(
                "Estimating `ratio` needs `x_target`. Otherwise use ratio='none' or a known_ratio."
            )
        target, seed = target.for_models(), task_seed(settings.seed, 3)
        held = [held_out_labels(s.x, own[0], seed) for s, own in zip(sources, splits, strict=True)]
        whole = TargetParts.of(target, np.hstack(held) if pooled else None, seed)
        starts = np.cumsum([0, *map(len, held)])
        parts = {
            k: whole.without(starts[k], starts[k + 1], seed) if pooled else whole for k in chosen
        }
        others = [target.training_sets(s) if pooled else [target] for s in np.hstack(splits)]
        tasks = {
            (k, r, a): task
            for k in chosen
            for r, split in enumerate(splits[k])
            for a, task in enumerate(
                _tasks(sources[k], specs[k], split, others[r], parts[k], settings.seed, 2, r)
            )
        }
        fitted = _run(_fit, list(tasks.values()), target, settings, "Density ratios")
        for (k, _, _), ratio in zip(tasks, fitted, strict=True):
            folds[k].append(ratio)
        for k in chosen:
            honest = pooled and splits[k].max() > 0
            ranked = [ratio.scores for ratio in folds[k][: splits[k].max() + 1]]
            cheap = area(ranked, splits[k][0], sources[k].x, parts[k])
            aucs[k] = _auc(sources[k], specs[k], held[k], parts[k], cheap, honest, settings)
    return [
        CrossFitted(
            _ratios(source, spec, own, fitted, settings.normalize_ratio),
            ratio_name(spec),
            tuple(ratio.model for ratio in fitted if ratio.model is not None),
            sum(ratio.separable for ratio in fitted),
            sum(ratio.clipped for ratio in fitted),
            auc,
        )
        for source, spec, own, fitted, auc in zip(sources, specs, splits, folds, aucs, strict=True)
    ]


def _auc(
    source: Source,
    spec: Ratio,
    labels: Array,
    target: TargetParts,
    ranked: Auc,
    honest: bool,
    settings: Settings,
) -> Auc:
    """The better of the ratio's AUC and that of the direction between the means."""
    splittable, along = labels.max() > 0 and len(target.means) > 1, Auc()
    if splittable:
        scores = list(direction_scores(source.x.rows, labels, target))
        along = area(scores, labels, source.x, target)
    # A ratio flatters the rows that trained it. Refit only if that could decide the warning.
    if ranked.value > NEAR_LIMIT and not honest:
        if along.poor or not splittable:
            return along
        others = target.x.training_sets(target.labels)
        tasks = _tasks(source, forgiving(spec), labels, others, target, settings.seed, 3)
        ranked = area(_run(_rank, tasks, target.x, settings, "Overlap"), labels, source.x, target)
    return ranked if np.isnan(along.value) or ranked.least >= along.least else along


def _tasks(
    source: Source,
    spec: Ratio,
    split: Array,
    targets: Sequence[Covariates],
    parts: TargetParts,
    *seed: int,
) -> list[_Task]:
    tasks, x = [], source.x.for_models()
    for a, training in enumerate(x.training_sets(split)):
        target = targets[a % len(targets)]
        held_out = x.subset(np.flatnonzero(split == a))
        scored = parts.x.subset(parts.sample[parts.scored(a)])
        rows = RatioTask(training, target, held_out, task_seed(*seed, a), scored)
        tasks.append(_Task(spec, describe(source.name, a, "ratio"), rows))
    return tasks


def _run(
    function: Callable[..., list[Any]],
    tasks: Sequence[_Task],
    target: Covariates,
    settings: Settings,
    title: str,
) -> list[Any]:
    """In batches that the tasks alone decide, so that results are the same for any `n_jobs`."""
    batches: list[tuple[Any, list[_Task]]] = []
    for _, of_source in groupby(tasks, lambda task: id(task.rows.training.rows.matrix)):
        # Dask sends an array to each worker once if it is an argument by itself.
        bare = [_with_target(task, None) for task in of_source]
        for name, alike in groupby(bare, lambda task: isinstance(task.spec, str) and task.spec):
            own, size = list(alike), _TOGETHER if name else 1
            last = batches[-1][1] if batches else []
            if last and last[0].spec == name and len(last) + len(own) <= size:
                last += own  # a source joins a batch whole, so it is solved as it would be alone
            else:
                batches += [
                    (target.rows.matrix, own[k : k + size]) for k in range(0, len(own), size)
                ]
    return [one for batch in settings.runner.map(function, batches, title) for one in batch]


def _with_target(task: _Task, matrix: Any) -> _Task:
    target, scored = task.rows.target, task.rows.scored
    assert scored is not None
    rows = replace(target.rows, matrix=matrix, known_moments=target.rows.moments)
    own = task.rows._replace(
        target=replace(target, rows=rows),
        scored=replace(scored, rows=replace(scored.rows, matrix=matrix)),
    )
    return task._replace(rows=own)


def _fit(matrix: Any, tasks: Sequence[_Task]) -> list[HeldOutRatio]:
    rows = [_with_target(task, matrix).rows for task in tasks]
    return plugins.together(partial(fit_ratios, tasks[0].spec), rows, [t.owner for t in tasks])


def _rank(matrix: Any, tasks: Sequence[_Task]) -> list[Scores | None]:
    """A refit that fails, as a classifier can on fewer rows, costs only its part of the AUC."""
    try:
        return [ratio.scores for ratio in _fit(matrix, tasks)]
    except DrolError:
        return [None] * len(tasks)


def _ratios(
    source: Source, spec: Ratio, splits: Array, fitted: Sequence[HeldOutRatio], normalize: bool
) -> Array:
    log_w = np.empty(splits.shape)
    with plugins.blame(describe(source.name, None, "ratio")):
        if needs_fitting(spec):
            for position, ratio in enumerate(fitted):
                r, a = divmod(position, int(splits.max()) + 1)
                log_w[r, splits[r] == a] = ratio.log_ratio
        else:
            log_w[:] = given_log_ratio(spec, source.x)
        largest = log_w.max(axis=1, keepdims=True)
        if normalize and np.isfinite(largest).all():
            w = np.exp(log_w - largest)
            return w / np.average(w, 1, source.x.rows.weights, keepdims=True)
        if not np.all(np.abs(largest) < _LARGEST_LOG_RATIO):
            raise DrolValueError(
                f"the largest ratio is exp({largest.max():.0f}), so the source and the target do "
                "not overlap. Use correction='none'."
            )
    return np.exp(log_w)
