"""Random folds for one population, which keep its clusters whole."""

import hashlib
from collections.abc import Iterable

import numpy as np

from drol_stats._inputs.labels import plain_label
from drol_stats._sampling import Sampling
from drol_stats._types import Array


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
