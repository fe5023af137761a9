"""Which fold's models may be scored on each of the target's rows.

A model flatters the rows that trained it. So a target row that is also a source's, or whose cluster
is, goes to the models that were fitted without it.
"""

from collections.abc import Sequence

import numpy as np

from drol_stats._crossfit.gamma import Evidence
from drol_stats._crossfit.source_fit import failure_of
from drol_stats._inputs.sources import Source
from drol_stats._learners.models import predict_one
from drol_stats._types import Array
from drol_stats._units import stacked_units

ANY_FOLD = -1
_ROUNDING = 1e-11  # of a model's predictions


def unit_codes(sources: Sequence[Source], evidence: Evidence, is_pooled: bool) -> list[Array]:
    """Each row's unit, for each source and last the target. A shared cluster has one code."""
    parts = [source.x.units for source in sources]
    ends = np.cumsum([part.n_rows for part in parts])
    if is_pooled:
        codes = stacked_units(parts).codes
        return [*np.split(codes, ends[:-1]), codes]
    return np.split(stacked_units([*parts, evidence.target]).codes, ends)


def target_folds(
    sources: Sequence[Source], evidence: Evidence, units: Sequence[Array], is_pooled: bool
) -> Array:
    """A fold or `ANY_FOLD` for each split and target row. `units` are from `unit_codes`."""
    folds = np.hstack([np.asarray(fit.folds) for fit in evidence.fits])
    if is_pooled:
        return folds
    by_cluster = _folds_of_matches(np.concatenate(units[:-1]), units[-1], folds)
    in_sources, in_target = _codes_of_equal_rows(sources, evidence)
    by_covariates = _folds_of_matches(in_sources, in_target, folds)
    return np.where(by_cluster == ANY_FOLD, by_covariates, by_cluster)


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


def _codes_of_equal_rows(sources: Sequence[Source], evidence: Evidence) -> list[Array]:
    """Codes for the sources' rows and the target's, equal where a model cannot tell them apart.

    A fit does not keep the target's covariates, but it does keep the predictions for them.
    """
    predictions = evidence.u + evidence.h[:, None]
    k = int(np.argmax(predictions.var(axis=0)))
    fit = evidence.fits[k]
    on_target = evidence.target.centred(predictions[:, k]) + evidence.means[k]
    on_sources = [predict_one(fit.model, source.x, failure_of(fit.name)) for source in sources]
    values = np.concatenate([*on_sources, on_target])
    order = np.argsort(values)
    is_new = np.diff(values[order], prepend=-np.inf) > _ROUNDING * np.abs(values).max()
    codes = np.empty(len(values), dtype=int)
    codes[order] = np.cumsum(is_new)
    return np.split(codes, [-len(on_target)])
