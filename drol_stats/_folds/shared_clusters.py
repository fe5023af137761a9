"""Give a cluster that several sources share, such as a day, one fold in all of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from drol_stats._errors import DrolValueError
from drol_stats._folds.random import shuffled
from drol_stats._inputs.labels import plain_label
from drol_stats._sampling import Sampling, linked_groups, stacked_sampling
from drol_stats._types import Array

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
        any_fold = np.empty(self._sampling.count, dtype=int)
        any_fold[cluster] = folds
        is_parted = any_fold[cluster] != folds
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
            f"`folds` is {k}, but no split was found that keeps each shared cluster in one fold "
            f"and leaves no fold of {self.owners[lacking[0]]} empty. Use fewer folds, or pass your "
            "own labels."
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
