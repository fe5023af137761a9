"""Step 1, at each source: fit the outcome models f̂_l, and f̂_l^a without each fold a."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_fit import SourceFit, failure_of, fingerprint
from drol_stats._crossfit.sparsity import Missed, missed_signal
from drol_stats._errors import DrolValueError
from drol_stats._folds.plan import ALL_ROWS, Fold, ModelKey, Plan, fewest_training_rows
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._learners import plugins
from drol_stats._learners.linear import LinearModel, LogisticModel
from drol_stats._learners.logistic import departed
from drol_stats._learners.models import average, combined, predict_one, simplest
from drol_stats._learners.outcome import (
    Training,
    fit_outcomes,
    gives_probabilities,
    in_lockstep,
    require_suited,
    settle_learner,
)
from drol_stats._seeds import SIGN_FLIPS, task_seed
from drol_stats._types import Array, Learner, Model


class _Job(NamedTuple):
    """One model to fit. With a `pooled` model ĝ, it is ĝ plus the learner on ĝ's residuals.

    For a logistic ĝ, the two are added as log-odds.
    """

    training: Training
    owner: str
    pooled: Model | None = None


def fit_sources(
    sources: Sequence[Source],
    plans: Sequence[Plan],
    cross_fit: bool,
    settings: Settings,
    known: Sequence[SourceFit] = (),
) -> list[SourceFit]:
    """Fit each source's fold models if `cross_fit`, and its model of all rows if that is needed.

    The models of `known` fits are used again, unless "auto" now means another learner.
    """
    learners = _settled_learners(sources, plans, settings)
    for learner, source in zip(learners, sources, strict=True):
        require_suited(learner, source)
    reused = list(map(_reusable, known, learners)) or [{} for _ in sources]
    keys = [plan.models_needed(cross_fit, settings.refit) for plan in plans]
    trainings = [
        _trainings(source, plan, [key for key in needed if key not in at_hand], settings)
        for source, plan, needed, at_hand in zip(sources, plans, keys, reused, strict=True)
    ]
    pooled = _pooled_models(trainings, learners, settings) if settings.borrow else {}
    fitted = _fit_all(sources, learners, trainings, pooled, settings)

    fits = []
    for s, source in enumerate(sources):
        available = reused[s] | fitted[s]
        models = {key: available[key] for key in keys[s]}
        fits.append(
            _source_fit(source, plans[s] if cross_fit else None, learners[s], models, settings)
        )
    return fits


def _settled_learners(
    sources: Sequence[Source], plans: Sequence[Plan], settings: Settings
) -> list[Learner]:
    fewest = fewest_training_rows(sources, plans)
    given = settings.learners(tuple(source.name for source in sources))
    return [settle_learner(spec, fewest, sources[0].x.rows.width) for spec in given]


def _reusable(fit: SourceFit, learner: Learner) -> dict[ModelKey, Model]:
    if fit.learner != plugins.name_of(learner):
        return {}
    models: dict[ModelKey, Model] = {ALL_ROWS: fit.model} if fit.refit else {}
    if fit.n_folds > 1:
        for split, number in np.ndindex(len(fit.fold_models), fit.n_folds):
            models[Fold(split, number)] = fit.fold_models[split][number]
    return models


def _trainings(
    source: Source, plan: Plan, keys: Sequence[ModelKey], settings: Settings
) -> dict[ModelKey, Training]:
    x = source.x.for_models()
    rows: dict[ModelKey, Covariates] = {ALL_ROWS: x}
    if any(isinstance(key, Fold) for key in keys):
        rows.update(plan.training_rows(x).items())
    factors = settings.factors(x)
    demean = settings.demean or settings.borrow
    return {
        key: Training(
            [rows[key]],
            source.y[plan.training(key)],
            key.outcome_seed(settings.seed),
            factors,
            demean,
        )
        for key in keys
    }


def _pooled_models(
    trainings: Sequence[Mapping[ModelKey, Training]],
    learners: Sequence[Learner],
    settings: Settings,
) -> dict[ModelKey, Model]:
    """What `borrow` starts from: ĝ for each fold, from every source's rows outside that fold."""
    keys = list(trainings[0])
    if any(spec != learners[0] for spec in learners) or any(list(t) != keys for t in trainings):
        raise DrolValueError(
            "`borrow` needs one `learner` and one number of `folds` for all sources."
        )
    tasks = []
    for key in keys:
        by_source = [of_source[key] for of_source in trainings]
        parts = [training.parts[0] for training in by_source]
        y = np.concatenate([training.y for training in by_source])
        owner = f"`learner` failed for the pooled model, {key}"
        tasks.append((learners[0], [_Job(replace(by_source[0], parts=parts, y=y), owner)]))
    fitted = settings.runner.map(_fit_batch, tasks, "Pooled models")
    return {key: model for key, (model,) in zip(keys, fitted, strict=True)}


