"""Step 1, at each source: fit the outcome models f̂_l, and f̂_l^a without each fold a."""

from collections.abc import Mapping, Sequence

import numpy as np

from drol_stats._crossfit.outcome_jobs import fit_separately, fit_shared, fit_together
from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_fit import SourceFit, failure_of, fingerprint
from drol_stats._crossfit.sparsity import Missed, missed_signal
from drol_stats._errors import DrolValueError
from drol_stats._folds.plan import ALL_ROWS, Fold, ModelKey, Plan, fewest_training_rows
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._learners import plugins
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.models import average, predict_one
from drol_stats._learners.outcome import (
    Training,
    gives_probabilities,
    require_suited,
    settle_learner,
)
from drol_stats._seeds import SIGN_FLIPS, task_seed
from drol_stats._types import Array, Learner, Model


def fit_sources(
    sources: Sequence[Source],
    plans: Sequence[Plan],
    cross_fit: bool,
    settings: Settings,
    known: Sequence[SourceFit] = (),
    pooled: Mapping[ModelKey, Model] | None = None,
) -> list[SourceFit]:
    """Fit each source's fold models if `cross_fit`, and its model of all rows if that is needed.

    The models of `known` fits are used again, unless "auto" now means another learner. Under
    `borrow`, so are any `pooled` models.
    """
    learners = _checked_learners(sources, plans, settings)
    reused = list(map(_reusable, known, learners)) or [{} for _ in sources]
    keys = [plan.models_needed(cross_fit, settings.refit) for plan in plans]
    trainings = [
        _trainings(source, plan, [key for key in needed if key not in at_hand], settings)
        for source, plan, needed, at_hand in zip(sources, plans, keys, reused, strict=True)
    ]
    if settings.borrow and pooled is None:
        pooled = _pooled_models(trainings, learners, settings)
    if settings.borrow == "shared":
        fitted = fit_shared(trainings, pooled or {}, settings)
    else:
        fitted = fit_separately(sources, learners, trainings, pooled or {}, settings)

    fits = []
    for s, source in enumerate(sources):
        available = reused[s] | fitted[s]
        models = {key: available[key] for key in keys[s]}
        fits.append(
            _source_fit(source, plans[s] if cross_fit else None, learners[s], models, settings)
        )
    return fits


def pooled_models(
    sources: Sequence[Source],
    plans: Sequence[Plan],
    settings: Settings,
    known: Mapping[ModelKey, Model],
) -> dict[ModelKey, Model]:
    """The `known` pooled models, and any others that `fit_sources` needs under these settings."""
    learners = _checked_learners(sources, plans, settings)
    trainings = []
    for source, plan in zip(sources, plans, strict=True):
        needed = plan.models_needed(settings.needs_fold_models, settings.refit)
        trainings.append(_trainings(source, plan, [k for k in needed if k not in known], settings))
    return {**known, **_pooled_models(trainings, learners, settings)}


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
    return fit_together(learners[0], trainings, settings)


def _checked_learners(
    sources: Sequence[Source], plans: Sequence[Plan], settings: Settings
) -> list[Learner]:
    fewest = fewest_training_rows(sources, plans)
    given = settings.learners(tuple(source.name for source in sources))
    learners = [settle_learner(spec, fewest, sources[0].x.rows.width) for spec in given]
    for learner, source in zip(learners, sources, strict=True):
        require_suited(learner, source)
    return learners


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
    demean = settings.demean or bool(settings.borrow)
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
    if learner in ("lasso", "lasso_post") and isinstance(model, LinearModel):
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
        borrowed=bool(settings.borrow),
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
