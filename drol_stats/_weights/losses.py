"""The weights that are best in the worst case, for a checked Γ and region."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from drol_stats._types import Array
from drol_stats._weights.geometry import Geometry
from drol_stats._weights.program import minimise
from drol_stats._weights.region import Region
from drol_stats._weights.ties import least_norm


class Optimum(NamedTuple):
    weights: Array
    value: float
    gap: float
    unique: bool


def reward_optimum(geometry: Geometry, region: Region) -> Optimum:
    """Theorem 2.1: minimise q'Γq."""
    linear = 2 * geometry.gamma.sum(axis=1) / region.size
    found = minimise(geometry.quadratic, linear, region)
    flat = geometry.flat
    if np.abs(flat @ linear).max(initial=0.0) > geometry.cutoff:
        flat = null_space((flat @ linear)[None]).T @ flat
    weights, unique = least_norm(found.point, flat, region)
    return Optimum(weights, max(float(weights @ geometry.gamma @ weights), 0.0), found.gap, unique)
