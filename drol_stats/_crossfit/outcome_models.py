"""Fit the outcome models in batches: by source, pooled, or partially pooled."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_fit import failure_of
from drol_stats._errors import DrolValueError
from drol_stats._families import Family
from drol_stats._folds.plan import ALL_ROWS, Fold, ModelKey, Plan, fewest_training_rows
from drol_stats._inputs.exposure import as_counts
from drol_stats._inputs.lacking import without_lacking
from drol_stats._inputs.sources import Source, stacked
from drol_stats._learners import plugins
from drol_stats._learners.lacking_slopes import others_slopes, with_others_slopes
from drol_stats._learners.models import simplest
from drol_stats._learners.outcome import OutcomeLearner, Training, pooled_observed
from drol_stats._learners.partial_pooling import (
    with_own_deviations,
    with_own_intercept,
    with_shared_deviations,
)
from drol_stats._types import Model

_ONE_FOR_ALL = "`borrow` needs one `learner` and one number of `folds` for all sources."
_Trainings = Mapping[ModelKey, Training]


@dataclass
class PooledModels:
    """The pooled models of one set of rows, which the search's candidates share."""

    penalty: float | None = None
    """This is the penalty, if it has been tuned already."""
    fitted: dict[tuple[str, ModelKey], Model] = field(default_factory=dict)


def settled_learners(
    sources: Sequence[Source], plans: Sequence[Plan | None], settings: Settings
) -> list[OutcomeLearner]:
    """Return each source's learner, with "auto" replaced.

    A source with enough training rows gets the unpenalised fit, and the others share the learner
    that predicts them best. Under `borrow` all have one learner, which the pooled rows choose.
    """
    given = settings.learners(tuple(source.name for source in sources))
    if settings.borrow and any(learner.spec != given[0].spec for learner in given):
        raise DrolValueError(_ONE_FOR_ALL)
    if settings.borrow == "complete":
        return [_pooled_learner(sources, given[0], settings)] * len(given)
    width = sources[0].x.rows.width
    fewest = [
        np.inf if plan is None else fewest_training_rows(source.x.sampling.without_exposure, plan)
        for source, plan in zip(sources, plans, strict=True)
    ]
    if settings.borrow:
        fewest = [min(fewest)] * len(sources)
    learners = [learner.if_ample(rows, width) for learner, rows in zip(given, fewest, strict=True)]
    small = [s for s, learner in enumerate(learners) if learner.spec == "auto"]
    if not small:
        return learners

    trainings = [
        _trainings(sources[s], None, [ALL_ROWS], learners[s], settings)[ALL_ROWS] for s in small
    ]
    if settings.borrow:
        trainings = [_pooled_training(trainings, own_intercepts=True)]
    may_be_unpenalised = not settings.borrow and min(fewest[s] for s in small) > width + 1
    with plugins.blame("The default `learner` could not be chosen"):
        best = learners[small[0]].best_for(trainings, may_be_unpenalised)
    return [best if learner.spec == "auto" else learner for learner in learners]


def source_models(
    sources: Sequence[Source],
    plans: Sequence[Plan | None],
    learners: Sequence[OutcomeLearner],
    cross_fit: bool,
    settings: Settings,
    shared: PooledModels,
) -> list[dict[ModelKey, Model]]:
    """Return each source's fold models if `cross_fit`, and its model of all rows if needed.

    A source without a plan gives all its rows to the pooled models, and takes those as its own.
    """
    split = [s for s, plan in enumerate(plans) if plan is not None]
    trainings, family = [], learners[0].family
    for source, plan, learner in zip(sources, plans, learners, strict=True):
        keys = next(filter(None, [plan, *plans])).models_needed(cross_fit, settings.refit)
        trainings.append(_trainings(source, plan, keys, learner, settings))
    if settings.borrow and any(own.keys() != trainings[0].keys() for own in trainings):
        raise DrolValueError(_ONE_FOR_ALL)
    pooled = _pooled_models(learners[0], trainings, settings, shared) if settings.borrow else {}

    own_trainings = [trainings[s] for s in split]
    if settings.borrow == "shared":
        fitted = _fit_shared(family, own_trainings, pooled, settings)
    elif settings.borrow != "complete":
        own_sources, own_learners = [sources[s] for s in split], [learners[s] for s in split]
        fitted = _fit_separately(own_sources, own_learners, own_trainings, pooled, settings)
    elif settings.demean:
        fitted = [
            {key: with_own_intercept(family, pooled[key], own[key]) for key in own}
            for own in own_trainings
        ]
    else:
        fitted = [pooled] * len(split)
    by_position = dict(zip(split, fitted, strict=True))
    models = [dict(by_position.get(s, pooled)) for s in range(len(sources))]

    lacking = [(own, s.lacking) for own, s in zip(models, sources, strict=True) if s.lacking]
    for key in dict.fromkeys(key for own, _ in lacking for key in own):
        slopes = others_slopes(sources, [own.get(key) for own in models], learners)
        for own, columns in lacking:
            if key in own:
                own[key] = with_others_slopes(own[key], columns, slopes[columns.which])
    return models


def pooled_model(
    sources: Sequence[Source], learner: OutcomeLearner, settings: Settings, shared: PooledModels
) -> Model:
    """Fit one model to all the sources' rows. If each has its own intercept, it has their mean."""
    for source in sources:
        learner.require_suited(source)
    learner = _pooled_learner(sources, learner, settings)
    trainings = [_trainings(source, None, [ALL_ROWS], learner, settings) for source in sources]
    return _pooled_models(learner, trainings, settings, shared)[ALL_ROWS]


