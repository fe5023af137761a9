"""Divide the rows into the folds that are held out, and say which sources are too small for it."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from drol_stats._crossfit.settings import Settings
from drol_stats._data.reading import Data
from drol_stats._errors import DrolValueError, listing, warn
from drol_stats._folds.assignment import are_labels, plan_folds
from drol_stats._inputs.sources import Source
from drol_stats._selection.holding_out import NEVER, Split
from drol_stats._types import Array, read_only


def scored_sources(data: Data, hold_out: str, cv: int, common: Settings) -> list[Source]:
    """Return the sources that are large enough to be held out, and have slopes of their own.

    If too few are large enough, the small ones are returned too, so that the error about their
    sizes follows.
    """
    least = 2 if hold_out == "rows" else 3
    if len(data.sources) < least:
        raise DrolValueError(
            f"hold_out={hold_out!r} needs at least {least} sources, so that each fit has two to "
            f"weigh; the data have {len(data.sources)}."
        )
    clusters, rows = cv, 2 * cv  # under `demean` a score is a variance within each fold
    if hold_out == "sources":
        clusters, rows = 1 if are_labels(data.folds) else data.folds, 2
    family, rows = common.family_of(data.names), rows * bool(common.demean)
    with_slopes = [s for s in data.sources if not (common.demean and family.is_degenerate(s.y))]
    with_slopes = with_slopes or list(data.sources)
    large = [s for s in with_slopes if s.x.sampling.count >= clusters and len(s.y) >= rows]
    return large if len(large) >= least else with_slopes


def row_split(data: Data, scored: Sequence[Source], cv: int, seed: int) -> Split:
    folds = _with_never(data, scored, row_folds(scored, cv, seed))
    return Split(folds, {a: f"fold {a}" for a in range(cv)})


def source_split(data: Data, scored: Sequence[Source]) -> Split:
    labels = [data.names.index(source.name) for source in scored]
    folds = [np.full(len(source.y), s) for s, source in zip(labels, scored, strict=True)]
    names = {s: f"source {data.names[s]!r}" for s in labels}
    return Split(_with_never(data, scored, folds), names)


def _with_never(data: Data, scored: Sequence[Source], folds: Sequence[Array]) -> list[Array]:
    by_name = {source.name: labels for source, labels in zip(scored, folds, strict=True)}
    return [read_only(by_name.get(s.name, np.full(len(s.y), NEVER))) for s in data.sources]


def row_folds(sources: Sequence[Source], cv: int, seed: int) -> list[Array]:
    """Each source's fold labels. A cluster has one fold in all the sources that have it."""
    try:
        return [plan.labels[0] for plan in plan_folds(sources, cv, 1, seed)]
    except DrolValueError as error:
        message = str(error).replace("`folds`", "`cv`").replace(", or pass your own labels", "")
        raise DrolValueError(message) from None


def folds_for_ratios(sources: Sequence[Source], cv: int, seed: int) -> list[Array]:
    """Return folds of rows for the scoring ratios, for use when whole sources are held out.

    A source with fewer than `cv` clusters gets fewer folds, since its ratios need only two.
    """
    if min(source.x.sampling.count for source in sources) >= cv:
        return row_folds(sources, cv, seed)
    return [row_folds([s], min(cv, s.x.sampling.count), seed)[0] for s in sources]


def check_for_demean(sources: Sequence[Source], folds: Sequence[Array]) -> None:
    """Refuse folds of one row, and warn of folds of one cluster.

    Scores are centred within folds, which would then remove that cluster's own mean.
    """
    if small := _under_two_a_fold({source.name: len(source.y) for source in sources}, folds):
        most_folds = min(small.values()) // 2
        fewer_folds = f"set `cv` to {most_folds}, or " if most_folds > 1 else ""
        raise DrolValueError(
            "With `demean` a score is a variance, but there are under two rows for each fold in "
            f"source {listing(small, len(small))}. To go on, {fewer_folds}merge the small sources "
            "into one, or leave them out."
        )
    if small := _under_two_a_fold({s.name: s.x.sampling.count for s in sources}, folds):
        most_folds = min(small.values()) // 2
        fewer_folds = f"Set `cv` to {most_folds}, or merge" if most_folds > 1 else "Merge"
        warn(
            "one-cluster-folds",
            f"Some folds hold only one cluster of source {listing(small)}. With `demean`, their "
            "scores miss what differs between clusters, so the verdict may overlook a conflict in "
            f"covariates that are constant within them. {fewer_folds} the small sources.",
        )


def _under_two_a_fold(
    counts: Mapping[Hashable, int], folds: Sequence[Array]
) -> dict[Hashable, int]:
    """Return those `counts` of rows or clusters, by source, that are under two for each fold."""
    return {
        name: count
        for (name, count), labels in zip(counts.items(), folds, strict=True)
        if count < 2 * len(np.unique(labels))
    }
