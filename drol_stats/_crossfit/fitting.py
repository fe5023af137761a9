"""Step 1, at each source: fit the outcome models f̂_l, and f̂_l^a without each fold a."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from drol_stats._crossfit.outcome_models import PooledModels, settled_learners, source_models
from drol_stats._crossfit.residuals import Residuals
from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_fit import SourceFit, failure_of, fingerprint, out_of_fold
from drol_stats._crossfit.sparsity import Missed, missed_signal
from drol_stats._crossfit.tiny_sources import with_pooled_errors
from drol_stats._errors import DrolValueError
from drol_stats._folds.plan import ALL_ROWS, ModelKey, Plan
from drol_stats._inputs.sources import Source, binary_levels
from drol_stats._learners.linear import is_linear
from drol_stats._learners.models import Models, average
from drol_stats._learners.outcome import OutcomeLearner
from drol_stats._seeds import SIGN_FLIPS, task_seed
from drol_stats._types import Model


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
    learners = settled_learners(sources, plans, settings)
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