def _pooled_learner(
    sources: Sequence[Source], learner: OutcomeLearner, settings: Settings
) -> OutcomeLearner:
    """Return the learner, with "auto" replaced by the one that suits the pooled rows."""
    rows = sum(source.x.sampling.without_exposure.effective_rows for source in sources)
    width = sources[0].x.rows.width
    if (learner := learner.if_ample(rows, width)).spec != "auto":
        return learner
    own = [_trainings(s, None, [ALL_ROWS], learner, settings)[ALL_ROWS] for s in sources]
    return learner.best_for([_pooled_training(own, settings.has_own_intercepts)], rows > 2 * width)


def _trainings(
    source: Source,
    plan: Plan | None,
    keys: Sequence[ModelKey],
    learner: OutcomeLearner,
    settings: Settings,
) -> dict[ModelKey, Training]:
    """A built-in learner fits counts with an offset, and a user's fits their weighted rates."""
    source = as_counts(source) if learner.is_built_in else source
    source = source if settings.borrow else without_lacking(source)
    x = source.x.for_models()
    rows = dict.fromkeys(keys, x)
    if plan is not None and any(isinstance(key, Fold) for key in keys):
        rows.update(plan.training_rows(x).items())
    factors, is_centred = settings.factors(x), settings.has_own_intercepts
    trainings = {}
    for key in keys:
        y = source.y if plan is None else source.y[plan.training(key)]
        seed = key.outcome_seed(settings.seed)
        trainings[key] = Training(
            [rows[key]], y, seed, factors, is_centred, source.levels, observed=source.observed
        )
    return trainings


def _pooled_models(
    learner: OutcomeLearner,
    trainings: Sequence[_Trainings],
    settings: Settings,
    shared: PooledModels,
) -> dict[ModelKey, Model]:
    """Fit the pooled model ĝ for each key: to all rows, or to all sources' rows outside a fold."""
    missing = [key for key in trainings[0] if (learner.name, key) not in shared.fitted]
    tasks = [
        (learner, [own[key] for own in trainings], settings.has_own_intercepts, key, shared.penalty)
        for key in missing
    ]
    for key, model in zip(
        missing, settings.runner.map(_fit_pooled, tasks, "Pooled models"), strict=True
    ):
        shared.fitted[learner.name, key] = model
    return {key: shared.fitted[learner.name, key] for key in trainings[0]}


def _fit_pooled(
    learner: OutcomeLearner,
    by_source: Sequence[Training],
    own_intercepts: bool,
    key: ModelKey,
    penalty: float | None,
) -> Model:
    training = replace(_pooled_training(by_source, own_intercepts), known_penalty=penalty)
    with plugins.blame(f"`learner` failed for the pooled model, {key}"):
        (model,) = learner.fit([training])
    # A weighted estimator stays as its learner returned it, for `Baseline.model`.
    is_weighted = training.parts[0].sampling.is_weighted
    return model if is_weighted else simplest(model, training.parts[0].rows.width)


def _pooled_training(by_source: Sequence[Training], own_intercepts: bool) -> Training:
    parts = [training.parts[0] for training in by_source]
    y = np.concatenate([training.y for training in by_source])
    blocks = parts if own_intercepts else [stacked(parts)]
    return replace(by_source[0], parts=blocks, y=y, observed=pooled_observed(by_source))


def _fit_separately(
    sources: Sequence[Source],
    learners: Sequence[OutcomeLearner],
    trainings: Sequence[_Trainings],
    pooled: Mapping[ModelKey, Model],
    settings: Settings,
) -> list[dict[ModelKey, Model]]:
    """Fit each source's models by themselves, as deviations from the `pooled` ones if given.

    A worker gets one model, or all of a source's if the learner fits them in one batch.
    """
    tasks = []
    for source, learner, own in zip(sources, learners, trainings, strict=True):
        batches = [list(own)] if own and learner.is_batched else [[key] for key in own]
        for keys in batches:
            starts = {key: pooled[key] for key in keys if key in pooled}
            tasks.append((source.name, learner, {key: own[key] for key in keys}, starts))
    results = settings.runner.map(_fit_batch, tasks, "Outcome models")
    models = (model for batch in results for model in batch)
    return [{key: next(models) for key in own} for own in trainings]


def _fit_batch(
    name: Hashable, learner: OutcomeLearner, trainings: _Trainings, pooled: Mapping[ModelKey, Model]
) -> list[Model]:
    owners = [failure_of(name, key) for key in trainings]
    if pooled:
        pairs = [(pooled[key], training) for key, training in trainings.items()]
        return plugins.together(partial(with_own_deviations, learner), pairs, owners)
    batch = list(trainings.values())
    width = batch[0].parts[0].rows.width
    return [simplest(model, width) for model in plugins.together(learner.fit, batch, owners)]


def _fit_shared(
    family: Family,
    trainings: Sequence[_Trainings],
    pooled: Mapping[ModelKey, Model],
    settings: Settings,
) -> list[dict[ModelKey, Model]]:
    """Fit the models for borrow="shared". A worker gets one fold of all the sources."""
    tasks = [(family, model, [own[key] for own in trainings], key) for key, model in pooled.items()]
    by_key = settings.runner.map(_fit_mixed_model, tasks, "Outcome models")
    return [
        {key: models[s] for key, models in zip(pooled, by_key, strict=True)}
        for s in range(len(trainings))
    ]


def _fit_mixed_model(
    family: Family, pooled: Model, by_source: Sequence[Training], key: ModelKey
) -> list[Model]:
    with plugins.blame(f"borrow='shared' failed for {key}"):
        return with_shared_deviations(family, pooled, by_source)
