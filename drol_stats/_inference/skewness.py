"""A floor under the sandwich variance, where a few rare outcomes decide an estimate.

An estimate's error is Σ a_i ε_i, and the sandwich estimates its variance by Σ a_i² r_i². If the
rows that carry a have no events, their residuals are all small, just when the estimate is far out.
So where the estimate is skewed, its variance is at least mean(r²) Σ a_i², as in a score test.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drol_stats._sampling import Sampling
from drol_stats._types import Array

_MOST_SKEWNESS = 0.2  # that of a Poisson count with a mean of 25


class Cumulants(NamedTuple):
    """The cumulants of Σ a_i ε_i if the errors all had one distribution, for m estimates."""

    second: Array
    third: Array
    sandwich: Array
    """Σ a_i² r_i², which estimates the second without that assumption."""

    @classmethod
    def of(cls, a: Array, residuals: Array, sampling: Sampling) -> "Cumulants":
        """`a` has a row for each of the source's rows, and a column for each estimate.

        The residuals of rates are those of counts over their exposures, and a count's cumulants are
        in proportion to its exposure.
        """
        exposure = np.ones(len(a)) if sampling.exposure is None else sampling.exposure
        r, per_count = sampling.centred(residuals), a / exposure[:, None]
        squares = a * a
        exposed = squares / exposure[:, None]
        return cls(
            sampling.mean(r**2 * exposure) * exposed.sum(axis=0),
            sampling.mean(r**3 * exposure**2) * np.einsum("ij,ij->j", exposed, per_count),
            r**2 @ squares,
        )

    def times(self, weight: float) -> "Cumulants":
        return Cumulants(weight**2 * self.second, weight**3 * self.third, weight**2 * self.sandwich)


def variance_shortfall(sources: Sequence[Cumulants]) -> Array:
    """Return what must be added to the variance of the sum of the sources' estimates."""
    second, third, sandwich = np.sum(sources, axis=0)
    is_skewed = np.abs(third) > _MOST_SKEWNESS * second**1.5
    return np.where(is_skewed, (second - sandwich).clip(0), 0)
