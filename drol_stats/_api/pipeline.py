"""The three steps in a row, for checked sources that are all in one place."""

from collections.abc import Sequence
from typing import NamedTuple

from drol_stats._crossfit.agreement import require_same_splits
from drol_stats._crossfit.correcting import SourceCorrection, correct_sources
from drol_stats._crossfit.estimate import Estimate, solve
from drol_stats._crossfit.fitting import SourceFit, fit_sources
from drol_stats._crossfit.gamma import gather
from drol_stats._crossfit.settings import Settings
from drol_stats._folds import are_labels, assign_folds
from drol_stats._inputs.sources import Covariates, Source, by_source, pooled
from drol_stats._types import Array


class Known(NamedTuple):
    """Earlier results on the same rows, whose models and whose ratios still hold."""

    fits: Sequence[SourceFit] = ()
    corrections: Sequence[SourceCorrection] = ()


def run(
    sources: Sequence[Source],
    target: Covariates | None,
    folds: object,
    settings: Settings,
    known: Known | None = None,
) -> Estimate:
    """Without a `target`, the pooled source rows stand in. `folds` is a number, or labels."""
    known = known or Known()
    settings.check_for(tuple(source.name for source in sources))
    splits = split_sources(sources, folds, settings.repeats, settings.seed)
    rows = pooled([source.x for source in sources]) if target is None else target
    fits = fit_sources(sources, splits, settings.needs_fold_models, settings, known.fits)
    corrections = []
    if settings.corrected:
        require_same_splits(fits)
        corrections = correct_sources(
            sources, splits, fits, rows, target is None, settings, known.corrections
        )
    return solve(gather(fits, corrections, rows, settings), settings)


def split_sources(sources: Sequence[Source], folds: object, repeats: int, seed: int) -> list[Array]:
    names = tuple(source.name for source in sources)
    given = by_source(folds, names, "folds") if are_labels(folds) else [folds] * len(names)
    counts, clusters = [len(s.y) for s in sources], [s.x.cluster for s in sources]
    return assign_folds(given, counts, clusters, repeats, seed, [f"source {n!r}" for n in names])
