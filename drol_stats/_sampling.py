"""A sample's observation weights and clusters, and the means and variances that they imply."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._types import Array

MOST_GROUPS = 1000
"""More clusters than this may be merged at random. A standard error then varies by 2%."""


@dataclass(frozen=True, eq=False)
class Sampling:
    """The sampling weights and the clusters of a set of rows.

    Clusters are independent of each other. Without labels, each row is a cluster of its own.
    Wherever a method takes `values`, their first axis runs over the rows.
    """

    n_rows: int
    weights: Array | None = None
    """The rows' weights, or None if they are all equal."""
    cluster: Array | None = None
    """Each row's cluster label, or None if the rows are independent observations."""
    exposure: Array | None = None
    """For rates, each row's exposure. `weights` then holds it as a factor."""

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None

    @property
    def is_clustered(self) -> bool:
        return self.cluster is not None

    @property
    def weights_or_ones(self) -> Array:
        return np.ones(self.n_rows) if self.weights is None else self.weights

    @property
    def total_weight(self) -> float:
        return self.n_rows if self.weights is None else float(self.weights.sum())

    @cached_property
    def shares(self) -> Array:
        """Each row's share of the total weight."""
        if self.weights is None:
            return np.broadcast_to(1 / max(self.n_rows, 1), self.n_rows)
        return self.weights / self.total_weight

    @property
    def effective_rows(self) -> float:
        """Kish's effective size, (Σw)² / Σw²."""
        return self.n_rows if self.weights is None else 1 / float(self.shares @ self.shares)

    @property
    def codes(self) -> Array:
        """Each row's cluster, numbered from 0 in order of appearance."""
        return self._numbered[0]

    @property
    def labels(self) -> pd.Index:
        """The clusters' labels, in the order of `codes`. Without clusters, the rows' positions."""
        return self._numbered[1]

    @property
    def count(self) -> int:
        return len(self.labels)

    @cached_property
    def groups(self) -> Array:
        """Each cluster's group, when they are merged at random into at most `MOST_GROUPS`."""
        if self.count <= MOST_GROUPS:
            return np.arange(self.count)
        return np.random.default_rng(0).permutation(self.count) % MOST_GROUPS

    @property
    def effective_count(self) -> float:
        """Kish's effective number of clusters. It is `count` if their total weights are equal."""
        totals = self.sums(self.weights_or_ones)
        return float(totals.sum() ** 2 / (totals @ totals))

    @property
    def noun(self) -> str:
        """The word that messages use for the independent observations."""
        return "clusters" if self.is_clustered else "rows"

    @property
    def without_exposure(self) -> "Sampling":
        """The sampling of the rows themselves, with the exposure taken out of their weights."""
        if self.exposure is None:
            return self
        weights = self.weights_or_ones / self.exposure
        is_equal = np.allclose(weights, weights[:1], rtol=1e-12, atol=0)
        return Sampling(self.n_rows, None if is_equal else weights / weights.mean(), self.cluster)

    @property
    def mean_exposure(self) -> float:
        """A row's mean exposure, which is 1 unless the outcome is a rate."""
        return 1.0 if self.exposure is None else float(self.without_exposure.mean(self.exposure))

    def per_exposure(self, exposure: Array, unit: float) -> "Sampling":
        """Return the sampling with each weight multiplied by its row's exposure, over `unit`."""
        return Sampling(self.n_rows, self.weights_or_ones * exposure / unit, self.cluster, exposure)

    def mean(self, values: Array) -> Any:
        if self.weights is None and np.ndim(values) == 2:  # BLAS sums short rows far faster
            return np.ones(len(values)) @ values / len(values)
        if self.weights is None:
            return np.add.reduce(values, axis=0) / np.float64(len(values))
        if np.ndim(values) <= 2:
            return self.shares @ values
        return np.tensordot(self.shares, values, 1)[()]

    def centred(self, values: Array) -> Array:
        return values - self.mean(values)

    def variance(self, values: Array) -> Any:
        """Return the weighted variance, with divisor n and not n − 1."""
        return self.mean(self.centred(values) ** 2)

    def sums(self, values: Array) -> Array:
        """Return the sum of `values` within each cluster."""
        return self._summing @ values if self.is_clustered else values

    def influence(self, values: Array) -> Array:
        """Return each cluster's contribution to the error of `mean`, with a row for each cluster.

        Its cross product is the sandwich estimate of that mean's covariance.
        """
        deviations = (self.centred(values).T * self.shares).T
        return self.sums(deviations) * np.sqrt(self.count / max(self.count - 1, 1))

    def is_decided_by_one_cluster(self, columns: Array) -> Array:
        """Flag each column that is constant outside a single row or cluster."""
        shares, deviations = self.shares[:, None], self.centred(columns)
        squares, rest = self.sums(shares * deviations**2), (1 - self.sums(shares)).clip(1e-300)
        outside = squares.sum(axis=0) - squares - self.sums(shares * deviations) ** 2 / rest
        return outside.min(axis=0) <= 1e-7 * squares.sum(axis=0) + 1e-26 * self.mean(columns**2)

    def rows_by_size(self) -> Iterator[Array]:
        """Yield, for each cluster size, those clusters' rows, of shape (clusters, size)."""
        sizes, order = np.bincount(self.codes), np.argsort(self.codes, kind="stable")
        starts = np.cumsum(sizes) - sizes
        for size in np.unique(sizes):
            yield order[starts[sizes == size, None] + np.arange(size)]

    def subset(self, positions: Array) -> "Sampling":
        """Return the weights and clusters of the rows at `positions`, which must be integers."""
        weights = None if self.weights is None else self.weights[positions]
        cluster = None if self.cluster is None else self.cluster[positions]
        exposure = None if self.exposure is None else self.exposure[positions]
        return Sampling(len(positions), weights, cluster, exposure)

    def with_weights(self, weights: Array | None) -> "Sampling":
        return Sampling(self.n_rows, weights, self.cluster, self.exposure)

    def reweighted(self, factors: Array) -> "Sampling":
        return self.with_weights(self.weights_or_ones * factors)

    def same_as(self, other: "Sampling") -> bool:
        pairs: list[tuple[Any, Any]] = [
            (self.weights, other.weights),
            (self.cluster, other.cluster),
            (self.exposure, other.exposure),
        ]
        return self.n_rows == other.n_rows and all(np.array_equal(*pair) for pair in pairs)

    @cached_property
    def _numbered(self) -> tuple[Array, pd.Index]:
        if self.cluster is None:
            return np.arange(self.n_rows), pd.RangeIndex(self.n_rows)
        codes, labels = pd.factorize(self.cluster)
        return codes, pd.Index(labels, dtype=object, tupleize_cols=False)

    @cached_property
    def _summing(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(self.n_rows), (self.codes, np.arange(self.n_rows))))


