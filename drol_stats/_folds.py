"""Split rows, or clusters of rows, into folds."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._errors import DrolValueError, listing
from drol_stats._inputs import arrays, options
from drol_stats._inputs.tables import plain_label
from drol_stats._types import Array, Seed, read_only


def make_folds(
    n: int, folds: int = 5, *, cluster: Any = None, repeats: int = 1, seed: Seed = 0
) -> Array:
    """Assign rows to folds at random, as `drol_fit` does for each source.

    Folds have n/K rows each, as nearly as the clusters allow. A cluster's place depends on its
    label and the seed, so sources that share labels, such as days, get nearly the same split.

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


def as_folds(
    folds: Any, count: int, cluster: Array | None, repeats: Any, seed: int, owner: str
) -> Array:
    """Checked fold labels of shape (repeats, count), from a number of folds or users' labels."""
    repeats = options.whole_number(repeats, "repeats")
    if not hasattr(folds, "__len__") or isinstance(folds, str):
        k, units = options.whole_number(folds, "folds"), count_units(count, cluster)
        if units < k:
            raise DrolValueError(
                f"`folds` is {k}, but {owner} has only {units} "
                f"{'rows' if cluster is None else 'clusters'}. Use fewer folds."
            )
        if k == 1 and repeats > 1:
            raise DrolValueError("`repeats` needs at least two `folds`: one fold has no split.")
        return read_only(
            np.array([random_folds(count, k, cluster, seed, r) for r in range(repeats)])
        )
    where = f"`folds` of {owner}"
    values = np.atleast_2d(arrays.as_numbers(folds, where))
    if values.ndim != 2 or values.shape[1] != count:
        raise DrolValueError(f"{where} has {values.shape[-1]} labels for {count} rows.")
    if repeats not in (1, len(values)):
        raise DrolValueError(
            f"`repeats` is {repeats}, but {where} fixes {len(values)} split(s). "
            "Pass a number of folds, or one row of labels for each repeat."
        )
    for split in values:
        _check_split(split, len(np.unique(values)), cluster, where)
    return read_only(values.astype(int))


def count_units(count: int, cluster: Array | None) -> int:
    return count if cluster is None else len(pd.unique(cluster))


def random_folds(count: int, k: int, cluster: Array | None, seed: int, repeat: int = 0) -> Array:
    if cluster is None:
        return np.random.default_rng([seed, repeat]).permutation(np.arange(count) % k)
    codes, labels = pd.factorize(cluster)
    keys = [f"{seed}:{repeat}:{plain_label(label)}".encode() for label in labels]
    order = np.argsort([hashlib.sha256(key).hexdigest() for key in keys])
    sizes = np.bincount(codes)[order]
    # Cut the shuffled clusters at equal shares of the rows, leaving no fold empty.
    cuts = np.searchsorted(np.cumsum(sizes) - sizes / 2, count * np.arange(1, k) / k)
    spare = np.clip(np.maximum.accumulate(cuts - np.arange(1, k)), 0, len(labels) - k)
    fold_of = np.empty(len(labels), dtype=int)
    fold_of[order] = np.searchsorted(spare + np.arange(1, k), np.arange(len(labels)), side="right")
    return fold_of[codes]


def _check_split(split: Array, k: int, cluster: Array | None, where: str) -> None:
    used = np.unique(split)
    if not np.array_equal(used, np.arange(k)):
        raise DrolValueError(
            f"{where} must use each of the labels 0 to K − 1, but it has "
            f"{listing(map(plain_label, used), 10)}."
        )
    if cluster is not None:
        spread = pd.Series(split).groupby(cluster, sort=False).nunique()
        if (spread > 1).any():
            raise DrolValueError(
                f"{where} puts cluster {plain_label(spread.idxmax())!r} in more than one fold."
            )
