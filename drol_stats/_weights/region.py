"""A convex subset of the simplex, stored as numerical constraints."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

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
