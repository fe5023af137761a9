"""The centre of the smallest ball around a set of points."""

from collections.abc import Callable

import numpy as np

from drol_stats._errors import SolverError
from drol_stats._types import Array
from drol_stats._weights.program import minimise
from drol_stats._weights.region import simplex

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
