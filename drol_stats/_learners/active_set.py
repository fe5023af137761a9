"""Minimise a quadratic with an L1 penalty exactly, by solving on a guess of the support."""

import numpy as np
from scipy.linalg import lapack

from drol_stats._types import Array

_ENTERING = 1 + 1e-10
_AT_BOUND = 1 - 1e-7
_SINGULAR = 1e-9  # a squared pivot, as a share of its diagonal entry


def minimise(
    hessian: Array, linear: Array, bounds: Array, start: Array, strict: bool = True
) -> Array | None:
    """The x that minimises x'Hx / 2 − linear·x + bounds·|x|, starting from the signs of `start`.

    If `strict`, it is None once collinear columns compete, since many x may then be as good.
    """
    point, signs, unbounded = start.copy(), np.sign(start), bounds == 0
    slope, settled = linear - hessian @ start, False
    for turn in range(20 * len(start) + 1):
        if settled or not turn:
            entering = (np.abs(slope) > bounds * _ENTERING) & (signs == 0) & ~unbounded
            if settled and not entering.any():
                return point
            signs[entering] = np.sign(slope[entering])
        (free,) = ((signs != 0) | unbounded).nonzero()
        settled = True
        if not len(free):
            continue
        rows, own = hessian[free], point[free]
        face, pull = rows[:, free], slope[free] - (bounds * signs)[free]
        factor, move, failed = lapack.dposv(face.T, pull, lower=True)
        if failed or (strict and _has_small_pivot(factor, face)):
            return None
        crossing = (signs[free] * (own + move) < 0) & ~unbounded[free]
        if crossing.any():
            settled = False
            move, crossing = _within_signs(face, pull, own, move, crossing)
            signs[free[crossing]] = 0
        point[free] = np.where(crossing, 0, own + move)
        slope = slope - move @ rows
    return None if strict else point


def is_unique(hessian: Array, slope: Array, bounds: Array) -> bool:
    """Whether the columns that press on their bounds at a solution are independent."""
    (pressing,) = (np.abs(slope) >= bounds * _AT_BOUND).nonzero()
    face = hessian[pressing][:, pressing]
    factor, failed = lapack.dpotrf(face, lower=True) if len(face) else (face, 0)
    return not (failed or _has_small_pivot(factor, face))


def _has_small_pivot(factor: Array, face: Array) -> bool:
    return bool((factor.diagonal() ** 2 < _SINGULAR * face.diagonal()).any())


def _within_signs(
    face: Array, pull: Array, own: Array, move: Array, crossing: Array
) -> tuple[Array, Array]:
    """A move that changes no sign, and which coefficients it brings to zero.

    All that cross stop at zero, if that is downhill. Otherwise the move ends at the first.
    """
    clipped = np.where(crossing, -own, move)
    if clipped @ (pull - face @ clipped / 2) > 0:
        return clipped, crossing
    reach = np.divide(-own, move, out=np.full(len(own), np.inf), where=crossing)
    first = reach <= reach.min()
    return np.where(first, -own, reach.min() * move), first
