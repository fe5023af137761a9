"""Step 1, at each source: fit the outcome models f̂_l, and f̂_l^a without each fold a."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from drol_stats._data.exposure import as_counts
from drol_stats._data.folds import ALL_ROWS, Fold, ModelKey, Plan, fewest_training_rows
from drol_stats._data.imputation import without_lacking
from drol_stats._data.sources import Source, binary_levels, stacked
from drol_stats._estimator.intercepts import Residuals
from drol_stats._estimator.missed_signal import Missed, missed_signal
from drol_stats._estimator.pieces import SourceFit, failure_of, fingerprint, out_of_fold
from drol_stats._estimator.settings import Settings
from drol_stats._estimator.tiny_sources import with_pooled_errors
from drol_stats._families import Family
from drol_stats._messages import DrolValueError
from drol_stats._models import users
from drol_stats._models.learners import OutcomeLearner, Training, pooled_observed
from drol_stats._models.linear import is_linear
from drol_stats._models.pooling import (
    others_slopes,
    with_others_slopes,
    with_own_deviations,
    with_own_intercept,
    with_shared_deviations,
)
from drol_stats._models.predicting import Models, average, simplest
from drol_stats._models.users import blame
from drol_stats._seeds import SIGN_FLIPS, task_seed
from drol_stats._types import Model

# Fit the outcome models in batches: by source, pooled, or partially pooled.

_ONE_FOR_ALL = "`borrow` needs one `learner` and one number of `folds` for all sources."
_Trainings = Mapping[ModelKey, Training]


@dataclass
class PooledModels:
    """The pooled models of one set of rows, which the search's candidates share."""

    penalty: float | None = None
    """This is the penalty, if it has been tuned already."""
    fitted: dict[tuple[str, ModelKey], Model] = field(default_factory=dict)


def _settled_learners(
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
    with blame("The default `learner` could not be chosen"):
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
    with blame(f"`learner` failed for the pooled model, {key}"):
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
        return users.together(partial(with_own_deviations, learner), pairs, owners)
    batch = list(trainings.values())
    width = batch[0].parts[0].rows.width
    return [simplest(model, width) for model in users.together(learner.fit, batch, owners)]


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
    with blame(f"borrow='shared' failed for {key}"):
        return with_shared_deviations(family, pooled, by_source)


def fit_sources(
    sources: Sequence[Source],
    plans: Sequence[Plan | None],
    cross_fit: bool,
    settings: Settings,
    shared: PooledModels | None = None,
) -> list[SourceFit]:
    """Fit each source's fold models if `cross_fit`, and its model of all rows if that is needed.

    A source without a plan takes the pooled models.
    """
    _require_suited_learners(sources, settings)
    learners = _settled_learners(sources, plans, settings)
    models = source_models(sources, plans, learners, cross_fit, settings, shared or PooledModels())
    fits = [
        _source_fit(source, plan if cross_fit else None, learner, own, settings)
        for source, plan, learner, own in zip(sources, plans, learners, models, strict=True)
    ]
    for s in (s for s, plan in enumerate(plans) if plan is None):
        first = next(plan for plan in plans if plan is not None)
        by_split = _by_split(first, models[s]) if cross_fit else ()
        fits[s] = replace(fits[s], fold_models=by_split, takes_pooled_model=True)
    return with_pooled_errors(fits)


def _by_split(plan: Plan, models: Mapping[ModelKey, Model]) -> tuple[tuple[Model, ...], ...]:
    return tuple(
        tuple(models[plan.model_for(fold)] for fold in plan.folds_of(split))
        for split in range(plan.n_splits)
    )


def _require_suited_learners(sources: Sequence[Source], settings: Settings) -> None:
    learners = settings.learners(tuple(source.name for source in sources))
    for learner, source in zip(learners, sources, strict=True):
        learner.require_suited(source)
    if sources[0].x.offset is not None and len({learner.family for learner in learners}) > 1:
        raise DrolValueError("An offset needs one link, so every `learner` must have one `family`.")


def _source_fit(
    source: Source,
    plan: Plan | None,
    learner: OutcomeLearner,
    models: Mapping[ModelKey, Model],
    settings: Settings,
) -> SourceFit:
    """Assemble one source's models and diagnostics. `plan` is None without cross-fitting."""
    x, sampling, family = source.x, source.x.sampling, learner.family
    by_split: tuple[tuple[Model, ...], ...] = ()
    mse = residual_variance = dispersion = np.nan
    if plan is not None:
        by_split = _by_split(plan, models)
        by_fold = {
            fold: Models([models[plan.model_for(fold)]], [failure_of(source.name, fold)])
            for fold in plan.folds
        }
        predictions = out_of_fold(by_fold, x, plan)[..., 0]
        residuals = (predictions - source.y).T
        pearson = [Residuals.of(family, source.y, f, f).pearson(sampling) for f in predictions]
        dispersion = float(sampling.mean(np.mean(pearson, axis=0)))
        mse = float(sampling.mean(residuals**2).mean())
        residual_variance = float(sampling.variance(residuals).mean())
    fold_models = [model for key, model in models.items() if key != ALL_ROWS] or [
        model for split in by_split for model in split
    ]
    model = models[ALL_ROWS] if ALL_ROWS in models else average(fold_models)
    missed = Missed()
    if learner.properties.is_scaled and is_linear(model):
        support = np.flatnonzero(model.coef)
        missed = missed_signal(source, support, task_seed(settings.seed, SIGN_FLIPS))
    constant = family.best_constant(source.y, sampling, x.offset)
    null_residuals = source.y - family.on_top_of(constant, x.offset, len(x))
    levels, of_rows = binary_levels([source]), sampling.without_exposure
    return SourceFit(
        name=source.name,
        learner=learner.name,
        model=model,
        fold_models=by_split,
        refit=ALL_ROWS in models,
        columns=x.columns,
        n_rows=len(source.y),
        n_columns=x.rows.width,
        y_mean=constant,
        y_variance=float(sampling.variance(null_residuals)),
        mse=mse,
        folds=None if plan is None else plan.labels,
        fingerprint=fingerprint(model, fold_models),
        clustered=sampling.is_clustered,
        residual_variance=residual_variance,
        borrowed=bool(settings.borrow),
        missed_share=missed.share,
        dense_score=missed.dense_score,
        kish_rows=of_rows.effective_rows if of_rows.is_weighted else None,
        weightless_rows=x.weightless,
        n_clusters=sampling.count,
        effective_clusters=of_rows.effective_count,
        dispersion=dispersion,
        demean=None if settings.demean is None else bool(settings.demean),
        mean_exposure=sampling.mean_exposure,
        family=family.name,
        built_in=learner.is_built_in,
        levels=None if levels is None else levels.labels,
        has_offset=x.offset is not None or sampling.exposure is not None,
    )
