"""Fit the outcome models in batches: by source, pooled, or partially pooled."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from drol_stats._crossfit.cache import Cache, folds_key
from drol_stats._crossfit.settings import Settings, Stage
from drol_stats._crossfit.source_fit import SourceFit, failure_of
from drol_stats._errors import DrolValueError
from drol_stats._families import Family
from drol_stats._folds.plan import ALL_ROWS, Fold, ModelKey, Plan, fewest_training_rows
from drol_stats._inputs.exposure import as_counts
from drol_stats._inputs.lacking import without_lacking
from drol_stats._inputs.sources import Source, stacked
from drol_stats._learners import plugins
from drol_stats._learners.lacking_slopes import others_slopes, with_others_slopes
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.models import simplest
from drol_stats._learners.outcome import OutcomeLearner, Training, pooled_observed
from drol_stats._learners.partial_pooling import (
    with_own_deviations,
    with_own_intercept,
    with_shared_deviations,
)
from drol_stats._types import Model

_PENALTY = "the tuned penalty"
_Trainings = Mapping[ModelKey, Training]


@dataclass(frozen=True)
class _CacheKeys:
    """What a cached model depends on, besides the options of its stage."""

    folds: bytes | None
    is_centred: bool

    def of(self, owner: Hashable, key: ModelKey, learner: str, is_built_in: bool) -> Hashable:
        """Return a model's cache key. Centring the outcome matters only for a user's learner."""
        folds = self.folds if isinstance(key, Fold) else None
        return owner, key, folds, learner, self.is_centred and not is_built_in


def settled_learners(
    sources: Sequence[Source], plans: Sequence[Plan | None], settings: Settings, cache: Cache
) -> list[OutcomeLearner]:
    """Return each source's learner, with "auto" replaced.

    A source with enough training rows gets the unpenalised fit, and the others share the learner
    that predicts them best. Under `borrow` all have one learner, which the pooled rows choose.
    """
    given = settings.learners(tuple(source.name for source in sources))
    if settings.borrow == "complete":
        return [_pooled_learner(sources, learner, settings, cache) for learner in given]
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
    choose = partial(learners[small[0]].best_for, trainings, may_be_unpenalised)
    key = "auto", *small, may_be_unpenalised
    with plugins.blame("The default `learner` could not be chosen"):
        best = cache.computed(Stage.SOURCE_MODELS, settings, key, choose)
    return [best if learner.spec == "auto" else learner for learner in learners]


def source_models(
    sources: Sequence[Source],
    plans: Sequence[Plan | None],
    learners: Sequence[OutcomeLearner],
    cross_fit: bool,
    settings: Settings,
    cache: Cache,
) -> list[dict[ModelKey, Model]]:
    """Return each source's fold models if `cross_fit`, and its model of all rows if needed.

    A source without a plan gives all its rows to the pooled models, and takes those as its own.
    """
    split = [s for s, plan in enumerate(plans) if plan is not None]
    own_plans = [plan for plan in plans if plan is not None]
    cached = cache.results(Stage.SOURCE_MODELS, settings)
    keys = _CacheKeys(folds_key(own_plans), _is_centred(settings))
    wanted, trainings = [], []
    for source, plan, learner in zip(sources, plans, learners, strict=True):
        needed = (plan or own_plans[0]).models_needed(cross_fit, settings.refit)
        owner = source.name, plan is None, _is_centred(settings) and bool(settings.borrow)
        own = {key: keys.of(owner, key, learner.name, learner.is_built_in) for key in needed}
        wanted.append(own)
        missing = [key for key in own if own[key] not in cached]
        trainings.append(_trainings(source, plan, missing, learner, settings))

    if settings.borrow:
        _require_one_model_of_all(learners, wanted)
        if any(own.keys() != trainings[0].keys() for own in trainings):  # `folds` has changed
            trainings = [
                _trainings(*each, settings)
                for each in zip(sources, plans, map(list, wanted), learners, strict=True)
            ]
        pooled = _pooled_models(learners[0], trainings, keys, settings, cache)
    else:
        pooled = {}
    own_trainings = [trainings[s] for s in split]
    if settings.borrow == "complete":
        family = learners[0].family
        fitted = [
            {
                key: with_own_intercept(family, pooled[key], training)
                if settings.demean
                else pooled[key]
                for key, training in own.items()
            }
            for own in own_trainings
        ]
    elif settings.borrow == "shared":
        fitted = _fit_shared(learners[0].family, own_trainings, pooled, settings)
    else:
        own_sources, own_learners = [sources[s] for s in split], [learners[s] for s in split]
        fitted = _fit_separately(own_sources, own_learners, own_trainings, pooled, settings)
    by_position = dict(zip(split, fitted, strict=True))
    for s, own in enumerate(wanted):
        cached.update({own[key]: by_position.get(s, pooled)[key] for key in trainings[s]})
    if any(source.lacking is not None for source in sources):
        for key in dict.fromkeys(key for new in trainings for key in new):
            models = [cached[own[key]] if key in own else None for own in wanted]
            slopes = others_slopes(sources, models, learners)
            for source, own, new in zip(sources, wanted, trainings, strict=True):
                if source.lacking is not None and key in new:
                    theirs = slopes[source.lacking.which]
                    cached[own[key]] = with_others_slopes(cached[own[key]], source.lacking, theirs)
    return [{key: cached[cache_key] for key, cache_key in own.items()} for own in wanted]


def remember_models(fits: Sequence[SourceFit], settings: Settings, cache: Cache) -> None:
    """Put the models of earlier fits, which were made under these settings, into the cache."""
    plans = [Plan(fit.folds) for fit in fits if fit.folds is not None]
    keys = _CacheKeys(folds_key(plans), _is_centred(settings))
    cached = cache.results(Stage.SOURCE_MODELS, settings)
    for fit in fits:
        models: dict[ModelKey, Model] = {ALL_ROWS: fit.model} if fit.refit else {}
        for split, number in np.ndindex(len(fit.fold_models), fit.n_folds):
            models[Fold(split, number)] = fit.fold_models[split][number]
        for key, model in models.items():
            owner = fit.name, fit.takes_pooled_model, _is_centred(settings) and fit.borrowed
            cached[keys.of(owner, key, fit.learner, fit.built_in)] = model


def pooled_model(
    sources: Sequence[Source], learner: OutcomeLearner, settings: Settings, cache: Cache
) -> Model:
    """Fit the pooled baseline, which is one model of all the sources' rows.

    Under `demean`, each source has an intercept of its own, and the model has their mean.
    """
    return _pooled_model(sources, learner, replace(settings, borrow="complete"), cache)


def tune_pooled_penalty(
    sources: Sequence[Source], settings: Settings, cache: Cache, for_folds: Cache
) -> None:
    """Tune the pooled model's penalty on all rows, for later fits that use the cache `for_folds`.

    Only a penalty that takes a cross-validation of its own is kept.
    """
    learner = settings.learners(tuple(source.name for source in sources))[0]
    if learner.properties.is_cross_validated:
        model = _pooled_model(sources, learner, settings, cache)
        assert isinstance(model, LinearModel)
        key = _PENALTY, _is_centred(settings)
        for_folds.results(Stage.POOLED_MODELS, settings)[key] = model.penalty


def _pooled_model(
    sources: Sequence[Source], learner: OutcomeLearner, settings: Settings, cache: Cache
) -> Model:
    for source in sources:
        learner.require_suited(source)
    learner = _pooled_learner(sources, learner, settings, cache)
    trainings = [_trainings(source, None, [ALL_ROWS], learner, settings) for source in sources]
    keys = _CacheKeys(None, _is_centred(settings))
    return _pooled_models(learner, trainings, keys, settings, cache)[ALL_ROWS]


def _pooled_learner(
    sources: Sequence[Source], learner: OutcomeLearner, settings: Settings, cache: Cache
) -> OutcomeLearner:
    """Return the learner, with "auto" replaced by the one that suits the pooled rows."""
    rows = sum(source.x.sampling.without_exposure.effective_rows for source in sources)
    width, is_centred = sources[0].x.rows.width, _is_centred(settings)
    if (learner := learner.if_ample(rows, width)).spec != "auto":
        return learner

    def choose() -> OutcomeLearner:
        own = [_trainings(s, None, [ALL_ROWS], learner, settings)[ALL_ROWS] for s in sources]
        return learner.best_for([_pooled_training(own, is_centred)], rows > 2 * width)

    return cache.computed(Stage.POOLED_MODELS, settings, ("auto", is_centred), choose)


def _is_centred(settings: Settings) -> bool:
    """Whether each source has an intercept of its own in a pooled model."""
    return bool(settings.demean) or settings.pools_partially


def _trainings(
    source: Source,
    plan: Plan | None,
    keys: Sequence[ModelKey],
    learner: OutcomeLearner,
    settings: Settings,
) -> dict[ModelKey, Training]:
    """A built-in learner fits counts with an offset, and a user's fits their weighted rates."""
    if not keys:
        return {}
    source = as_counts(source) if learner.is_built_in else source
    source = source if settings.borrow else without_lacking(source)
    x = source.x.for_models()
    rows = dict.fromkeys(keys, x)
    if plan is not None and any(isinstance(key, Fold) for key in keys):
        rows.update(plan.training_rows(x).items())
    factors, is_centred = settings.factors(x), _is_centred(settings)
    trainings = {}
    for key in keys:
        y = source.y if plan is None else source.y[plan.training(key)]
        seed = key.outcome_seed(settings.seed)
        trainings[key] = Training(
            [rows[key]], y, seed, factors, is_centred, source.levels, observed=source.observed
        )
    return trainings


