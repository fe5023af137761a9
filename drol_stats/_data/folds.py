"""Folds: which rows go in which, and which rows train which model."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._data import arrays, options
from drol_stats._data.options import are_labels
from drol_stats._data.sources import Covariates, Source, by_source
from drol_stats._data.tables import plain_label
from drol_stats._messages import DrolValueError, listing
from drol_stats._sampling import Sampling, linked_groups, stacked_sampling
from drol_stats._seeds import OUTCOME_FOLDS, RATIO_FOLDS, task_seed
from drol_stats._types import Array, Seed, read_only

# A source's plan of folds: which rows train which model, and with which seed.


@dataclass(frozen=True)
class Fold:
    """One fold of one random split. As a key, it stands for the model fitted without that fold."""

    split: int
    number: int

    def __str__(self) -> str:
        return f"fold {self.number}"

    def outcome_seed(self, seed: int) -> int:
        return task_seed(seed, OUTCOME_FOLDS, self.split, self.number)

    def ratio_seed(self, seed: int) -> int:
        return task_seed(seed, RATIO_FOLDS, self.split, self.number)


@dataclass(frozen=True)
class AllRows:
    """The key of the model that is fitted on all rows."""

    def __str__(self) -> str:
        return "all rows"

    def outcome_seed(self, seed: int) -> int:
        return task_seed(seed)


ALL_ROWS = AllRows()
ModelKey: TypeAlias = Fold | AllRows


@dataclass(frozen=True, eq=False)
class Plan:
    """One source's assignment of rows to folds, in each random split.

    With a single fold there is no sample splitting: all rows train, and all are held out.
    """

    labels: Array
    """Each row's fold, from 0, of shape (splits, rows)."""

    @cached_property
    def n_folds(self) -> int:
        return int(self.labels.max()) + 1

    @property
    def n_splits(self) -> int:
        return len(self.labels)

    @property
    def holds_out(self) -> bool:
        return self.n_folds > 1

    @property
    def folds(self) -> list[Fold]:
        return [fold for split in range(self.n_splits) for fold in self.folds_of(split)]

    def folds_of(self, split: int) -> list[Fold]:
        return [Fold(split, number) for number in range(self.n_folds)]

    def held_out(self, fold: Fold) -> Array:
        """The positions of the rows that the fold's models are scored on."""
        return np.flatnonzero(self.labels[fold.split] == fold.number)

    def training(self, key: ModelKey) -> Array:
        """The positions of the rows that a model is fitted on."""
        if isinstance(key, Fold) and self.holds_out:
            return np.flatnonzero(self.labels[key.split] != key.number)
        return np.arange(self.labels.shape[1])

    def training_rows(self, x: Covariates) -> dict[Fold, Covariates]:
        """Return each fold's training rows of `x`. Those of a split share their column moments."""
        return {
            Fold(split, number): rows
            for split, labels in enumerate(self.labels)
            for number, rows in enumerate(x.training_sets(labels))
        }

    def model_for(self, fold: Fold) -> ModelKey:
        """The outcome model that predicts the fold's rows."""
        return fold if self.holds_out else ALL_ROWS

    def models_needed(self, cross_fit: bool, refit: bool) -> list[ModelKey]:
        if not (cross_fit and self.holds_out):
            return [ALL_ROWS]
        return [ALL_ROWS, *self.folds] if refit else [*self.folds]

    def assemble(self, by_fold: dict[Fold, Array]) -> Array:
        """Gather each fold's held-out values in one array of shape (splits, rows, ...)."""
        first = next(iter(by_fold.values()))
        whole = np.empty((*self.labels.shape, *first.shape[1:]))
        for fold, values in by_fold.items():
            whole[fold.split, self.held_out(fold)] = values
        return whole


def fewest_training_rows(sampling: Sampling, plan: Plan) -> float:
    """The least effective size of any training set."""
    return min(sampling.subset(plan.training(fold)).effective_rows for fold in plan.folds)


# Read the `folds` option, or draw folds, for one population or for all sources.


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


def plan_folds(
    sources: Sequence[Source], folds: object, repeats: int, seed: int, argument: str = "folds"
) -> list[Plan]:
    """Return each source's plan of folds. `folds` is a number, or each source's labels."""
    names = tuple(source.name for source in sources)
    given = by_source(folds, names, "folds") if are_labels(folds) else [folds] * len(names)
    sampling = [source.x.sampling for source in sources]
    owners = [f"source {name!r}" for name in names]
    return [
        Plan(labels) for labels in assign_folds(given, sampling, repeats, seed, owners, argument)
    ]


