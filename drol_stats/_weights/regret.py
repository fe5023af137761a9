"""Under regret the model is a region's Chebyshev centre. These are the cases that can be solved."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from drol_stats._messages import DrolValueError, SolverError
from drol_stats._types import Array
from drol_stats._weights.program import EmptyRegionError, minimise
from drol_stats._weights.region import Ellipsoid, Region, contrasts, simplex
from drol_stats._weights.vertices import THIN, as_halfspaces, vertices

# The centre of the smallest ball around a set of points.

_MOST_ITERATIONS = 200
_SPARE = 300  # points that no longer touch the ball, but may again


def enclosing_mixture(points: Array) -> Array:
    """Return multipliers μ on the points p_j, such that Σ μ_j p_j is the smallest ball's centre.

    They maximise the points' variance under μ, which is the dual of the smallest ball. Few points
    touch the ball, so the problem is solved on a few, and the farthest are added until none is
    outside.
    """
    points = points - points.mean(axis=0)
    batch = 2 * points.shape[1] + 2
    chosen = np.sort(np.argsort(-np.sum(points**2, axis=1), kind="stable")[:batch])
    for _ in range(1000):
        gram = points[chosen] @ points[chosen].T
        mixture = minimise(gram, -np.diag(gram), simplex(len(chosen))).point
        distances = np.sum((points - mixture @ points[chosen]) ** 2, axis=1)
        outside = np.flatnonzero(distances > distances[chosen].max() * (1 + 1e-12))
        if not len(outside):
            multipliers = np.zeros(len(points))
            multipliers[chosen] = mixture
            return multipliers
        chosen = np.union1d(chosen, outside[np.argsort(-distances[outside], kind="stable")[:batch]])
    raise SolverError("The search for the Chebyshev centre did not settle.")


def enclose(
    candidates: Callable[[Array], Array], factor: Array, start: Array, tolerance: float
) -> tuple[Array, Array]:
    """Return points of a curved set, and multipliers that average them to its Chebyshev centre.

    The centre of the points found so far bounds the squared radius from below. The farthest of the
    `candidates` from that centre bounds it from above, and joins the points, until the bounds
    agree to this relative `tolerance`. The farthest point from the centre is among those returned.
    """
    points, mixture, best, least = start[None], np.ones(1), None, np.inf
    for _ in range(_MOST_ITERATIONS):
        centre = mixture @ points
        new = candidates(centre)
        regrets = np.sum(((new - centre) @ factor.T) ** 2, axis=1)
        gap = regrets.max() - mixture @ np.sum(((points - centre) @ factor.T) ** 2, axis=1)
        farthest = new[np.argsort(-regrets, kind="stable")[: 2 * len(start)]]
        if gap < least:
            best, least = (np.vstack([points, farthest[0]]), np.append(mixture, 0)), gap
        if gap <= tolerance * regrets.max():
            break
        points = np.vstack([points[mixture > 0], points[mixture == 0][-_SPARE:], farthest])
        mixture = enclosing_mixture(points @ factor.T)
    assert best is not None
    return best


# The farthest points of a ball that the simplex cuts.
#
# A convex function is largest at an extreme point: a vertex of the simplex inside the ball, or a
# point of the sphere within some face. There it is a local maximum on the face's whole sphere. A
# quadratic has at most two of those, or else a connected set of them, which is feasible throughout
# or meets a lower face.

MOST_SOURCES = 16
"""The largest number of sources L that is accepted, since the simplex has 2^L faces."""
_FLAT = 1e-9  # a face along which the ball is a cylinder holds no extreme point
_OUTSIDE = 1e-10
_SMALLEST_SHIFT, _MOST_STEPS = 1e-20, 100  # of Newton's method for the multiplier


class _Spheres(NamedTuple):
    """Where a ball meets some faces of one size: at `centres` + u·`axes`, for ‖u‖ = 1."""

    centres: Array
    axes: Array
    """They have the shape (faces, dimension, L), with the longest under Γ first."""
    below: Array
    """The first axis's squared length minus each axis's."""


@dataclass(frozen=True, eq=False)
class CutBall:
    """A ball cut by the simplex, stored as the sphere in which it meets each face."""

    factor: Array
    corners: Array
    faces: list[_Spheres]

    @classmethod
    def of(cls, ball: Ellipsoid, factor: Array) -> "CutBall":
        """Intersect the ball with the simplex's faces, for the distance ‖factor·(q − c)‖."""
        size = len(ball.center)
        if size > MOST_SOURCES:
            raise DrolValueError(
                f"`prior` is a ball that the simplex cuts. Regret on it is solved face by face, "
                f"for at most {MOST_SOURCES} sources, and there are {size}. Use a `Box`, a ball "
                "that lies inside the simplex, or another loss."
            )
        corners = np.eye(size)[ball.distance(np.eye(size)) <= ball.radius * (1 + _OUTSIDE)]
        counts = range(2, min(size, len(ball.factor) + 1) + 1)
        return cls(factor, corners, [_spheres(ball, factor, count) for count in counts])

    def candidates(self, origin: Array) -> Array:
        """Return points of the set, as rows, among which is the farthest from `origin`."""
        found, gamma = [self.corners], self.factor.T @ self.factor
        for centres, axes, below in self.faces:
            pull = np.einsum("fl,fdl->fd", (centres - origin) @ gamma, axes)
            for side in (1, -1):
                faces, u = _peak(pull, below, side)
                points = centres[faces] + np.einsum("fdl,fd->fl", axes[faces], u)
                found.append(points[np.all(points >= -_OUTSIDE, axis=1)].clip(0))
        points = np.vstack(found)
        return points / points.sum(axis=1, keepdims=True)


