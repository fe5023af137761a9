"""Split rows, or clusters of rows, into folds."""

import hashlib
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from drol_stats._errors import DrolValueError, listing
from drol_stats._inputs import arrays, options
from drol_stats._inputs.tables import plain_label
from drol_stats._types import Array, Seed, read_only

_ATTEMPTS = 30  # orders in which shared clusters are dealt before the search is given up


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
    labels = None if cluster is None else arrays.as_labels(cluster, "`cluster`", n)
    folds = options.whole_number(folds, "folds")
    splits = as_folds(folds, n, labels, repeats, options.as_seed(seed), "the data")
    return splits[0].copy() if len(splits) == 1 else splits.copy()


def assign_folds(
    folds: Sequence[Any],
    counts: Sequence[int],
    clusters: Sequence[Array | None],
    repeats: Any,
    seed: int,
    owners: Sequence[str],
) -> list[Array]:
    """Each source's fold labels 0 to K − 1, of shape (repeats, count).

    `folds` holds, for each source, a number of folds or the user's labels. No fold is empty, and a
    cluster has one fold in all the sources that have it. Each source is split by itself unless
    that would part a shared cluster. `owners` name the sources in errors.
    """
    repeats = options.whole_number(repeats, "repeats")
    given = {
        s: _read_labels(own, counts[s], repeats, f"`folds` of {owners[s]}")
        for s, own in enumerate(folds)
        if are_labels(own)
    }
    numbered = _numbered(given, clusters, owners)
    splits = [
        numbered[s] if s in given else _drawn(own, counts[s], clusters[s], repeats, seed, owners[s])
        for s, own in enumerate(folds)
    ]
    # Only sources with equally many folds and splits can correct each other's models.
    alike: dict[tuple[int, int], list[int]] = {}
    for s, own in enumerate(splits):
        if clusters[s] is not None:
            alike.setdefault((len(own), own.max()), []).append(s)
    for members in alike.values():
        if len(members) > 1:
            _reconcile(
                [splits[s] for s in members],
                [clusters[s] for s in members],
                np.array([s in given for s in members]),
                seed,
                [owners[s] for s in members],
            )
    return [read_only(own) for own in splits]


def as_folds(
    folds: Any, count: int, cluster: Array | None, repeats: Any, seed: int, owner: str
) -> Array:
    """`assign_folds` for one source."""
    return assign_folds([folds], [count], [cluster], repeats, seed, [owner])[0]


def are_labels(folds: Any) -> bool:
    return hasattr(folds, "__len__") and not isinstance(folds, str)


def count_units(count: int, cluster: Array | None) -> int:
    return count if cluster is None else len(pd.unique(cluster))


def random_folds(count: int, k: int, cluster: Array | None, seed: int, repeat: int = 0) -> Array:
    if cluster is None:
        return np.random.default_rng([seed, repeat]).permutation(np.arange(count) % k)
    codes, labels = pd.factorize(cluster)
    order = _shuffled(labels, f"{seed}:{repeat}")
    sizes = np.bincount(codes)[order]
    # Cut the shuffled clusters at equal shares of the rows, leaving no fold empty.
    cuts = np.searchsorted(np.cumsum(sizes) - sizes / 2, count * np.arange(1, k) / k)
    spare = np.clip(np.maximum.accumulate(cuts - np.arange(1, k)), 0, len(labels) - k)
    fold_of = np.empty(len(labels), dtype=int)
    fold_of[order] = np.searchsorted(spare + np.arange(1, k), np.arange(len(labels)), side="right")
    return fold_of[codes]


def _shuffled(labels: Array, salt: str) -> Array:
    """A random order of the labels that does not depend on the order in which they come."""
    keys = [f"{salt}:{plain_label(label)}".encode() for label in labels]
    return np.argsort([hashlib.sha256(key).hexdigest() for key in keys])


