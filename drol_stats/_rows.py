"""Rows of a dense, sparse or memory-mapped matrix, read without copying the whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from drol_stats._sampling import Sampling, stacked_sampling
from drol_stats._types import Array

_BLOCK_CELLS = 2**16  # a block of this many doubles stays in the processor's cache
_CHEAP_CELLS = 2**23
_MOST_RUNS = 50
_SWAMPED = 1e-2  # a variance under this share of the mean square has lost digits
_ROUNDING = 1e-14  # a column whose spread is this small a share of its mean is constant


@dataclass(frozen=True, eq=False)
class Moments:
    """The rows' total weight, and the weighted column means and sums of squares about them."""

    count: float
    mean: Array
    squares: Array

    @cached_property
    def scale(self) -> Array:
        """Standard deviations with divisor n; exactly zero for constant columns."""
        scale = np.sqrt(np.maximum(self.squares, 0) / self.count)
        return np.where(scale > _ROUNDING * np.abs(self.mean), scale, 0.0)

    @property
    def is_indicator(self) -> Array:
        """Whether each column has the variance of a column of 0 and 1 with its mean."""
        return np.isclose(self.scale**2, self.mean * (1 - self.mean), atol=0)


def pool(parts: Sequence[Moments]) -> Moments:
    """The moments of the parts' rows taken together."""
    if len(parts) == 1:
        return parts[0]
    counts = np.array([part.count for part in parts])
    offsets = np.array([part.mean for part in parts]) - parts[0].mean
    shift = counts @ offsets / counts.sum()
    squares = sum(part.squares for part in parts) + counts @ (offsets - shift) ** 2
    return Moments(float(counts.sum()), parts[0].mean + shift, squares)