def _spheres(ball: Ellipsoid, factor: Array, count: int) -> _Spheres:
    """Return the spheres in those faces of `count` sources that the ball's surface meets."""
    size = len(ball.center)
    members = np.eye(size)[np.array(list(combinations(range(size), count)))]
    middles, axes = members.mean(axis=1), contrasts(count) @ members
    # Turn and stretch each face's axes until the ball's factor maps them to orthonormal `images`.
    images, is_curved = axes @ ball.factor.T, np.ones(len(axes), dtype=bool)
    if not ball.is_round:
        left, lengths, images = np.linalg.svd(images, full_matrices=False)
        axes, is_curved = left.mT @ axes / lengths.clip(_FLAT)[..., None], lengths[:, -1] > _FLAT
    away = (ball.center - middles) @ ball.factor.T
    along = np.einsum("fk,fdk->fd", away, images)
    room = ball.radius**2 - np.sum((away - np.einsum("fdk,fd->fk", images, along)) ** 2, axis=1)
    met = is_curved & (room >= -_OUTSIDE * ball.radius**2)
    centres = middles[met] + np.einsum("fdl,fd->fl", axes[met], along[met])
    axes = axes[met] * np.sqrt(room[met].clip(0))[:, None, None]
    squares, turns = np.linalg.eigh(axes @ (factor.T @ factor) @ axes.mT)
    return _Spheres(centres, turns.mT[:, ::-1] @ axes, squares[:, -1:] - squares[:, ::-1])


def _peak(pull: Array, below: Array, side: int) -> tuple[Array | slice, Array]:
    """Return the faces that have such a peak, and a unit u that maximises 2 pull·u − Σ below·u².

    The maximum is the global one if `side` is 1, and the other local one if it is −1. Both have
    u = pull / (below + t), for the t nearest zero on that side at which ‖u‖ = 1. Between its poles
    1 / ‖u‖ is concave in t, so Newton's steps approach that t from zero and never pass it.
    """
    least = np.maximum(_SMALLEST_SHIFT * np.sqrt(np.einsum("fd,fd->f", pull, pull)), 1e-100)
    shift, exists = np.maximum(np.abs(pull[:, 0]), least), np.ones(len(pull), dtype=bool)
    limit = below[:, 1] if side < 0 and below.shape[1] > 1 else np.full(len(pull), np.inf)
    if side > 0:
        shift = np.maximum(shift, (np.abs(pull) - below).max(axis=1))
    (moving,) = np.nonzero(shift < limit)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            gaps = below[moving] + side * shift[moving, None]
            squares = (pull[moving] / gaps) ** 2
            size, fall = np.einsum("fd->f", squares), side * np.einsum("fd->f", squares / gaps)
            step = np.where(size > 1, size * (np.sqrt(size) - 1) / fall, 0)
            exists[moving] = step >= 0
            shift[moving] += step
            moving = moving[(step > 1e-14 * shift[moving]) & (shift[moving] < limit[moving])]
            if not len(moving):
                break
    faces = slice(None) if side > 0 else np.flatnonzero(exists & (shift < limit))
    u = pull[faces] / (below[faces] + side * shift[faces, None])
    # What is left goes on the longest axis. That also covers a pull with no part along it.
    rest = np.sqrt((1 - np.sum(u[:, 1:] ** 2, axis=1)).clip(0))
    u[:, 0] = side * np.copysign(rest, pull[faces, 0])
    return faces, u / np.linalg.norm(u, axis=1, keepdims=True)


