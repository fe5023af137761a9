"""A convex subset of the simplex, as numbers."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The points x with ‖factor·(x − center)‖ ≤ radius. `factor` has orthogonal rows."""

    factor: Array
    center: Array
    radius: float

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

    def where_below(self, a: Array, b: Array) -> "Region":
        return replace(self, a=np.vstack([self.a, a]), b=np.append(self.b, b))

    def where_equal(self, a: Array, b: Array) -> "Region":
        return replace(self, a_eq=np.vstack([self.a_eq, a]), b_eq=np.append(self.b_eq, b))

    def violation(self, q: Array) -> float:
        """How far `q` is from meeting all the constraints but the hull."""
        worst = max(-q.min(), abs(q.sum() - 1))
        if self.is_simplex:
            return float(worst)
        beyond = [ball.distance(q) - ball.radius for ball in self.balls]
        excess = [[worst], self.a @ q - self.b, np.abs(self.a_eq @ q - self.b_eq), beyond]
        return float(np.concatenate(excess).max())


@lru_cache(maxsize=64)
def simplex(size: int) -> Region:
    return Region(np.zeros((0, size)), np.zeros(0), np.zeros((0, size)), np.zeros(0))