def _drawn(
    folds: Any, count: int, cluster: Array | None, repeats: int, seed: int, owner: str
) -> Array:
    k, units = options.whole_number(folds, "folds"), count_units(count, cluster)
    if units < k:
        raise DrolValueError(
            f"`folds` is {k}, but {owner} has only {units} "
            f"{'rows' if cluster is None else 'clusters'}. Use fewer folds."
        )
    if k == 1 and repeats > 1:
        raise DrolValueError("`repeats` needs at least two `folds`: one fold has no split.")
    return np.array([random_folds(count, k, cluster, seed, r) for r in range(repeats)])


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
    given: dict[int, Array], clusters: Sequence[Array | None], owners: Sequence[str]
) -> dict[int, Array]:
    """The labels' ranks among those of all sources."""
    distinct = {label for labels in given.values() for label in pd.unique(labels.ravel())}
    names = sorted(distinct, key=lambda v: (0, v) if isinstance(v, Real) else (1, str(v)))
    rank = {name: a for a, name in enumerate(names)}
    numbered = {}
    for s, labels in given.items():
        where, cluster = f"`folds` of {owners[s]}", clusters[s]
        codes, own = pd.factorize(labels.ravel())
        numbered[s] = np.array([rank[name] for name in own])[codes].reshape(labels.shape)
        for split in numbered[s]:
            empty = np.flatnonzero(np.bincount(split, minlength=numbered[s].max() + 1) == 0)
            if len(empty):
                raise DrolValueError(
                    f"{where} has no rows in fold {listing(names[a] for a in empty)}. Every source "
                    f"and split must use the same labels, here {listing(names, 10)}."
                )
            if cluster is not None:
                spread = pd.Series(split).groupby(cluster, sort=False).nunique()
                if (spread > 1).any():
                    raise DrolValueError(
                        f"{where} puts cluster {plain_label(spread.idxmax())!r} in more than one "
                        "fold."
                    )
    return numbered


def _reconcile(
    splits: list[Array], clusters: list[Any], fixed: Array, seed: int, owners: list[str]
) -> None:
    """Give each cluster one fold, by changing in place the `splits` that are not `fixed`."""
    code, labels = pd.factorize(np.concatenate(clusters))
    source = np.repeat(np.arange(len(clusters)), [len(own) for own in clusters])
    sizes = sparse.csr_array((np.ones(len(code)), (code, source)))
    shares = sparse.csr_array(sizes / np.bincount(source))
    # Sources that are linked by shared clusters form a group, and are dealt together.
    group = connected_components(sizes.T @ sizes, directed=False)[1]
    pinned, k = fixed[source], int(splits[0].max()) + 1
    for r, fold in enumerate(np.hstack(splits)):
        fold_of = np.full(len(labels), -1)
        fold_of[code[pinned]] = fold[pinned]
        parted = np.flatnonzero(pinned & (fold_of[code] != fold))
        if len(parted):
            rows = pinned & (code == code[parted[0]])
            other = source[np.argmax(rows & (fold != fold[parted[0]]))]
            first, second = sorted([source[parted[0]], other])
            raise DrolValueError(
                f"`folds` puts cluster {plain_label(labels[code[parted[0]]])!r} in one fold in "
                f"{owners[first]} and in another in {owners[second]}. A shared cluster needs one "
                "fold; if these are different clusters, give them different labels."
            )
        any_fold = np.empty(len(labels), dtype=int)
        any_fold[code] = fold
        for g in np.unique(group[source[any_fold[code] != fold]]):
            members, own = np.flatnonzero(group == g), np.unique(code[group[source] == g])
            for attempt in range(_ATTEMPTS):
                order = own[_shuffled(labels[own], f"{seed}:{r}:{attempt}")]
                fold_of_own, lacking = _deal(shares[order], fold_of[order], k)
                if not lacking[members].any():
                    break
            else:
                raise DrolValueError(
                    f"`folds` is {k}, but no split was found that keeps each shared cluster in one "
                    f"fold and leaves no fold of {owners[members[lacking[members]][0]]} empty. "
                    "Use fewer folds, or pass your own labels."
                )
            fold_of[order] = fold_of_own
            for s in members:
                splits[s][r] = fold_of[code[source == s]]


def _deal(shares: Any, pinned: Array, k: int) -> tuple[Array, Array]:
    """A fold for each cluster whose `pinned` fold is −1, and which sources have an empty fold.

    `shares` holds each cluster's share of each source's rows. A cluster goes where it adds least to
    the sum of the folds' squared shares, unless a source needs it to fill an empty fold.
    """
    fold_of, load = pinned.copy(), np.zeros((shares.shape[1], k))
    left = np.bincount(shares.indices, minlength=shares.shape[1])
    # Small and unshared clusters come last, to even out the rest. Sizes count only roughly, so
    # that the order stays random.
    size = np.floor(np.log2(np.maximum.reduceat(shares.data, shares.indptr[:-1])) / 2)
    for c in np.lexsort((np.diff(shares.indptr) == 1, -size, pinned < 0)):
        entries = slice(shares.indptr[c], shares.indptr[c + 1])
        holders, share = shares.indices[entries], shares.data[entries]
        if fold_of[c] < 0:
            empty = load[holders] == 0
            spare = np.maximum(left[holders] - empty.sum(axis=1), 0)
            cost = share @ load[holders] - (len(load) * 0.25**spare) @ empty
            fold_of[c] = np.argmin(cost.round(14))  # rounding must not break ties
        load[holders, fold_of[c]] += share
        left[holders] -= 1
    return fold_of, (load == 0).any(axis=1)
