"""The Hessian Z'WZ of a few columns."""

import numpy as np

from drol_stats._types import Array

_BLOCK_CELLS = 2**16
_NARROW = 24  # below this many columns, BLAS is slower at a symmetric product than a general one
_WIDE = 3  # columns per row, above which few of the Hessian's rows are ever asked for


class Gram:
    """The matrix Z'WZ, for a `design` Z and row `weights` W.

    If Z is wide, the rows of Z'WZ are computed only when they are asked for.
    """

    def __init__(self, design: Array, weights: Array) -> None:
        count, self.width = design.shape
        self._is_whole = self.width <= _WIDE * count
        if self._is_whole:
            self._matrix = weighted_gram(design, weights)
            diagonal = self._matrix.diagonal()
        else:
            self._root = design.T * np.sqrt(weights)
            diagonal = np.einsum("ij,ij->i", self._root, self._root)
        self.scale = max(float(diagonal.max()), 1e-100)
        """The largest entry of Z'WZ, which lies on its diagonal."""

    def rows(self, which: Array) -> Array:
        """Return the rows `which` of Z'WZ, as a new array of shape (len(which), width)."""
        if self._is_whole:
            return self._matrix.take(which, axis=0)
        return self._root.take(which, axis=0) @ self._root.T


def weighted_gram(design: Array, weights: Array) -> Array:
    """Return Z'WZ, summed over blocks of rows that fit in the processor's cache."""
    count, width = design.shape
    step = max(1024, _BLOCK_CELLS // width)
    total = np.zeros((width, width))
    for start in range(0, count, step):
        block = design[start : start + step].T
        if width < _NARROW:
            total += (block * weights[start : start + step]) @ block.T
        else:
            root = block * np.sqrt(weights[start : start + step])
            total += root @ root.T
    return total
