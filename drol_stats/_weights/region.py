"""A convex subset of the simplex, and the distance between mixtures that Γ defines."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack

from drol_stats._equations import regrets
from drol_stats._types import Array

# The distance between mixtures that Γ defines.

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


# A convex subset of the simplex, stored as numerical constraints.


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The points x with ‖factor·(x − center)‖ ≤ radius. `factor` has orthogonal rows."""

    factor: Array
    center: Array
    radius: float

    @property
    def is_round(self) -> bool:
        """Whether it is a Euclidean ball within the plane of the simplex."""
        lengths = np.sum(self.factor**2, axis=1)
        return len(lengths) == len(self.center) - 1 and bool(np.abs(lengths - 1).max() < 1e-14)

    def distance(self, x: Array) -> Array:
        return np.linalg.norm((x - self.center) @ self.factor.T, axis=-1)


@dataclass(frozen=True, eq=False)
class Region:
    """The points q of the simplex with a·q ≤ b and a_eq·q = b_eq that lie in all the balls and,
    if `points` is given, in the convex hull of its rows."""

    a: Array
    b: Array
    a_eq: Array
    b_eq: Array
    balls: tuple[Ellipsoid, ...] = ()
    points: Array | None = None

    @property
    def size(self) -> int:
        return self.a.shape[1]

    @property
    def is_simplex(self) -> bool:
        return not (len(self.b) or len(self.b_eq) or self.balls) and self.points is None

    @cached_property
    def only_point(self) -> Array | None:
        """The region's one point, if it has no other: a hull of one point, or a radius of zero."""
        if self.points is not None:
            is_one_point = len(self.points) == 1 and self.violation(self.points[0]) <= 1e-12
            return self.points[0] if is_one_point else None
        if len(self.b_eq) < self.size - 1:
            return None
        rows, sides = np.vstack([self.a_eq, np.ones(self.size)]), np.append(self.b_eq, 1.0)
        point, _, rank, _ = np.linalg.lstsq(rows, sides, rcond=1e-6)
        if rank < self.size or self.violation(point) > 1e-12:
            return None
        point = np.where(point > 1e-14, point, 0.0)
        return point / point.sum()

    def where_below(self, a: Array, b: Array) -> "Region":
        return replace(self, a=np.vstack([self.a, a]), b=np.append(self.b, b))

    def where_equal(self, a: Array, b: Array) -> "Region":
        return replace(self, a_eq=np.vstack([self.a_eq, a]), b_eq=np.append(self.b_eq, b))

    def violation(self, q: Array) -> float:
        """Return the largest violation by `q` of any constraint other than the hull."""
        worst = max(-q.min(), abs(q.sum() - 1))
        if self.is_simplex:
            return float(worst)
        beyond = [ball.distance(q) - ball.radius for ball in self.balls]
        excess = [[worst], self.a @ q - self.b, np.abs(self.a_eq @ q - self.b_eq), beyond]
        return float(np.concatenate(excess).max())


@lru_cache(maxsize=64)
def simplex(size: int) -> Region:
    return Region(np.zeros((0, size)), np.zeros(0), np.zeros((0, size)), np.zeros(0))
