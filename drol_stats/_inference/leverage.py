"""Undo the shrinkage of residuals by their own rows: HC2, or CR2 with clusters."""

import numpy as np

from drol_stats._sampling import Sampling
from drol_stats._types import Array

_ALONE = 1e-8  # one less a leverage that counts as 1
_ROUNDING = 1e-7


def adjust(basis: Array, directions: Array, sampling: Sampling) -> tuple[Array, Array]:
    """Multiply each cluster's rows of `directions` by (I − H_gg)^(−1/2).

    H is the hat matrix of `basis`, and an independent observation is its own cluster. An estimate
    is its column of `directions` times y. A cluster of leverage 1 leaves no residual, so the second
    result has a row for each such cluster, with what it alone adds to each estimate.
    """
    adjusted, alone = directions.copy(), []
    for rows in sampling.rows_by_size():
        # H_gg = B_g B_g', so the SVD of a cluster's rows B_g gives its eigenvectors and leverages.
        if rows.shape[1] == 1:
            vectors, roots = np.ones((len(rows), 1, 1)), np.linalg.norm(basis[rows], axis=2)
        else:
            vectors, roots, _ = np.linalg.svd(basis[rows], full_matrices=False)
        along = vectors.mT @ directions[rows]
        left = 1 - roots**2
        factors = (left > _ALONE) / np.sqrt(left.clip(_ALONE))
        adjusted[rows] += vectors @ ((factors - 1)[..., None] * along)
        alone.append(along[left <= _ALONE])
    decided = np.vstack(alone)
    decided[np.abs(decided) < _ROUNDING * np.linalg.norm(directions, axis=0)] = 0
    return adjusted, decided[decided.any(axis=1)]


def degrees_of_freedom(squares: Array, adjusted_squares: Array) -> Array:
    """Return Bell and McCaffrey's degrees of freedom, from the squared directions by cluster.

    They are tr(G)² / tr(G²) for G = A(I − H)A', where A holds the adjusted directions by cluster.
    As G ⪯ AA', tr(G·AA') stands in for tr(G²): that is exact for a mean, and otherwise errs low.
    """
    bound = np.sum(squares * adjusted_squares, axis=0)
    ratio = np.divide(squares.sum(axis=0) ** 2, bound, out=np.ones(len(bound)), where=bound > 0)
    return ratio.clip(1)
