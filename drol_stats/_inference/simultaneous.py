"""Intervals and tests for many estimates at once, from draws of their largest standardised error.

Šidák's correction stands in where too few draws lie in the tail.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from drol_stats._inference.intervals import Inference, unit_columns
from drol_stats._sampling import MOST_GROUPS
from drol_stats._types import Array

_DRAWS = 4000
_FEWEST_BEYOND = 20  # draws in the tail


class Simultaneous(NamedTuple):
    largest: Array
    """The draws."""
    is_known: Array
    """Which estimates have an interval. The p-values and the |t| statistics are for those alone."""
    p_values: Array
    sizes: Array

    @classmethod
    def of(cls, batches: Iterable[Inference], seed: int) -> "Simultaneous":
        largest, normals, found = np.zeros(_DRAWS), None, []
        for batch in batches:
            centres, errors, *_, p_values = batch.table(0.95).T
            with np.errstate(divide="ignore", invalid="ignore"):
                found.append([p_values, np.where(centres == 0, 0, np.abs(centres) / errors)])
            root = unit_columns(_sketched(batch.influence, seed))[:, np.isfinite(found[-1][0])]
            if normals is None:  # all the batches share them, and so keep their dependence
                normals = np.random.default_rng(seed).standard_normal((_DRAWS, len(root)))
            largest = np.maximum(largest, np.abs(normals @ root).max(axis=1, initial=0))
        both = np.hstack(found)
        return cls(largest, np.isfinite(both[0]), *both[:, np.isfinite(both[0])])

    @property
    def p_value(self) -> float:
        """The chance that the least p-value is so small, if all the estimands are zero."""
        least = self.p_values.min()
        sidak = 1.0 if least == 1 else -np.expm1(len(self.p_values) * np.log1p(-least))
        beyond = int(np.count_nonzero(self.largest >= -ndtri(least / 2)))
        return float(np.clip(max(beyond, _FEWEST_BEYOND) / _DRAWS, least, sidak))

    def level_of_each(self, level: float) -> float:
        """Return the level of each interval at which all hold together at `level`."""
        sidak = level ** (1 / max(len(self.sizes), 1))
        if (1 - level) * _DRAWS <= _FEWEST_BEYOND:
            return sidak
        return float(np.clip(2 * ndtr(np.quantile(self.largest, level)) - 1, level, sidak))


def _sketched(root: Array, seed: int) -> Array:
    """Add a long root's rows in groups, with random signs. Correlations move by about 0.03."""
    count = len(root)
    if count <= MOST_GROUPS:
        return root
    rng = np.random.default_rng([seed, count])
    signs, groups = rng.choice([-1.0, 1.0], count), rng.permutation(count) % MOST_GROUPS
    return sparse.csr_array((signs, (groups, np.arange(count)))) @ root
