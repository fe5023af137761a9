"""The farthest points of a ball that the simplex cuts.

A convex function is largest at an extreme point: a vertex of the simplex inside the ball, or a
point of the sphere within some face. There it is a local maximum on the face's whole sphere. A
quadratic has at most two of those, or else a connected set of them, which is feasible throughout or
meets a lower face.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from drol_stats._errors import DrolValueError
from drol_stats._types import Array
from drol_stats._weights.geometry import contrasts
from drol_stats._weights.region import Ellipsoid

MOST_SOURCES = 16
"""The largest number of sources L that is accepted, since the simplex has 2^L faces."""
_FLAT = 1e-9  # a face along which the ball is a cylinder holds no extreme point
_OUTSIDE = 1e-10
_SMALLEST_SHIFT, _HALVINGS = -46.0, 48  # the multiplier is found by bisecting its logarithm


@dataclass(frozen=True, eq=False)
class CutBall:
    """A ball cut by the simplex, stored as the sphere in which it meets each face.

    Each sphere is `centres` + `axes`·u for ‖u‖ = 1, with the longest axis under Γ first. `axes` is
    (faces, L, L − 1), and a lower face has zeros for the axes that it lacks.
    """

    factor: Array
    corners: Array
    centres: Array
    axes: Array
    below: Array
    """The first axis's squared length minus each axis's; infinite for an axis that is lacking."""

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
        faces = [_spheres(ball, factor, k) for k in range(2, min(size, len(ball.factor) + 1) + 1)]
        return cls(factor, corners, *(np.concatenate(part) for part in zip(*faces, strict=True)))

    def candidates(self, origin: Array) -> Array:
        """Return points of the set, as rows, among which is the farthest from `origin`."""
        slopes = (self.centres - origin) @ self.factor.T @ self.factor
        pull = np.einsum("fl,fld->fd", slopes, self.axes)
        found = [self.corners]
        for side in (1, -1):
            points = self.centres + np.einsum(
                "fld,fd->fl", self.axes, _peak(pull, self.below, side)
            )
            found.append(points[points.min(axis=1) >= -_OUTSIDE].clip(0))
        points = np.vstack(found)
        return points / points.sum(axis=1, keepdims=True)


def _spheres(ball: Ellipsoid, factor: Array, count: int) -> tuple[Array, Array, Array]:
    """The centres, axes and `below` of the faces of `count` sources that the sphere meets."""
    size = len(ball.center)
    members = np.eye(size)[np.array(list(combinations(range(size), count)))]
    middles, bases = members.mean(axis=1), members.mT @ contrasts(count).T
    left, lengths, right = np.linalg.svd(ball.factor @ bases, full_matrices=False)
    away = (ball.center - middles) @ ball.factor.T
    along = np.einsum("fk,fkd->fd", away, left)
    room = ball.radius**2 - np.sum((away - np.einsum("fkd,fd->fk", left, along)) ** 2, axis=1)
    met = (lengths[:, -1] > _FLAT) & (room >= -_OUTSIDE * ball.radius**2)
    axes = bases[met] @ right[met].mT / lengths[met, None]
    centres = middles[met] + np.einsum("fld,fd->fl", axes, along[met])
    axes *= np.sqrt(room[met].clip(0))[:, None, None]
    squares, turns = np.linalg.eigh((images := factor @ axes).mT @ images)
    lacking = (0, size - count)
    return (
        centres,
        np.pad(axes @ turns[..., ::-1], ((0, 0), (0, 0), lacking)),
        np.pad(squares[:, -1:] - squares[:, ::-1], ((0, 0), lacking), constant_values=np.inf),
    )


def _peak(pull: Array, below: Array, side: int) -> Array:
    """Return, for each face, a unit vector u that maximises 2 pull·u − Σ below·u².

    The maximum is the global one if `side` is 1, and the other local one if it is −1.
    Both have u = pull / (below + t), for the t nearest zero on that side at which ‖u‖ = 1. Where
    the local one does not exist, the result is some other unit vector, which does no harm.
    """
    limit = np.linalg.norm(pull, axis=1)
    if side < 0:
        limit = np.where(np.isfinite(below[:, 1]), below[:, 1] * (1 - 1e-12), limit)
    limit, squares = side * np.maximum(limit, 1e-80)[:, None], pull**2
    low, step = np.full((len(pull), 1), _SMALLEST_SHIFT), -_SMALLEST_SHIFT
    with np.errstate(all="ignore"):
        for _ in range(_HALVINGS):
            step /= 2
            inverse = 1 / (below + limit * np.exp(low + step))
            terms = squares * inverse**2
            falling = side * np.einsum("fd,fd->f", terms, inverse) > 0
            low[(terms.sum(axis=1) > 1) & falling] += step
        u = np.nan_to_num(pull / (below + limit * np.exp(low)), posinf=0, neginf=0).clip(-2, 2)
    # What is left goes on the longest axis. That also covers a pull with no part along it.
    rest = np.sqrt((1 - np.sum(u[:, 1:] ** 2, axis=1)).clip(0))
    u[:, 0] = side * np.copysign(rest, pull[:, 0])
    return u / np.linalg.norm(u, axis=1, keepdims=True)
