"""Compare a weighted source's spread with the target's, along a few directions.

A change in many small correlations or means shows in no single column. It does show along the
principal components of either side, or along the gap between their means.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from drol_stats._sampling import Sampling
from drol_stats._types import Array

_COMPONENTS = 3
_TOLERATED = 1.5
_SIZE = 0.002  # of the tests along one direction, in all the sources together
_MOST_ROWS = 300  # from which the components are found


class Side(NamedTuple):
    """Some columns or scores on the rows of a source or of the target."""

    z: Array
    sampling: Sampling

    def subset(self, is_kept: Array) -> "Side":
        (rows,) = np.nonzero(is_kept & (self.sampling.shares > 0))
        return Side(self.z[rows], self.sampling.subset(rows))

    def along(self, directions: Array) -> "Side":
        return Side(self.z @ directions, self.sampling)


def spread_ratios(source: Side, target: Side, n_sources: int) -> Array:
    """Return each score's mean square on the target, about the source's mean, over its variance.

    It is 1 unless the two clearly differ, by a factor over 1.5.
    """
    centre, means, squared_cv = source.sampling.mean(source.z), [], []
    with np.errstate(divide="ignore", invalid="ignore"):
        for z, sampling in (source, target):
            means.append(sampling.mean((z - centre) ** 2))
            squared_cv.append(sampling.variance((z - centre) ** 2) / means[-1] ** 2)
        per_row = 1 / source.sampling.effective_count + 1 / target.sampling.effective_count
        by_chance = -ndtri(_SIZE / 2 / n_sources) * np.sqrt(np.maximum(*squared_cv) * per_row)
        sizes = np.abs(np.log(means[1] / means[0]))
        is_clear = (sizes > np.maximum(np.log(_TOLERATED), by_chance)) & (sizes < np.log(1e12))
        return np.where(is_clear, means[1] / means[0], 1.0)


def differing_directions(
    source: Side, target: Side, clusters: tuple[Array, Array], n_sources: int
) -> tuple[Array, Array]:
    """Return the directions along which the spreads clearly differ, as columns, and their ratios.

    They are found on half of the `clusters`, and are compared on the other half.
    """
    pairs = list(zip((source, target), clusters, strict=True))
    found, held = ([side.subset(codes % 2 == half) for side, codes in pairs] for half in (0, 1))
    if min(len(side.z) for side in (*found, *held)) < 2:
        return np.zeros((source.z.shape[1], 0)), np.zeros(0)
    gap = found[1].sampling.mean(found[1].z) - found[0].sampling.mean(found[0].z)
    directions = np.column_stack([*map(_leading, found), gap / (np.linalg.norm(gap) or 1)])
    ratios = spread_ratios(held[0].along(directions), held[1].along(directions), n_sources)
    return directions[:, ratios != 1], ratios[ratios != 1]


def _leading(side: Side) -> Array:
    z = side.z[:: 1 + len(side.z) // _MOST_ROWS]
    return np.linalg.svd(z - z.mean(axis=0), full_matrices=False)[2][:_COMPONENTS].T
