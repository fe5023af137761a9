"""The table of effects: the robust model's best linear projection on chosen terms."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from drol_stats._data import options
from drol_stats._data.sources import Covariates
from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.settings import Settings
from drol_stats._inference.influence import q_values
from drol_stats._inference.overlap import OverlapDoubt, in_words
from drol_stats._inference.projection import Projection
from drol_stats._inference.reweighted import Reweighted
from drol_stats._messages import DrolValueError, listing, report, warn
from drol_stats._results.confint import UNKNOWN, draws_for_union, warn_of_gamma
from drol_stats._results.fitted import EFFECTS, Fitted, held_out_rows
from drol_stats._results.tables import stacked
from drol_stats._sampling import Sampling
from drol_stats._types import Array

COLUMNS = ["estimate", "std_error", "lower", "upper", "p_value"]
_BLOCK_CELLS = 2**21
_Result = TypeVar("_Result")


def effects(fit: Fitted, terms: Any, marginal: bool, level: float, by_source: bool) -> pd.DataFrame:
    level, marginal = options.level(level), options.flag(marginal, "marginal")
    reweighted, settings = held_out_rows(fit, EFFECTS), fit.estimate.settings
    weights = None if by_source else fit.estimate.optimum.weights
    draws = None if by_source else draws_for_union(fit, level)
    index, values, is_known, is_in_doubt = projected(
        reweighted,
        settings,
        terms,
        marginal,
        0 if draws is None else draws.weights.size,
        lambda projection: projection.table(reweighted, weights, draws, level, settings.runner),
    )
    tables = [pd.DataFrame(own, index, COLUMNS) for own in np.hstack(values)]
    tables = [own.assign(q_value=q_values(own["p_value"].to_numpy())) for own in tables]
    scored = [
        own
        for s, own in enumerate(tables)
        if not by_source or s not in reweighted.nuisance.stand_ins
    ]
    if (is_missing := is_known & np.any([own["lower"].isna() for own in scored], axis=0)).any():
        where = "some source" if by_source else "the sources with most of the weight"
        warn("no-interval", f"No interval for {listing(index[is_missing])}: in {where} {UNKNOWN}.")
    warn_of_gamma(fit, draws is not None and not is_in_doubt)
    return stacked(tables, reweighted.nuisance.names) if by_source else tables[0]


def projected(
    reweighted: Reweighted,
    settings: Settings,
    terms: Any,
    marginal: bool,
    cells: int,
    result: Callable[[Projection], tuple[_Result, Iterator[OverlapDoubt]]],
) -> tuple[pd.Index, list[_Result], Array, bool]:
    """Take the `result` of the projection on each batch of terms, and warn of any trouble.

    A result needs `cells` numbers for each column, besides one for each cluster. Return the
    columns' names, the results, which columns have an effect, and whether overlap is in doubt.
    """
    target = reweighted.data.target_rows
    groups = _groups(reweighted.sources[0].x, terms)
    if not marginal:
        groups = [[j for group in groups for j in group]]
    _require_enough_rows(max(map(len, groups)), target.sampling.without_exposure, marginal)
    batches = list(_batches(groups, _BLOCK_CELLS // (reweighted.clusters.count + cells)))
    results: list[_Result] = []
    is_estimable, doubts = [], []
    for batch in settings.runner.showing(batches, "Effects"):
        projection = Projection.of(target, batch)
        own, found = result(projection)
        if not results and reweighted.has_target:  # the first batch stands for all
            doubts = list(found)
        results.append(own)
        is_estimable.append(projection.is_estimable)

    index = pd.Index([reweighted.terms[j] for group in groups for j in group], name="term")
    is_known = np.concatenate(is_estimable)
    if not is_known.all():
        warn(
            "no-interval",
            f"No effect for {listing(index[~is_known])}: on the target they are constant, or "
            "combinations of earlier columns. The other effects are those without them.",
        )
    if doubts:
        warn("imbalance", f"The effects' intervals may not cover. {in_words(doubts)}")
    report(reweighted.data.duplicates)
    _warn_of_lone_interactions(reweighted.sources[0].x, groups)
    _warn_of_offset(reweighted.nuisance)
    return index, results, is_known, bool(doubts)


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


def _warn_of_lone_interactions(x: Covariates, groups: Sequence[list[int]]) -> None:
    term_of = {j: term for term, columns in x.terms.items() for j in columns}
    lone = []
    for group in groups:
        terms = dict.fromkeys(term_of[j] for j in group if j in term_of)
        for term in terms:
            main_effects = [part for part in term.split(":") if part in x.terms]
            if any(part not in terms for part in main_effects):
                lone.append(term)
    if lone:
        warn(
            "lone-interaction",
            f"The projection on {listing(lone)} leaves out a main effect, and so absorbs it. To "
            "test an interaction, name its main effects in `terms` too, without `marginal`.",
        )


def _warn_of_offset(nuisance: NuisanceEstimates) -> None:
    family, offset = nuisance.family, nuisance.offset
    if not family.is_linear and offset is not None and np.ptp(offset) > 0:
        warn(
            "offset",
            f"An offset cannot be taken out of the effects of {family.models} models. So a term "
            "that is correlated with the offset gets a part of its effect. For effects at a fixed "
            "offset, use fit.meta().",
        )
