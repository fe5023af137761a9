"""The three steps in a row, for checked sources that are all in one place."""

from collections.abc import Sequence
from typing import NamedTuple

from drol_stats._crossfit.agreement import require_same_splits
from drol_stats._crossfit.correcting import correct_sources
from drol_stats._crossfit.estimate import Estimate, solve
from drol_stats._crossfit.fitting import fit_sources
from drol_stats._crossfit.gamma import gather
from drol_stats._crossfit.ratios import CrossFittedRatio, cross_fit_ratios
from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_fit import SourceFit
from drol_stats._folds.assignment import plan_folds
from drol_stats._inputs.sources import Covariates, Source, stacked


class Known(NamedTuple):
    """Earlier results on the same rows, whose models and whose ratios still hold."""

    fits: Sequence[SourceFit] = ()
    ratios: Sequence[CrossFittedRatio] = ()


def run(
    sources: Sequence[Source],
    target: Covariates | None,
    folds: object,
    settings: Settings,
    known: Known | None = None,
) -> Estimate:
    """Algorithm 1, or without a correction Algorithm 2.

    Without a `target`, the pooled source rows stand in. `folds` is the option of that name, with
    any labels read for these rows.
    """
    known = known or Known()
    settings.check_for(tuple(source.name for source in sources))
    plans = plan_folds(sources, folds, settings.repeats, settings.seed)
    is_pooled = target is None
    if target is None:
        target = stacked([source.x for source in sources])
    fits = fit_sources(sources, plans, settings.needs_fold_models, settings, known.fits)
    corrections = []
    if settings.corrected:
        require_same_splits(fits)
        ratios = known.ratios or cross_fit_ratios(sources, plans, target, is_pooled, settings)
        corrections = correct_sources(sources, plans, ratios, fits, target, settings)
    return solve(gather(fits, corrections, target, settings), settings)