def _fit_all(
    sources: Sequence[Source],
    learners: Sequence[Learner],
    trainings: Sequence[Mapping[ModelKey, Training]],
    pooled: Mapping[ModelKey, Model],
    settings: Settings,
) -> list[dict[ModelKey, Model]]:
    """A worker gets one model, or all of a source's if they share their passes over its rows."""
    batches = []
    for source, learner, of_source in zip(sources, learners, trainings, strict=True):
        jobs = [
            _Job(training, failure_of(source.name, key), pooled.get(key))
            for key, training in of_source.items()
        ]
        if jobs and in_lockstep(learner):
            batches.append((learner, jobs))
        else:
            batches += [(learner, [job]) for job in jobs]
    results = settings.runner.map(_fit_batch, batches, "Outcome models")
    models = (model for batch in results for model in batch)
    return [{key: next(models) for key in of_source} for of_source in trainings]


def _fit_batch(learner: Learner, jobs: Sequence[_Job]) -> list[Model]:
    if isinstance(jobs[0].pooled, LogisticModel):
        return list(map(_logistic_departure, jobs))
    trainings = [_less_pooled(job) for job in jobs]
    fitted = plugins.together(partial(fit_outcomes, learner), trainings, [j.owner for j in jobs])
    models = []
    for job, model in zip(jobs, fitted, strict=True):
        model = simplest(model, job.training.parts[0].rows.width)
        models.append(model if job.pooled is None else combined([job.pooled, model], [1, 1]))
    return models


def _logistic_departure(job: _Job) -> Model:
    assert isinstance(job.pooled, LogisticModel)
    with plugins.blame(job.owner):
        return departed(job.pooled, job.training.logistic_problem)


def _less_pooled(job: _Job) -> Training:
    training = job.training
    if job.pooled is None:
        return training
    return replace(training, y=training.y - predict_one(job.pooled, training.parts[0], job.owner))


def _source_fit(
    source: Source,
    plan: Plan | None,
    learner: Learner,
    models: Mapping[ModelKey, Model],
    settings: Settings,
) -> SourceFit:
    """`plan` is None if there is no cross-fitting."""
    units = source.x.units
    by_split: tuple[tuple[Model, ...], ...] = ()
    mse = residual_variance = np.nan
    if plan is not None:
        by_split = tuple(
            tuple(models[plan.model_for(fold)] for fold in plan.folds_of(split))
            for split in range(plan.n_splits)
        )
        residuals = (_out_of_fold(source, plan, models) - source.y).T
        mse = float(units.mean(residuals**2).mean())
        residual_variance = float(units.variance(residuals).mean())
    fold_models = [model for split in by_split for model in split]
    model = models[ALL_ROWS] if ALL_ROWS in models else average(fold_models)
    missed = Missed()
    if learner == "lasso" and isinstance(model, LinearModel):
        support = np.flatnonzero(model.coef)
        missed = missed_signal(source, support, task_seed(settings.seed, SIGN_FLIPS))
    return SourceFit(
        name=source.name,
        learner=plugins.name_of(learner),
        model=model,
        fold_models=by_split,
        refit=ALL_ROWS in models,
        columns=source.x.columns,
        n_rows=len(source.y),
        n_columns=source.x.rows.width,
        y_mean=float(units.mean(source.y)),
        y_variance=float(units.variance(source.y)),
        mse=mse,
        folds=None if plan is None else plan.labels,
        fingerprint=fingerprint([model, *fold_models]),
        clustered=units.is_clustered,
        residual_variance=residual_variance,
        borrowed=settings.borrow,
        missed_share=missed.share,
        dense_score=missed.dense_score,
        kish_rows=units.effective_rows if units.is_weighted else None,
        weightless_rows=source.x.weightless,
        n_units=units.count,
        effective_units=units.effective_count,
        gives_probabilities=gives_probabilities(learner),
    )


def _out_of_fold(source: Source, plan: Plan, models: Mapping[ModelKey, Model]) -> Array:
    """Each row's prediction by the model that did not see it, of shape (splits, rows)."""
    predictions = {}
    for fold in plan.folds:
        held_out = source.x.subset(plan.held_out(fold))
        model = models[plan.model_for(fold)]
        predictions[fold] = predict_one(model, held_out, failure_of(source.name, fold))
    return plan.assemble(predictions)