def _require_one_model_of_all(
    learners: Sequence[OutcomeLearner], wanted: Sequence[Mapping[ModelKey, Hashable]]
) -> None:
    has_one_learner = all(learner.spec == learners[0].spec for learner in learners)
    if not has_one_learner or any(own.keys() != wanted[0].keys() for own in wanted):
        raise DrolValueError(
            "`borrow` needs one `learner` and one number of `folds` for all sources."
        )


def _pooled_models(
    learner: OutcomeLearner,
    trainings: Sequence[Mapping[ModelKey, Training]],
    keys: _CacheKeys,
    settings: Settings,
    cache: Cache,
) -> dict[ModelKey, Model]:
    """Fit the pooled model ĝ for each key: to all rows, or to all sources' rows outside a fold."""
    cached, own_intercepts = cache.results(Stage.POOLED_MODELS, settings), keys.is_centred
    wanted = {
        k: keys.of(own_intercepts, k, learner.name, learner.is_built_in) for k in trainings[0]
    }
    missing = [key for key in wanted if wanted[key] not in cached]
    penalty = cached.get((_PENALTY, own_intercepts))
    tasks = [
        (learner, [own[key] for own in trainings], own_intercepts, key, penalty) for key in missing
    ]
    fitted = settings.runner.map(_fit_pooled, tasks, "Pooled models")
    cached.update({wanted[key]: model for key, model in zip(missing, fitted, strict=True)})
    return {key: cached[cache_key] for key, cache_key in wanted.items()}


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
