"""Algorithm 1 from top to bottom, for sources that are all in one place."""

from collections.abc import Sequence
from dataclasses import replace

from drol_stats._data.reading import Data
from drol_stats._estimator.correction import FoldModels, correct_sources
from drol_stats._estimator.estimate import Estimate, solve
from drol_stats._estimator.gamma import NuisanceEstimates, gather
from drol_stats._estimator.overlap import Auc, measure_overlap, pooled_rows_overlap, with_auc
from drol_stats._estimator.pieces import SourceCorrection, SourceFit, require_same_splits
from drol_stats._estimator.ratios import CrossFittedRatio, Reweighting, cross_fit_ratios
from drol_stats._estimator.settings import Settings
from drol_stats._estimator.source_models import fit_sources
from drol_stats._estimator.tiny_sources import plans_of, with_pooled_corrections


def run(
    data: Data,
    settings: Settings,
    fits: Sequence[SourceFit] = (),
    corrections: Sequence[SourceCorrection] = (),
) -> Estimate:
    """Run Algorithm 1, or Algorithm 2 if there is no correction.

    An earlier fit to the same rows may supply the models, as `fits`, or the ratios, in its
    `corrections`.
    """
    settings.check_for(data.names)
    plans = plans_of(data.sources, data.folds, settings)
    reweighting = Reweighting.of(data.sources, plans, data.target, settings.needs_frames)
    if not fits or (settings.needs_fold_models and not fits[0].fold_models):
        fits = fit_sources(data.sources, plans, settings.needs_fold_models, settings)
    if not settings.corrected:
        return solve(nuisance_estimates(data, reweighting, fits, (), settings), settings)

    require_same_splits(fits)
    earlier = [part for part, plan in zip(corrections, plans, strict=False) if plan is not None]
    ratios = list(map(CrossFittedRatio.of, earlier)) or cross_fit_ratios(reweighting, settings)
    nuisance = nuisance_estimates(data, reweighting, fits, ratios, settings)

    # The overlap is only reported. The estimate does not depend on it.
    aucs = list(map(Auc.of, earlier)) or measure_overlap(reweighting, ratios, settings)
    by_name = {source.name: auc for source, auc in zip(reweighting.sources, aucs, strict=True)}
    parts = [with_auc(part, by_name.get(part.name, Auc())) for part in nuisance.corrections]
    nuisance = replace(nuisance, corrections=tuple(parts))
    overlaps = pooled_rows_overlap(reweighting, nuisance, settings)
    return solve(replace(nuisance, pooled_rows_overlap=overlaps), settings)


def nuisance_estimates(
    data: Data,
    reweighting: Reweighting,
    fits: Sequence[SourceFit],
    ratios: Sequence[CrossFittedRatio],
    settings: Settings,
) -> NuisanceEstimates:
    """Predict on the target and, given any `ratios`, estimate each source's column of D."""
    assert reweighting.target is not None
    nuisance = gather(fits, reweighting.target, settings, bool(ratios), data.sources)
    if not ratios:
        return replace(nuisance, pooled_rows_overlap=reweighting.is_pooled)
    models = FoldModels.gathered(nuisance)
    corrections = correct_sources(reweighting.sources, reweighting.plans, ratios, models)
    return replace(nuisance, corrections=with_pooled_corrections(corrections, fits))
