"""The three steps in a row, for checked sources that are all in one place."""

from collections.abc import Sequence

from drol_stats._crossfit.agreement import require_same_splits
from drol_stats._crossfit.correcting import correct_sources
from drol_stats._crossfit.estimate import Estimate, solve
from drol_stats._crossfit.fitting import fit_sources
from drol_stats._crossfit.gamma import gather
from drol_stats._crossfit.settings import Settings
from drol_stats._folds import are_labels, assign_folds
from drol_stats._inputs.sources import Covariates, Source, by_source, pooled
from drol_stats._types import Array


def run(
    sources: Sequence[Source], target: Covariates | None, folds: object, settings: Settings
) -> Estimate:
    """Without a `target`, the pooled source rows stand in. `folds` is a number, or labels."""
    settings.check_for(tuple(source.name for source in sources))
    splits = split_sources(sources, folds, settings.repeats, settings.seed)
    rows = pooled([source.x for source in sources]) if target is None else target
    fits = fit_sources(sources, splits, settings.needs_fold_models, settings)
    corrections = []
    if settings.corrected:
        require_same_splits(fits)
        corrections = correct_sources(sources, splits, fits, rows, target is None, settings)
    return solve(gather(fits, corrections, rows, settings), settings)


def split_sources(sources: Sequence[Source], folds: object, repeats: int, seed: int) -> list[Array]:
    names = tuple(source.name for source in sources)
    given = by_source(folds, names, "folds") if are_labels(folds) else [folds] * len(names)
    counts, clusters = [len(s.y) for s in sources], [s.x.cluster for s in sources]
    return assign_folds(given, counts, clusters, repeats, seed, [f"source {n!r}" for n in names])