def assign_folds(
    folds: Sequence[Any],
    sampling: Sequence[Sampling],
    repeats: Any,
    seed: int,
    owners: Sequence[str],
    argument: str = "folds",
) -> list[Array]:
    """Each source's fold labels 0 to K − 1, of shape (repeats, rows).

    `folds` holds, for each source, a number of folds or the user's labels. No fold is empty, and a
    cluster has one fold in all the sources that have it. Each source is split by itself unless
    that would part a shared cluster. Errors name the sources by `owners`, and the option by
    `argument`.
    """
    repeats = options.whole_number(repeats, "repeats")
    given = {
        s: _read_labels(labels, sampling[s].n_rows, repeats, f"`folds` of {owners[s]}")
        for s, labels in enumerate(folds)
        if are_labels(labels)
    }
    numbered = _numbered(given, sampling, owners)
    counts = {s: options.whole_number(k, "folds") for s, k in enumerate(folds) if s not in given}
    _require_enough_clusters(counts, sampling, owners, argument)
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
    counts: dict[int, int], sampling: Sequence[Sampling], owners: Sequence[str], argument: str
) -> None:
    """Raise an error if a source has fewer clusters than its number of folds in `counts`."""
    small = [s for s, k in counts.items() if sampling[s].count < k]
    if not small:
        return
    sizes = ", ".join(f"{owners[s]} has only {sampling[s].count} {sampling[s].noun}" for s in small)
    fewest = min(sampling[s].count for s in small)
    remedies = [f"set `{argument}` to {fewest}"] * (fewest > 1)
    remedies += ["merge the small sources into one, or leave them out"] * (len(sampling) > 1)
    remedy = ", or ".join(remedies) or "use one fold"
    raise DrolValueError(f"`{argument}` is {counts[small[0]]}, but {sizes}. To go on, {remedy}.")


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


def _is_parted(folds: Array, sampling: Sampling) -> Array:
    """Flag at least one row of each cluster that lies in several folds, and none of the others."""
    any_fold = np.empty(sampling.count, dtype=int)
    any_fold[sampling.codes] = folds
    return any_fold[sampling.codes] != folds


def _require_whole_clusters(split: Array, sampling: Sampling, where: str) -> None:
    parted = sampling.codes[_is_parted(split, sampling)]
    if len(parted):
        label = plain_label(sampling.labels[parted.min()])
        raise DrolValueError(f"{where} puts cluster {label!r} in more than one fold.")


# Random folds for one population, which keep its clusters whole.


def random_folds(sampling: Sampling, k: int, seed: int, repeat: int = 0) -> Array:
    """Return fold labels 0 to k − 1, with n / k rows each, as nearly as the clusters allow."""
    if not sampling.is_clustered:
        return np.random.default_rng([seed, repeat]).permutation(np.arange(sampling.n_rows) % k)
    order = shuffled(sampling.labels, f"{seed}:{repeat}")
    sizes = np.bincount(sampling.codes)[order]
    # Cut the shuffled clusters at equal shares of the rows. Then move the cuts, so that each has
    # at least one cluster on either side of it.
    least = np.arange(1, k)
    cuts = np.searchsorted(np.cumsum(sizes) - sizes / 2, sampling.n_rows * least / k)
    cuts = least + np.clip(np.maximum.accumulate(cuts - least), 0, sampling.count - k)
    fold_of = np.empty(sampling.count, dtype=int)
    fold_of[order] = np.searchsorted(cuts, np.arange(sampling.count), side="right")
    return fold_of[sampling.codes]


def shuffled(labels: Iterable[object], salt: str) -> Array:
    """A random order of the labels that does not depend on the order in which they come."""
    keys = [f"{salt}:{plain_label(label)}".encode() for label in labels]
    return np.argsort([hashlib.sha256(key).hexdigest() for key in keys])


# Give a cluster that several sources share, such as a day, one fold in all of them.

_ATTEMPTS = 30  # orders in which shared clusters are dealt before the search is given up


