"""Rows of a dense, sparse or memory-mapped matrix, read without copying the whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from drol_stats._types import Array

_BLOCK_CELLS = 2**16  # a block of this many doubles stays in the processor's cache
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


def kish(weights: Array) -> float:
    """The effective sample size, (Σw)² / Σw²."""
    return float(weights.sum() ** 2 / (weights @ weights))


def pool(parts: Sequence[Moments]) -> Moments:
    """The moments of the parts' rows taken together."""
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
    all_weights: Array | None = None
    """One for each row of `matrix`; None if they are equal."""
    _fold_moments: dict[bytes, list[Moments]] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.matrix.shape[0] if self.index is None else len(self.index)

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def weights(self) -> Array | None:
        return None if self.all_weights is None else self.of(self.all_weights)

    @property
    def effective_size(self) -> float:
        return len(self) if self.weights is None else kish(self.weights)

    @property
    def total_weight(self) -> float:
        return len(self) if self.weights is None else float(self.weights.sum())

    @property
    def nbytes(self) -> int:
        return self.matrix.data.nbytes if sparse.issparse(self.matrix) else self.matrix.nbytes

    def subset(self, positions: Array, moments: Moments | None = None) -> "Rows":
        index = positions if self.index is None else self.index[positions]
        return Rows(self.matrix, index, moments, self.all_weights)

    def of(self, values: Array) -> Array:
        """These rows' entries of something that has one for each row of `matrix`."""
        return values if self.index is None else values[self.index]

    def weighted(self, weights: Array | None) -> "Rows":
        """The whole matrix, with these weights."""
        same = weights is None and self.all_weights is None
        return self if same else Rows(self.matrix, all_weights=weights)

    def training_sets(self, labels: Array, count: int | None = None) -> list["Rows"]:
        """For each of `count` folds, the rows outside it; all rows if there is only one fold."""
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
        w = np.ones(len(self)) if self.weights is None else self.weights
        if sparse.issparse(self.matrix):
            return _sparse_moments(self.of(self.matrix), w)
        # Measuring from the first row keeps a large origin from swamping the spread.
        origin = np.array(self.matrix[0 if self.index is None else self.index[0]], dtype=float)
        total, squares = np.zeros(self.width), np.zeros(self.width)
        for block in _blocks(len(self), self.width):
            offset = self.matrix[block if self.index is None else self.index[block]] - origin
            total += w[block] @ offset
            squares += w[block] @ np.square(offset, out=offset)
        return Moments(w.sum(), origin + total / w.sum(), squares - total**2 / w.sum())

    def columns(self, which: Array) -> Array:
        """A dense copy of some columns."""
        if sparse.issparse(self.matrix):
            taken = self.matrix[:, which].toarray()
        elif self.index is not None and 4 * len(self.index) < len(self.matrix):
            return np.asarray(self.matrix[np.ix_(self.index, which)], dtype=float)
        elif self.matrix.flags.c_contiguous:
            taken = self.matrix.take(which, axis=1)
        else:
            taken = self.matrix[:, which]
        return np.asarray(self.of(taken), dtype=float)

    def copy(self) -> Any:
        """The rows as a matrix of their own, for code that might write to it."""
        if sparse.issparse(self.matrix):
            return sparse.csr_matrix(self.of(self.matrix))
        return np.array(self.of(self.matrix), dtype=float, order="C")

    def times(self, coef: Array) -> Array:
        """X·coef for a vector or matrix `coef`, reading only the columns that it uses."""
        used = np.flatnonzero(coef.reshape(self.width, -1).any(axis=1))
        if 8 * len(used) < self.width:
            return self.columns(used) @ coef[used]
        if self.matrix.dtype == float:
            product = self.matrix @ coef
        else:
            product = np.concatenate([self.matrix[b] @ coef for b in _blocks(*self.matrix.shape)])
        return self.of(product)

    def cross(self, values: Array) -> Array:
        """values·X, for `values` with one row per vector and one column per row of X."""
        if self.index is not None:
            padded = np.zeros((len(values), self.matrix.shape[0]))
            padded[:, self.index] = values
            values = padded
        if self.matrix.dtype == float:
            return values @ self.matrix
        product = np.zeros((len(values), self.width))
        for block in _blocks(*self.matrix.shape):
            product += values[:, block] @ self.matrix[block]
        return product


def stack(parts: Sequence[Rows]) -> Rows:
    """One matrix holding all the parts' rows."""
    matrices = [part.matrix if part.index is None else part.copy() for part in parts]
    if any(sparse.issparse(matrix) for matrix in matrices):
        matrix = sparse.vstack([sparse.csc_array(m, dtype=float) for m in matrices], format="csc")
    else:
        matrix = np.concatenate(matrices, dtype=float)
    return Rows(matrix, None, pool([part.moments for part in parts]), stacked_weights(parts))


def stacked_weights(parts: Sequence[Rows]) -> Array | None:
    if all(part.weights is None for part in parts):
        return None
    return np.concatenate([np.ones(len(p)) if p.weights is None else p.weights for p in parts])


def _blocks(count: int, width: int) -> Iterator[slice]:
    step = max(16, _BLOCK_CELLS // width)
    return (slice(start, start + step) for start in range(0, count, step))


def _sparse_moments(matrix: Any, w: Array) -> Moments:
    width, total, own = matrix.shape[1], w.sum(), w[matrix.indices]
    stored = np.diff(matrix.indptr)
    column = np.repeat(np.arange(width), stored)
    zeros = np.where(stored < len(w), total - np.bincount(column, own, width), 0)
    mean = np.bincount(column, own * matrix.data, width) / total
    # A second pass removes the rounding of the first, so that constant columns come out exact.
    mean += (np.bincount(column, own * (matrix.data - mean[column]), width) - zeros * mean) / total
    squares = np.bincount(column, own * (matrix.data - mean[column]) ** 2, width)
    return Moments(total, mean, squares + zeros * mean**2)
