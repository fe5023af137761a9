"""Which fold's models may be scored on each of the target's rows.

A model flatters the rows that trained it. So a target row that is also a source's, or whose cluster
is, goes to the models that were fitted without it.
"""

from collections.abc import Sequence

import numpy as np

from drol_stats._crossfit.gamma import Evidence
from drol_stats._inputs.sources import Source
from drol_stats._types import Array
from drol_stats._units import stacked_units

ANY_FOLD = -1


def unit_codes(sources: Sequence[Source], evidence: Evidence, is_pooled: bool) -> list[Array]:
    """Each row's unit, for each source and last the target. A shared cluster has one code."""
    parts = [source.x.units for source in sources]
    ends = np.cumsum([part.n_rows for part in parts])
    if is_pooled:
        codes = stacked_units(parts).codes
        return [*np.split(codes, ends[:-1]), codes]
    return np.split(stacked_units([*parts, evidence.target]).codes, ends)


def target_folds(
    evidence: Evidence, units: Sequence[Array], rows: tuple[Array, Array] | None
) -> Array:
    """A fold or `ANY_FOLD` for each split and target row.

    `units` are from `unit_codes`. `rows` has codes for the covariates of the sources' rows and the
    target's, and is None if the pooled sources are the target.
    """
    folds = np.hstack([np.asarray(fit.folds) for fit in evidence.fits])
    if rows is None:
        return folds
    by_cluster = _folds_of_matches(np.concatenate(units[:-1]), units[-1], folds)
    return np.where(by_cluster == ANY_FOLD, _folds_of_matches(*rows, folds), by_cluster)


def _folds_of_matches(source_codes: Array, target_codes: Array, folds: Array) -> Array:
    """The fold of the source rows that have a target row's code, if they lie in just one."""
    found = []
    n_codes = 1 + max(source_codes.max(), target_codes.max())
    for split in folds:
        lowest, highest = np.full(n_codes, split.max() + 1), np.full(n_codes, -1)
        np.minimum.at(lowest, source_codes, split)
        np.maximum.at(highest, source_codes, split)
        found.append(np.where(lowest == highest, lowest, ANY_FOLD)[target_codes])
    return np.array(found)