@dataclass(frozen=True, eq=False)
class SharedClusters:
    """Clustered sources with equally many folds. Arrays over rows stack those of all sources."""

    parts: Sequence[Sampling]
    is_given: Array
    """For each source, whether its folds were given by the user and so must not change."""
    owners: Sequence[str]

    @cached_property
    def _sampling(self) -> Sampling:
        return stacked_sampling(self.parts)

    @cached_property
    def _source(self) -> Array:
        """The source of each stacked row."""
        return np.repeat(np.arange(len(self.parts)), [part.n_rows for part in self.parts])

    @cached_property
    def _shares(self) -> Any:
        """Each cluster's share of each source's rows, of shape (clusters, sources)."""
        sizes = sparse.csr_array((np.ones(len(self._source)), (self._sampling.codes, self._source)))
        return sparse.csr_array(sizes / np.bincount(self._source))

    @cached_property
    def _group(self) -> Array:
        """Each source's group. Sources linked by shared clusters get their folds together."""
        return linked_groups(self.parts)

    def reconciled(self, folds: Array, salt: str) -> Array:
        """Return the rows' `folds`, reassigned in each group of sources that splits a cluster."""
        cluster, k = self._sampling.codes, int(folds.max()) + 1
        pinned = self._pinned(folds)
        is_parted = _is_parted(folds, self._sampling)
        folds = folds.copy()
        for group in np.unique(self._group[self._source[is_parted]]):
            rows = self._group[self._source] == group
            folds[rows] = self._dealt(group, np.unique(cluster[rows]), pinned, k, salt)[
                cluster[rows]
            ]
        return folds

    def _pinned(self, folds: Array) -> Array:
        """The fold that the user gave each cluster, or −1."""
        cluster, is_given = self._sampling.codes, self.is_given[self._source]
        pinned = np.full(self._sampling.count, -1)
        pinned[cluster[is_given]] = folds[is_given]
        (conflicts,) = np.nonzero(is_given & (pinned[cluster] != folds))
        if not len(conflicts):
            return pinned
        row = conflicts[0]
        other = np.argmax(is_given & (cluster == cluster[row]) & (folds != folds[row]))
        first, second = (self.owners[s] for s in sorted(self._source[[row, other]]))
        label = plain_label(self._sampling.labels[cluster[row]])
        raise DrolValueError(
            f"`folds` puts cluster {label!r} in one fold in {first} and in another in {second}. A "
            "shared cluster needs one fold; if these are different clusters, give them different "
            "labels."
        )

    def _dealt(self, group: int, clusters: Array, pinned: Array, k: int, salt: str) -> Array:
        """Return a copy of `pinned` in which each of the group's `clusters` has a fold."""
        fold_of = pinned.copy()
        for attempt in range(_ATTEMPTS):
            order = clusters[shuffled(self._sampling.labels[clusters], f"{salt}:{attempt}")]
            fold_of[order], has_empty_fold = _deal(self._shares[order], pinned[order], k)
            (lacking,) = np.nonzero(has_empty_fold & (self._group == group))
            if not len(lacking):
                return fold_of
        raise DrolValueError(
            f"No split into {k} folds was found that keeps each shared cluster in one fold and "
            f"leaves no fold of {self.owners[lacking[0]]} empty. Use fewer folds."
        )


def _deal(shares: Any, pinned: Array, k: int) -> tuple[Array, Array]:
    """Assign each cluster whose `pinned` fold is −1, and flag the sources with an empty fold.

    `shares` holds each cluster's share of each source's rows. A cluster goes where it adds least to
    the sum of the folds' squared shares, unless a source needs it to fill an empty fold.
    """
    n_sources = shares.shape[1]
    fold_of = pinned.copy()
    load = np.zeros((n_sources, k))
    undealt = np.bincount(shares.indices, minlength=n_sources)
    # Small and unshared clusters come last, to even out the rest. Sizes count only roughly, so
    # that the order stays random.
    size = np.floor(np.log2(np.maximum.reduceat(shares.data, shares.indptr[:-1])) / 2)
    is_unshared = np.diff(shares.indptr) == 1
    for cluster in np.lexsort((is_unshared, -size, pinned < 0)):
        entries = slice(shares.indptr[cluster], shares.indptr[cluster + 1])
        holders, share = shares.indices[entries], shares.data[entries]
        if fold_of[cluster] < 0:
            is_empty = load[holders] == 0
            spare = np.maximum(undealt[holders] - is_empty.sum(axis=1), 0)
            urgency = n_sources * 0.25**spare
            cost = share @ load[holders] - urgency @ is_empty
            fold_of[cluster] = np.argmin(cost.round(14))  # rounding must not break ties
        load[holders, fold_of[cluster]] += share
        undealt[holders] -= 1
    return fold_of, (load == 0).any(axis=1)
