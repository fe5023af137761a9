"""Which fold's models may be scored on each of the target's rows.

A model flatters the rows that trained it. So a target row that is also a source's, or whose cluster
is, goes to the models that were fitted without it.
"""

from collections.abc import Sequence

import numpy as np

from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._inputs.sources import Source
from drol_stats._sampling import stacked_sampling
from drol_stats._types import Array

ANY_FOLD = -1


def cluster_codes(
    sources: Sequence[Source], nuisance: NuisanceEstimates, is_pooled: bool
) -> list[Array]:
    """Return the rows' cluster codes, in one array for each source and a last for the target.

    A cluster that they share has one code. An independent observation is its own cluster.
    """
    parts = [source.x.sampling for source in sources]
    ends = np.cumsum([part.n_rows for part in parts])
    if is_pooled:
        codes = stacked_sampling(parts).codes
        return [*np.split(codes, ends[:-1]), codes]
    return np.split(stacked_sampling([*parts, nuisance.target]).codes, ends)


def target_folds(
    nuisance: NuisanceEstimates, codes: Sequence[Array], rows: tuple[Array, Array] | None
) -> Array:
    """Return a fold number or `ANY_FOLD` for each split and target row, of shape (splits, N).

    `codes` are from `cluster_codes`. `rows` has codes for the covariates of the sources' rows
    and the target's, and is None if the pooled sources are the target.
    """
    folds = np.hstack([np.asarray(fit.folds) for fit in nuisance.fits])
    if rows is None:
        return folds
    by_cluster = _folds_of_matches(np.concatenate(codes[:-1]), codes[-1], folds)
    return np.where(by_cluster == ANY_FOLD, _folds_of_matches(*rows, folds), by_cluster)


def _folds_of_matches(source_codes: Array, target_codes: Array, folds: Array) -> Array:
    """Return the fold of the source rows that have each target row's code, by split.

    It is `ANY_FOLD` unless there are such rows and they all lie in one fold.
    """
    found = []
    n_codes = 1 + max(source_codes.max(), target_codes.max())
    for split in folds:
        lowest, highest = np.full(n_codes, split.max() + 1), np.full(n_codes, -1)
        np.minimum.at(lowest, source_codes, split)
        np.maximum.at(highest, source_codes, split)
        found.append(np.where(lowest == highest, lowest, ANY_FOLD)[target_codes])
    return np.array(found)
