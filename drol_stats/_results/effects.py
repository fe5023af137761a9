"""The table of effects: the robust model's best linear projection on chosen terms."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drol_stats._assessment.reweighted import Reweighted
from drol_stats._errors import DrolValueError
from drol_stats._inference.functionals import Functionals
from drol_stats._inference.mixing import Mixing, alone
from drol_stats._inference.projection import Projection
from drol_stats._inputs import options
from drol_stats._inputs.sources import Covariates
from drol_stats._priors.closed_forms import source_index
from drol_stats._results import effect_warnings
from drol_stats._results.broom import q_values
from drol_stats._results.capabilities import EFFECTS
from drol_stats._results.intervals import Intervals
from drol_stats._results.out_of_sample import OutOfSample
from drol_stats._sampling import Sampling
from drol_stats._types import Array

COLUMNS = ["estimate", "std_error", "lower", "upper", "p_value"]
_BLOCK_CELLS = 2**21


class Effects(NamedTuple):
    mixture: pd.DataFrame | None
    by_source: pd.DataFrame | None


def effects(
    intervals: Intervals,
    out_of_sample: OutOfSample,
    terms: Any,
    marginal: bool,
    level: float,
    *,
    of_mixture: bool,
    of_sources: bool,
) -> Effects:
    level, marginal = options.level(level), options.flag(marginal, "marginal")
    reweighted = out_of_sample.reweighted(EFFECTS)
    target = intervals.kept.target_rows(intervals.estimate.settings.folds, "`effects`")
    groups = _groups(reweighted.sources[0].x, terms)
    if not marginal:
        groups = [[j for group in groups for j in group]]
    _require_enough_rows(max(map(len, groups)), target.sampling.without_exposure, marginal)
    mixing = _mixing(intervals, reweighted) if of_mixture else None

    count = len(reweighted.sources)
    rows = len(target) + sum(len(source.y) for source in reweighted.sources)
    mixture, by_source, found = [], [], []
    is_estimable: list[Array] = []
    for batch in _batches(groups, max(_BLOCK_CELLS // (count * rows), 1)):
        projection = Projection.of(target, batch)
        sources = projection.of_sources(reweighted)
        mixed = None if mixing is None else mixing.mixed(sources)
        if not is_estimable:  # the first batch stands for all
            found = effect_warnings.weight_doubts(reweighted, sources, mixing, mixed, of_sources)
        is_estimable.append(projection.is_estimable)
        if mixed is not None:
            mixture.append(_values(mixed, level))
        if of_sources:
            by_source.append(np.array([_values(alone(source), level) for source in sources]))
            by_source[-1][list(reweighted.nuisance.stand_ins)] = np.nan
    index = pd.Index([reweighted.terms[j] for group in groups for j in group], name="term")
    is_known = np.concatenate(is_estimable)
    effect_warnings.warn_of_data(reweighted, found, index[~is_known])
    effect_warnings.warn_of_lone_interactions(reweighted.sources[0].x, groups)
    effect_warnings.warn_of_offset(reweighted.nuisance)
    tables = [_table(own, index, is_known) for own in np.hstack(by_source)] if of_sources else []
    return Effects(
        _table(np.vstack(mixture), index, is_known) if of_mixture else None,
        pd.concat(tables, keys=source_index(reweighted.nuisance.names)) if tables else None,
    )


def _groups(x: Covariates, terms: Any) -> list[list[int]]:
    """Return the columns of each term that is asked for. Those of one factor stay together."""
    if terms is None:
        return [list(columns) for columns in x.terms.values() if columns] or [
            [j] for j in range(x.rows.width)
        ]
    chosen = list(dict.fromkeys(x.positions(terms, "terms")))
    if not chosen:
        raise DrolValueError("`terms` is empty. Leave it out for all the terms.")
    first_of = {j: columns.start for columns in x.terms.values() for j in columns}
    groups: dict[int, list[int]] = {}
    for j in chosen:
        groups.setdefault(first_of.get(j, j), []).append(j)
    return list(groups.values())


def _require_enough_rows(columns: int, target: Sampling, marginal: bool) -> None:
    if 2 * columns <= target.effective_count:
        return
    size = f"it has {target.count}"
    if round(target.effective_count) < target.count:
        size += f", which are so unequal that they count as {target.effective_count:.0f}"
    remedy = (
        "Name fewer `terms`, or call `tidy` if the fit is linear. For unadjusted effects, one term "
        "at a time, pass marginal=True."
    )
    if marginal:
        remedy = "Leave out the factor with so many levels, or merge them."
    raise DrolValueError(
        f"A projection on {columns} columns needs at least {2 * columns} {target.noun} of the "
        f"target, and {size}. {remedy}"
    )


def _batches(groups: Sequence[list[int]], most: int) -> Iterator[list[list[int]]]:
    batch: list[list[int]] = []
    size = 0
    for group in groups:
        if batch and size + len(group) > most:
            yield batch
            batch, size = [], 0
        batch.append(group)
        size += len(group)
    yield batch


def _mixing(intervals: Intervals, reweighted: Reweighted) -> Mixing:
    estimate = intervals.estimate
    weights = estimate.optimum.weights
    if estimate.region.only_point is not None:
        return Mixing(weights)
    return Mixing.drawn(weights, intervals.draws(0.95), intervals.nuisance, reweighted)


def _values(found: Functionals, level: float) -> Array:
    return np.column_stack([found.centre, found.standard_error, found.ends(level), found.p_values])


def _table(values: Array, index: pd.Index, is_known: Array) -> pd.DataFrame:
    table = pd.DataFrame(np.where(is_known[:, None], values, np.nan), index, COLUMNS)
    return table.assign(q_value=q_values(table["p_value"].to_numpy()))