def stacked_weights(parts: Sequence[Sampling]) -> Array | None:
    if not any(part.is_weighted for part in parts):
        return None
    return np.concatenate([part.weights_or_ones for part in parts])


def stacked_sampling(parts: Sequence[Sampling]) -> Sampling:
    """Return the weights and clusters of the parts' rows, stacked in order.

    Equal labels are one cluster, even in different parts. The rows of a part without labels remain
    independent observations.
    """
    if len(parts) == 1:
        return parts[0]
    cluster = None
    if any(part.is_clustered for part in parts):
        cluster = np.concatenate([_cluster_of(part, k) for k, part in enumerate(parts)])
    exposures = [part.exposure for part in parts if part.exposure is not None]
    exposure = np.concatenate(exposures) if exposures else None
    return Sampling(sum(part.n_rows for part in parts), stacked_weights(parts), cluster, exposure)


def linked_groups(parts: Sequence[Sampling]) -> Array:
    """Return a group number for each part. Parts linked by shared clusters get the same number."""
    codes = stacked_sampling(parts).codes
    part = np.repeat(np.arange(len(parts)), [sampling.n_rows for sampling in parts])
    membership = sparse.csr_array((np.ones(len(codes)), (codes, part)))
    return sparse.csgraph.connected_components(membership.T @ membership, directed=False)[1]


def _cluster_of(part: Sampling, position: int) -> Array:
    if part.cluster is not None:
        return part.cluster
    return np.fromiter((("a row alone", position, row) for row in range(part.n_rows)), object)