@dataclass(frozen=True, eq=False)
class Rows:
    """All rows of `matrix` (an array or a CSC array), or those listed in `index`."""

    matrix: Any
    index: Array | None = None
    known_moments: Moments | None = None
    all_sampling: Sampling | None = None
    """The weights and clusters of all rows of `matrix`; None for independent, unweighted rows."""
    decompositions: dict[bytes, Any] | None = None
    """Ridge's decompositions, which the search shares between fits that have equal rows."""
    _fold_moments: dict[bytes, list[Moments]] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.matrix.shape[0] if self.index is None else len(self.index)

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def sampling(self) -> Sampling:
        if self.all_sampling is None:
            return Sampling(len(self))
        return self.all_sampling if self.index is None else self.all_sampling.subset(self.index)

    @property
    def nbytes(self) -> int:
        return self.matrix.data.nbytes if sparse.issparse(self.matrix) else self.matrix.nbytes

    def subset(self, positions: Array, moments: Moments | None = None) -> "Rows":
        index = positions if self.index is None else self.index[positions]
        return Rows(self.matrix, index, moments, self.all_sampling, self.decompositions)

    def of(self, values: Any) -> Any:
        """Select these rows from `values`, which has an entry for each row of `matrix`."""
        return values if self.index is None else values[self.index]

    def with_sampling(self, sampling: Sampling) -> "Rows":
        """Return all rows of the matrix, with the weights and clusters of `sampling`."""
        keeps_moments = sampling.weights is self.sampling.weights
        return Rows(self.matrix, None, self.moments if keeps_moments else None, sampling)

    def training_sets(self, labels: Array, count: int | None = None) -> list["Rows"]:
        """Return the rows outside each of `count` folds, or all rows if there is only one fold."""
        folds = range(count or int(labels.max()) + 1)
        if len(folds) == 1:
            return [self]
        if not np.bincount(labels, minlength=len(folds)).all():
            return [self.subset(np.flatnonzero(labels != fold)) for fold in folds]
        key = labels.tobytes()  # the outcome models and the ratios ask for the same folds
        if key not in self._fold_moments:
            self._fold_moments[key] = [
                self.subset(np.flatnonzero(labels == a)).moments for a in folds
            ]
        parts = self._fold_moments[key]
        return [
            self.subset(np.flatnonzero(labels != fold), pool(parts[:fold] + parts[fold + 1 :]))
            for fold in folds
        ]

    @cached_property
    def moments(self) -> Moments:
        if self.known_moments is not None:
            return self.known_moments
        w = self.sampling.weights_or_ones
        if sparse.issparse(self.matrix):
            return _sparse_moments(self.of(self.matrix), w)
        total, squares = np.zeros(self.width), np.zeros(self.width)
        for block, values in self._in_blocks():
            total += w[block] @ values
            if self.sampling.is_weighted:
                squares += w[block] @ np.square(values)
            else:
                squares += np.einsum("ij,ij->j", values, values)
        count = w.sum()
        mean = total / count
        spread = squares - total**2 / count
        # Where a large origin swamps the spread, measure again from the first row.
        if len(far := np.flatnonzero(~(spread >= _SWAMPED * squares))):
            origin = self.subset(np.arange(1)).columns(far)[0]
            total, squares = np.zeros((2, len(far)))
            for block, values in self._in_blocks():
                offset = values[:, far] - origin
                total += w[block] @ offset
                squares += w[block] @ np.square(offset)
            mean[far] = origin + total / count
            spread[far] = squares - total**2 / count
        return Moments(count, mean, spread)

    def _in_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield the rows of a dense matrix as doubles, a few at a time, each with its slice."""
        for block in _blocks(len(self), self.width):
            values = self.matrix[block if self.index is None else self.index[block]]
            yield block, np.asarray(values, dtype=float)

    def columns(self, which: Array) -> Array:
        """Return the columns `which` as a dense array, which the caller must not write to."""
        if sparse.issparse(self.matrix):
            return self.of(self.matrix[:, which].toarray())
        if self.index is not None and 4 * len(self.index) < len(self.matrix):
            return np.asarray(self.matrix[np.ix_(self.index, which)], dtype=float)
        if (
            self.index is None
            and len(self) * len(which) <= _BLOCK_CELLS
            and len(which) < self.width
        ):
            return np.asarray(self.matrix[:, which], dtype=float)
        if 4 * len(which) > self.width and np.all(np.diff(which) == 1):
            return np.asarray(self.of(self.matrix[:, which[0] : which[-1] + 1]), dtype=float)
        if not len(which):
            return np.empty((len(self), 0))
        taken = np.empty((len(which), len(self.matrix)))  # in blocks, so that a row is fetched once
        for block in _blocks(len(self.matrix), len(which)):
            taken[:, block] = self.matrix[block].T[which]
        return (taken if self.index is None else taken.take(self.index, axis=1)).T

    def by_column(self) -> "Rows":
        """Return the same rows, in a matrix that is stored by column if a copy costs little."""
        matrix = self.matrix
        if (
            sparse.issparse(matrix)
            or matrix.size > _CHEAP_CELLS
            or matrix.strides[0] == matrix.itemsize
        ):
            return self
        return replace(self, matrix=np.asfortranarray(matrix), known_moments=self.moments)

    def copy(self) -> Any:
        """Return a copy of the rows, for code that might write to it."""
        if sparse.issparse(self.matrix):
            return sparse.csr_matrix(self.of(self.matrix))
        return np.array(self.of(self.matrix), dtype=float, order="C")

    def times(self, coef: Array) -> Array:
        """Return X·coef for a vector or matrix `coef`, reading only the columns that it uses."""
        used = np.flatnonzero(coef.any(axis=tuple(range(1, coef.ndim))))
        if sparse.issparse(self.matrix):
            few = 2 * len(used) < self.width
            return self.of(self.matrix[:, used] @ coef[used] if few else self.matrix @ coef)
        if 8 * len(used) < self.width:
            return (coef[used].T @ self.columns(used).T).T  # a model's predictions lie together
        if not len(self) or (self.matrix.dtype == float and 2 * len(self) > len(self.matrix)):
            return self.of((coef.T @ self.matrix.T).T)
        return np.concatenate([values @ coef for _, values in self._in_blocks()])

    def cross(self, values: Array) -> Array:
        """Return values·X, of shape (k, p), for `values` of shape (k, rows)."""
        return crosses([(self, values, 1.0)])[0]

    def sums(self, labels: Array) -> Array:
        """Return the weighted column sums of the rows with each label, of shape (labels, p)."""
        w, sums = self.sampling.weights_or_ones, np.zeros((labels.max() + 1, self.width))
        starts = np.flatnonzero(np.diff(labels, prepend=-1))
        if self.index is not None or sparse.issparse(self.matrix) or len(starts) > _MOST_RUNS:
            return self.cross(w * (labels == np.arange(len(sums))[:, None]))
        for start, stop in pairwise([*starts, len(w)]):
            sums[labels[start]] += Rows(self.matrix[start:stop]).cross(w[None, start:stop])[0]
        return sums


def crosses(pairs: Sequence[tuple[Rows, Array, Array | float]]) -> list[Array]:
    """Return `Rows.cross` of each values times weights, in one pass over each matrix."""
    sharing: dict[int, list[int]] = {}
    for k, (rows, *_) in enumerate(pairs):
        sharing.setdefault(id(rows.matrix), []).append(k)
    found: dict[int, Array] = {}
    for members in sharing.values():
        matrix = pairs[members[0]][0].matrix
        ends = np.cumsum([len(pairs[k][1]) for k in members])
        padded = np.zeros((ends[-1], matrix.shape[0]))
        for k, place in zip(members, np.split(padded, ends[:-1]), strict=True):
            rows, values, weights = pairs[k]
            place[:, slice(None) if rows.index is None else rows.index] = values * weights
        if matrix.dtype == float:
            product = np.ascontiguousarray(padded @ matrix)
        else:
            product = np.zeros((len(padded), matrix.shape[1]))
            for block in _blocks(len(matrix), matrix.shape[1], 8 * _BLOCK_CELLS):
                product += padded[:, block] @ matrix[block]
        found.update(zip(members, np.split(product, ends[:-1]), strict=True))
    return [found[k] for k in range(len(pairs))]


def stack(parts: Sequence[Rows]) -> Rows:
    """One matrix holding all the parts' rows."""
    matrices = [part.matrix if part.index is None else part.copy() for part in parts]
    if any(sparse.issparse(matrix) for matrix in matrices):
        matrix = sparse.vstack([sparse.csc_array(m, dtype=float) for m in matrices], format="csc")
    else:
        matrix = np.concatenate(matrices, dtype=float)
    moments = pool([part.moments for part in parts])
    return Rows(matrix, None, moments, stacked_sampling([part.sampling for part in parts]))


def _blocks(count: int, width: int, cells: int = _BLOCK_CELLS) -> Iterator[slice]:
    step = max(16, cells // max(width, 1))
    return (slice(start, start + step) for start in range(0, count, step))


def _sparse_moments(matrix: Any, w: Array) -> Moments:
    width, total = matrix.shape[1], w.sum()
    entry_weights = w[matrix.indices]
    stored = np.diff(matrix.indptr)
    column = np.repeat(np.arange(width), stored)
    zeros = np.where(stored < len(w), total - np.bincount(column, entry_weights, width), 0)
    mean = np.bincount(column, entry_weights * matrix.data, width) / total
    # A second pass removes the rounding of the first, so that constant columns come out exact.
    mean += (
        np.bincount(column, entry_weights * (matrix.data - mean[column]), width) - zeros * mean
    ) / total
    squares = np.bincount(column, entry_weights * (matrix.data - mean[column]) ** 2, width)
    return Moments(total, mean, squares + zeros * mean**2)
