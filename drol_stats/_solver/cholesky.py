"""The Cholesky factor of the Hessian on the non-zero coefficients, as they come and go.

Columns are added by bordering and removed by a QR update (Golub and Van Loan, Matrix Computations,
section 6.5), so a change costs O(k²) and not O(k³).

The factor is that of H + εI, for an ε just above rounding, so it exists on dependent columns too.
A step along a null direction is then very long, and ends where a coefficient reaches zero. Since
the gradient is always that of H, ε changes the way to the solution and not the solution.
"""

import numpy as np
from scipy.linalg import blas, lapack

from drol_stats._errors import SolverError
from drol_stats._types import Array

_EPSILONS = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)  # as shares of the Hessian's scale, tried in turn
_QR_BLOCK = 8


def solve_with(root: Array, right: Array) -> Array:
    """Return (R'R)⁻¹ · right, for the upper triangular factor R = `root`."""
    return blas.dtrsv(root, blas.dtrsv(root, right, trans=1), overwrite_x=1)


def border(root: Array, products: Array) -> Array:
    """Return R'⁻¹ · products, the block above the diagonal in the factor's new columns."""
    return lapack.dtrtrs(root, products, 0, 1)[0]


def factorise(hessian: Array, scale: float) -> Array:
    """Return the upper triangular R with R'R = H + εI."""
    for epsilon in _EPSILONS:
        padded = hessian.copy()
        padded.ravel()[:: len(padded) + 1] += epsilon * scale
        root, failed = lapack.dpotrf(padded.T, overwrite_a=True)
        if not failed:
            return root
    raise SolverError("The columns' products are not finite. Centre and rescale extreme columns.")


def with_columns(root: Array, above: Array, remainder: Array, scale: float) -> Array:
    """Return the factor with new columns added.

    `above` is their `border`, and `remainder` is the Schur complement H_new − above'·above.
    """
    size = len(root)
    grown = np.zeros((size + len(remainder),) * 2, order="F")
    grown[:size, :size] = root
    grown[:size, size:] = above
    grown[size:, size:] = factorise(remainder, scale)
    return grown


def without_columns(root: Array, kept: Array, removed: Array) -> Array:
    """Return the factor without the columns `removed`.

    Dropping columns of R leaves a triangle and a few spare rows, which QR folds into it.
    """
    first = removed[0]  # the columns before it stay as they are
    shrunk = np.zeros((len(kept), len(kept)), order="F")
    shrunk[:first, :first] = root[:first, :first]
    if first < len(kept):
        later = root.T.take(kept[first:], axis=0)
        shrunk[:first, first:] = later[:, :first].T
        triangle, spare = later.take(kept[first:], axis=1).T, later.take(removed, axis=1).T
        block = min(_QR_BLOCK, len(triangle))
        shrunk[first:, first:] = lapack.dtpqrt(0, block, triangle, spare, True, True)[0]
    return shrunk
