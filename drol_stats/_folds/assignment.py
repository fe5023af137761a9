"""Read the `folds` option, or draw folds, for one population or for all sources."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._errors import DrolValueError, listing
from drol_stats._folds.plan import Plan
from drol_stats._folds.random import random_folds
from drol_stats._folds.shared_clusters import SharedClusters
from drol_stats._inputs import arrays, options
from drol_stats._inputs.labels import plain_label
from drol_stats._inputs.sources import Source, by_source
from drol_stats._sampling import Sampling
from drol_stats._types import Array, Seed, read_only


def make_folds(
    n: int, folds: int = 5, *, cluster: Any = None, repeats: int = 1, seed: Seed = 0
) -> Array:
    """Assign rows to folds at random, as `drol_fit` does for a source that shares no cluster.

    Folds have n/K rows each, as nearly as the clusters allow. A cluster's fold depends on the
    other clusters, so sites that share labels, such as days, call this on their common list.

    Parameters
    ----------
    n : int
        The number of rows.
    folds : int
        K, the number of folds.
    cluster : array of labels, optional
        Rows with one label stay in one fold.
    repeats : int
        The number of independent splits.
    seed : int or Generator
        The seed of the random split.

    Returns
    -------
    ndarray
        Labels 0 to K − 1, of shape (n,), or (repeats, n) for more than one split.

    Examples
    --------
    >>> import numpy as np, drol_stats as ds
    >>> np.bincount(ds.make_folds(11, 3))
    array([4, 4, 3])
    """
    n = options.whole_number(n, "n")
    sampling = Sampling(
        n, cluster=None if cluster is None else arrays.as_labels(cluster, "`cluster`", n)
    )
    folds = options.whole_number(folds, "folds")
    (splits,) = assign_folds([folds], [sampling], repeats, options.as_seed(seed), ["the data"])
    return splits[0].copy() if len(splits) == 1 else splits.copy()


def plan_folds(sources: Sequence[Source], folds: object, repeats: int, seed: int) -> list[Plan]:
    """Return each source's plan of folds. `folds` is a number, or each source's labels."""
    names = tuple(source.name for source in sources)
    given = by_source(folds, names, "folds") if are_labels(folds) else [folds] * len(names)
    sampling = [source.x.sampling for source in sources]
    owners = [f"source {name!r}" for name in names]
    return [Plan(labels) for labels in assign_folds(given, sampling, repeats, seed, owners)]


def assign_folds(
    folds: Sequence[Any],
    sampling: Sequence[Sampling],
    repeats: Any,
    seed: int,
    owners: Sequence[str],
) -> list[Array]:
    """Each source's fold labels 0 to K − 1, of shape (repeats, rows).

    `folds` holds, for each source, a number of folds or the user's labels. No fold is empty, and a
    cluster has one fold in all the sources that have it. Each source is split by itself unless
    that would part a shared cluster. `owners` name the sources in errors.
    """
    repeats = options.whole_number(repeats, "repeats")
    given = {
        s: _read_labels(labels, sampling[s].n_rows, repeats, f"`folds` of {owners[s]}")
        for s, labels in enumerate(folds)
        if are_labels(labels)
    }
    numbered = _numbered(given, sampling, owners)
    counts = {s: options.whole_number(k, "folds") for s, k in enumerate(folds) if s not in given}
    _require_enough_clusters(counts, sampling, owners)
    splits = [
        numbered[s] if s in given else _drawn(counts[s], sampling[s], repeats, seed)
        for s in range(len(folds))
    ]
    for members in _may_share_clusters(splits, sampling):
        shared = SharedClusters(
            [sampling[s] for s in members],
            np.array([s in given for s in members]),
            [owners[s] for s in members],
        )
        stacked = np.hstack([splits[s] for s in members])
        dealt = np.array([shared.reconciled(row, f"{seed}:{r}") for r, row in enumerate(stacked)])
        ends = np.cumsum([sampling[s].n_rows for s in members])
        for s, labels in zip(members, np.hsplit(dealt, ends[:-1]), strict=True):
            splits[s] = labels
    return [read_only(labels) for labels in splits]


def are_labels(folds: Any) -> bool:
    return hasattr(folds, "__len__") and not isinstance(folds, str)


def _may_share_clusters(splits: Sequence[Array], sampling: Sequence[Sampling]) -> list[list[int]]:
    """Group the clustered sources that have equally many folds and splits, omitting lone ones.

    Only such sources can correct each other's models.
    """
    alike: dict[tuple[int, int], list[int]] = {}
    for s, labels in enumerate(splits):
        if sampling[s].is_clustered:
            alike.setdefault((len(labels), labels.max()), []).append(s)
    return [members for members in alike.values() if len(members) > 1]


def _require_enough_clusters(
    counts: dict[int, int], sampling: Sequence[Sampling], owners: Sequence[str]
) -> None:
    """Raise an error if a source has fewer clusters than its number of folds in `counts`."""
    small = [s for s, k in counts.items() if sampling[s].count < k]
    if not small:
        return
    sizes = ", ".join(f"{owners[s]} has only {sampling[s].count} {sampling[s].noun}" for s in small)
    fewest = min(sampling[s].count for s in small)
    remedies = [f"set `folds` to {fewest}"] * (fewest > 1)
    remedies += ["merge the small sources into one, or leave them out"] * (len(sampling) > 1)
    remedy = ", or ".join(remedies) or "use one fold"
    raise DrolValueError(f"`folds` is {counts[small[0]]}, but {sizes}. To go on, {remedy}.")


def _drawn(k: int, sampling: Sampling, repeats: int, seed: int) -> Array:
    if k == 1 and repeats > 1:
        raise DrolValueError("`repeats` needs at least two `folds`: one fold has no split.")
    return np.array([random_folds(sampling, k, seed, r) for r in range(repeats)])


def _read_labels(folds: Any, count: int, repeats: int, where: str) -> Array:
    """The user's labels, with one row for each split."""
    try:
        several = np.ndim(folds) == 2 and len(folds) > 0
    except ValueError:
        raise DrolValueError(f"{where} has rows of unequal length.") from None
    if np.ma.is_masked(folds):
        raise DrolValueError(f"{where} has a missing label.")
    rows = np.asarray(folds) if several else [folds]
    labels = np.array([arrays.as_labels(row, where, count) for row in rows])
    if repeats not in (1, len(labels)):
        raise DrolValueError(
            f"`repeats` is {repeats}, but {where} fixes {len(labels)} split(s). "
            "Pass a number of folds, or one row of labels for each repeat."
        )
    return labels