# The cases in which a region with balls is still simple: one inner ball, or a polyhedron.


class CurvedRegionError(DrolValueError):
    def __init__(self) -> None:
        super().__init__(
            "`prior` is a ball cut by another constraint. The farthest point of such a set is "
            "NP-hard to find in general, and regret depends on it. Use a `Box` or `Polytope`, the "
            "ball alone, or another loss."
        )


def inner_ball(region: Region) -> Ellipsoid | None:
    """Return a ball of the region that lies inside all its other constraints, or else None."""
    if not region.balls:
        return None
    region = as_halfspaces(region)
    a = np.vstack([-np.eye(region.size), region.a, region.a_eq, -region.a_eq])
    b = np.concatenate([np.zeros(region.size), region.b, region.b_eq, -region.b_eq])
    for ball in region.balls:
        extent = a @ ball.center + np.linalg.norm(a @ _axes(ball), axis=1)
        if np.all(extent <= b + THIN) and all(
            other.distance(farthest_point(ball, other.factor, other.center)) <= other.radius + THIN
            for other in region.balls
            if other is not ball
        ):
            return ball
    return None


def lone_ball(region: Region) -> Ellipsoid | None:
    """Return the region's ball if only the simplex cuts it and L > 2, or else None."""
    alone = len(region.balls) == 1 and replace(region, balls=()).is_simplex
    return region.balls[0] if alone and region.size > 2 else None


def polyhedral_vertices(region: Region) -> Array:
    """Return the vertices of a region that is a polyhedron, and raise an error if it is curved.

    A region with balls is a polyhedron if they cut nothing off, or if it is a segment.
    """
    if not region.balls:
        return vertices(region)
    corners = vertices(replace(region, balls=()))
    if all(ball.distance(corners).max() <= ball.radius + THIN for ball in region.balls):
        return corners
    if len(corners) > 2:
        minimise(np.zeros((region.size,) * 2), np.zeros(region.size), region)  # empty, or curved?
        raise CurvedRegionError
    start, along = corners[0], corners[-1] - corners[0]
    low, high = 0.0, 1.0
    for ball in region.balls:
        away, speed = ball.factor @ (start - ball.center), ball.factor @ along
        nearest = -float(away @ speed / (speed @ speed)) if speed.any() else 0.0
        miss = float(np.linalg.norm(away + nearest * speed))
        if miss > ball.radius + THIN:
            raise EmptyRegionError
        if speed.any():
            half = math.sqrt(max(ball.radius**2 - miss**2, 0) / float(speed @ speed))
            low, high = max(low, nearest - half), min(high, nearest + half)
    if low > high + THIN:
        raise EmptyRegionError
    return vertices(replace(simplex(region.size), points=start + np.outer([low, high], along)))


def farthest_point(ball: Ellipsoid, factor: Array, origin: Array) -> Array:
    """Return the q in the ball that maximises ‖factor·(q − origin)‖: a trust-region problem."""
    axes = _axes(ball)
    if not len(factor):
        return ball.center
    left, lengths, right = np.linalg.svd(factor @ axes, full_matrices=False)
    pull = lengths * (left.T @ factor @ (ball.center - origin))
    below = (lengths[0] - lengths) * (lengths[0] + lengths)  # the first must be exactly zero
    _, (u,) = _peak(pull[None], below[None], 1)
    return ball.center + axes @ right.T @ u


def _axes(ball: Ellipsoid) -> Array:
    """Return the ellipsoid's semi-axes as columns."""
    return ball.radius * ball.factor.T / np.sum(ball.factor**2, axis=1)
