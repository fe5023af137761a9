"""The three steps in a row, for checked sources that are all in one place."""

from collections.abc import Sequence
from dataclasses import replace

from drol_stats._crossfit.agreement import require_same_splits
from drol_stats._crossfit.auc import Auc
from drol_stats._crossfit.cache import Cache, folds_key
from drol_stats._crossfit.correcting import FoldModels, correct_sources
from drol_stats._crossfit.estimate import Estimate, solve
from drol_stats._crossfit.fitting import fit_sources
from drol_stats._crossfit.nuisance import NuisanceEstimates, gather
from drol_stats._crossfit.outcome_models import remember_models
from drol_stats._crossfit.overlap import measure_overlap, pooled_rows_overlap, with_auc
from drol_stats._crossfit.ratios import CrossFittedRatio, Reweighting, cross_fit_ratios
from drol_stats._crossfit.settings import Settings, Stage
from drol_stats._crossfit.tiny_sources import plans_of, with_pooled_corrections
from drol_stats._folds.plan import Plan
from drol_stats._inputs.sources import Covariates, Source


def run(
    sources: Sequence[Source],
    target: Covariates | None,
    folds: object,
    settings: Settings,
    cache: Cache,
) -> Estimate:
    """Run Algorithm 1, or Algorithm 2 if there is no correction, and then measure the overlap.

    Without a `target`, the pooled source rows stand in. `folds` is the option of that name, with
    any labels read for these rows.
    """
    settings.check_for(tuple(source.name for source in sources))
    plans = plans_of(sources, folds, settings)
    reweighting = Reweighting.of(sources, plans, target)
    estimate = solve(nuisance_estimates(sources, plans, reweighting, settings, cache), settings)
    return replace(
        estimate, nuisance=_with_overlap(estimate.nuisance, reweighting, settings, cache)
    )


def nuisance_estimates(
    sources: Sequence[Source],
    plans: Sequence[Plan | None],
    reweighting: Reweighting,
    settings: Settings,
    cache: Cache,
) -> NuisanceEstimates:
    """Fit the models, predict on the target, and compute the corrections if they are needed."""
    target = reweighting.target
    assert target is not None
    fits = fit_sources(sources, plans, settings.needs_fold_models, settings, cache)
    if not settings.corrected:
        return gather(fits, target, settings, with_folds=False, sources=sources)
    require_same_splits(fits)
    ratios = cached_ratios(reweighting, settings, cache)
    nuisance = gather(fits, target, settings, with_folds=True, sources=sources)
    models = FoldModels.gathered(nuisance)
    corrections = correct_sources(reweighting.sources, reweighting.plans, ratios, models)
    return replace(nuisance, corrections=with_pooled_corrections(corrections, fits))


def cached_ratios(
    reweighting: Reweighting, settings: Settings, cache: Cache
) -> list[CrossFittedRatio]:
    key = "ratios", folds_key(reweighting.plans)
    return cache.computed(
        Stage.RATIOS, settings, key, lambda: cross_fit_ratios(reweighting, settings)
    )


def cache_of(estimate: Estimate) -> Cache:
    """Return a cache of an estimate's models and ratios, for a new fit to the same rows.

    The estimate must have been fitted here, and not aggregated from other sites.
    """
    cache, nuisance = Cache(), estimate.nuisance
    remember_models(nuisance.fits, estimate.settings, cache)
    if nuisance.corrections:
        folds = folds_key([Plan(fit.folds) for fit in nuisance.fits if fit.folds is not None])
        results = cache.results(Stage.RATIOS, estimate.settings)
        pairs = zip(nuisance.fits, nuisance.corrections, strict=True)
        measured = [part for fit, part in pairs if not fit.takes_pooled_model]
        results["ratios", folds] = list(map(CrossFittedRatio.of, measured))
        results["overlap", folds] = list(map(Auc.of, measured))
    return cache


def _with_overlap(
    nuisance: NuisanceEstimates, reweighting: Reweighting, settings: Settings, cache: Cache
) -> NuisanceEstimates:
    if nuisance.corrections:
        ratios = cached_ratios(reweighting, settings, cache)
        key = "overlap", folds_key(reweighting.plans)
        aucs = cache.computed(
            Stage.RATIOS, settings, key, lambda: measure_overlap(reweighting, ratios, settings)
        )
        by_name = {s.name: auc for s, auc in zip(reweighting.sources, aucs, strict=True)}
        parts = (with_auc(part, by_name.get(part.name, Auc())) for part in nuisance.corrections)
        nuisance = nuisance.annotated(corrections=tuple(parts))
    overlaps = pooled_rows_overlap(reweighting, nuisance, settings)
    return nuisance.annotated(pooled_rows_overlap=overlaps)
