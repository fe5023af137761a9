"""The centre of the smallest ball around a set of points."""

import numpy as np

from drol_stats._errors import SolverError
from drol_stats._types import Array
from drol_stats._weights.program import minimise
from drol_stats._weights.region import simplex


def enclosing_mixture(points: Array) -> Array:
    """Multipliers μ on the points, whose mean Σ μ_j p_j is the centre.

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