def _numbered(
    given: dict[int, Array], sampling: Sequence[Sampling], owners: Sequence[str]
) -> dict[int, Array]:
    """Replace each fold label by its rank among the labels of all sources, and check the folds."""
    distinct = {label for labels in given.values() for label in pd.unique(labels.ravel())}
    names = sorted(distinct, key=lambda v: (0, v) if isinstance(v, Real) else (1, str(v)))
    rank = {name: number for number, name in enumerate(names)}
    numbered = {}
    for s, labels in given.items():
        codes, found = pd.factorize(labels.ravel())
        numbered[s] = np.array([rank[name] for name in found])[codes].reshape(labels.shape)
        for split in numbered[s]:
            where = f"`folds` of {owners[s]}"
            _require_every_fold(split, names, numbered[s].max() + 1, where)
            _require_whole_clusters(split, sampling[s], where)
    return numbered


def _require_every_fold(split: Array, names: Sequence[Any], n_folds: int, where: str) -> None:
    empty = np.flatnonzero(np.bincount(split, minlength=n_folds) == 0).tolist()
    if len(empty):
        raise DrolValueError(
            f"{where} has no rows in fold {listing(names[a] for a in empty)}. Every source and "
            f"split must use the same labels, here {listing(names, 10)}."
        )


def _require_whole_clusters(split: Array, sampling: Sampling, where: str) -> None:
    any_fold = np.empty(sampling.count, dtype=int)
    any_fold[sampling.codes] = split
    parted = sampling.codes[any_fold[sampling.codes] != split]
    if len(parted):
        label = plain_label(sampling.labels[parted.min()])
        raise DrolValueError(f"{where} puts cluster {label!r} in more than one fold.")
