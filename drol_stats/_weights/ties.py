"""Choose among weights that are equally good."""

import numpy as np
from scipy.linalg import null_space

from drol_stats._errors import DrolValueError
from drol_stats._types import Array
from drol_stats._weights.program import minimise
from drol_stats._weights.region import Region


def least_norm(weights: Array, flat: Array, region: Region) -> tuple[Array, bool]:
    """The shortest point of the region that differs from `weights` only along the rows of `flat`,
    and whether it is the only such point."""
    size = len(weights)
    if not len(flat):
        return weights, True
    fixed = null_space(np.vstack([flat, np.ones(size)])).T
    ties = region.where_equal(fixed, fixed @ weights)
    probe = np.cos(1.0 + np.arange(len(flat))) @ flat  # along no edge of the set, save by chance
    try:
        ends = [minimise(np.zeros((size, size)), sign * probe, ties).point for sign in (1, -1)]
        if np.abs(ends[0] - ends[1]).max() < 1e-6:
            return weights, True
        return minimise(np.eye(size), np.zeros(size), ties).point, False
    except DrolValueError:
        # The set holds `weights`, so a solver rejects it only if it has shrunk to that point.
        return weights, True
