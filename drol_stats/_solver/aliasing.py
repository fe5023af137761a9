"""Columns that an unpenalised fit cannot estimate, because earlier ones span them."""

import numpy as np
from scipy.linalg import lapack

from drol_stats._types import Array

ALIASED = 1e-7
"""As in R's `lm`, a column is aliased if its residual is under this share of its norm."""
_CLEARLY_INDEPENDENT = 1e-4


def independent_columns(z: Array) -> Array:
    """Return the positions of the columns that are not linear combinations of earlier ones."""
    count, width = z.shape
    if width == 0 or (count > width and _has_large_pivots(z)):
        return np.arange(width)
    triangle = np.asarray(np.linalg.qr(z, mode="r"))
    basis = np.zeros((len(triangle), min(z.shape)))
    kept: list[int] = []
    for j, column in enumerate(triangle.T):
        known = basis[:, : len(kept)]
        residual = column - known @ (known.T @ column)
        residual -= known @ (known.T @ residual)  # a second pass removes the first's rounding
        if np.linalg.norm(residual) > ALIASED * np.sqrt(count):
            basis[:, len(kept)] = residual / np.linalg.norm(residual)
            kept.append(j)
    return np.array(kept, dtype=int)


def _has_large_pivots(z: Array) -> bool:
    root, failed = lapack.dpotrf(z.T @ z / len(z))
    return not failed and bool(root.diagonal().min() > _CLEARLY_INDEPENDENT)
