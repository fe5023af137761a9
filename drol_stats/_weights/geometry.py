"""The distance between mixtures that Γ defines."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack

from drol_stats._equations import regrets
from drol_stats._types import Array

ROUNDING = 1e-13  # eigenvalues under this share of Γ's trace are zero


@dataclass(frozen=True, eq=False)
class Geometry:
    """A positive semidefinite Γ, and a factor of Γ on the differences between mixtures.

    For q and v in the simplex, (q − v)'Γ(q − v) = ‖factor·(q − v)‖². Working with differences
    keeps a large part common to all sources from swamping the solver's tolerances.
    """

    gamma: Array
    factor: Array
    flat: Array
    """An orthonormal basis, as rows, of the changes of weights that change no prediction."""
    cutoff: float

    @classmethod
    def of(cls, gamma: Array) -> "Geometry":
        basis = contrasts(len(gamma))
        cutoff = ROUNDING * max(float(gamma.trace()), 0.0)
        if not len(basis):
            return cls(gamma, basis, basis, cutoff)
        values, vectors, _ = lapack.dsyevd(basis @ gamma @ basis.T)
        directions = vectors.T @ basis
        null = int(values.searchsorted(cutoff, side="right"))
        factor = np.sqrt(values[null:, None]) * directions[null:]
        return cls(gamma, factor, directions[:null], cutoff)

    @cached_property
    def quadratic(self) -> Array:
        return self.factor.T @ self.factor

    def is_singular(self) -> bool:
        return bool(lapack.dsyevd(self.gamma, compute_v=0)[0][0] <= self.cutoff)

    def squared_distance(self, points: Array, center: Array) -> Array:
        return regrets(self.factor, center, points)


@lru_cache(maxsize=64)
def contrasts(size: int) -> Array:
    """Helmert's orthonormal basis, as rows, of the vectors that sum to zero."""
    order = np.arange(1, size)[:, None]
    basis = np.tri(size - 1, size) - order * np.eye(size - 1, size, k=1)
    return basis / np.sqrt(order * (order + 1))


def project_psd(gamma: Array) -> Array:
    """Project a matrix, or a stack of them, on the positive semidefinite matrices.

    Negative eigenvalues become zero, which gives the nearest such matrix in the Frobenius norm.
    """
    values, vectors = np.linalg.eigh(gamma)
    rounding = ROUNDING * np.abs(values).max(axis=-1, keepdims=True)
    positive_part = _from_spectrum(np.where(values > rounding, values, 0), vectors)
    negative_part = _from_spectrum(values.clip(None, 0), vectors)
    # Γ is the sum of the two parts, and the smaller part has the smaller rounding error. Working
    # from it leaves a semidefinite Γ exactly as it was, and makes a negative one exactly zero.
    is_mostly_negative = values.sum(axis=-1)[..., None, None] < 0
    projected = np.where(is_mostly_negative, positive_part, gamma - negative_part)
    return (projected + projected.mT) / 2


def _from_spectrum(values: Array, vectors: Array) -> Array:
    """Return V diag(λ) V'."""
    return (vectors * values[..., None, :]) @ vectors.mT
