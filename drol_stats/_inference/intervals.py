"""The one place where estimates and their influence become intervals and tests.

An estimate's error is, to first order, a sum of independent terms, one for each cluster. Those are
its *influence*, and the sum of their squares estimates its variance. An independent observation is
its own cluster.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import stdtr, stdtrit

from drol_stats._types import Array

COLUMNS = ["centre", "std_error", "lower", "upper", "p_value"]
_MANY = 1000  # quantiles, beyond which they are interpolated


@dataclass(frozen=True, eq=False)
class Inference:
    """The intervals and tests of m estimates.

    Each interval is the union of centre ± t · error over the rows of the first three arrays. There
    is one row unless the weights are estimated. An error is NaN where there is no interval.
    """

    centres: Array
    errors: Array
    degrees_of_freedom: Array
    influence: Array
    """Its cross product has the estimates' correlations."""
    n_random: int = 0
    """The number of rows, after the first, that are random draws. At the level 1 − α, the share α
    of them that reach furthest is left out at each end."""

    @classmethod
    def of(
        cls, estimates: Array, variances: Array, freedom: Array, influence: Array, n_random: int = 0
    ) -> "Inference":
        """A variance from G clusters has at most G − 1 degrees of freedom, and so none from one.

        An estimate that no cluster influences is exact, as that of a constant model is.
        """
        clusters = np.count_nonzero(influence, axis=0)
        freedom = np.minimum(freedom, np.where(clusters, clusters - 1, np.inf))
        errors = np.where(np.isfinite(estimates) & (freedom > 0), np.sqrt(variances), np.nan)
        centres, errors, freedom = np.broadcast_arrays(*np.atleast_2d(estimates, errors, freedom))
        return cls(centres, errors, freedom, influence, n_random)

    def ends(self, level: float) -> Array:
        """Return the two-sided intervals, of shape (m, 2)."""
        half = self._quantile((1 + level) / 2) * self.errors
        cut = min(int((1 - level) * self.n_random + 1e-9), self.n_random // 2)
        lower, upper = (self._least(sign * self.centres - half)[cut] for sign in (1, -1))
        return np.column_stack([lower, -upper])

    def lower(self, level: float | Array) -> Array:
        """Return the one-sided lower bounds, which are −∞ where there is no interval."""
        bounds = (self.centres - self._quantile(level) * self.errors).min(axis=0)
        return np.where(np.isnan(bounds), -np.inf, bounds)

    @cached_property
    def p_values(self) -> Array:
        """The least α at which the interval of level 1 − α excludes zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.where(self.centres == 0, 0 * self.errors, self.centres / self.errors)
        tails = 2 * stdtr(self.degrees_of_freedom, -np.abs(t))
        # A row whose centre has the other sign keeps zero in the union at every level.
        sides = [-self._least(-np.where(sign * t < 0, 1, tails)) for sign in (1, -1)]
        largest = np.minimum(*sides)[: self.n_random // 2 + 1]
        left_out = np.arange(len(largest))[:, None] / max(self.n_random, 1)
        return np.maximum(largest, left_out).min(axis=0)

    def table(self, level: float) -> Array:
        """Return the `COLUMNS`. The centre and the standard error are those of the whole union."""
        lower, upper = self.ends(level).T
        errors = (upper - lower) / 2 / stdtrit(self.degrees_of_freedom[0], (1 + level) / 2)
        return np.column_stack([(lower + upper) / 2, errors, lower, upper, self.p_values])

    def holding(self, estimates: Array) -> "Inference":
        """Extend the intervals, if need be, to hold these estimates."""
        return replace(
            self,
            centres=np.vstack([self.centres, estimates]),
            errors=np.vstack([self.errors, 0 * self.errors[0]]),
            degrees_of_freedom=np.vstack([self.degrees_of_freedom, self.degrees_of_freedom[0]]),
        )

    def _least(self, values: Array) -> Array:
        """Row k of the result is the least of the values, once k random draws are left out."""
        random = np.s_[1 : 1 + self.n_random]
        others = np.delete(values, random, axis=0).min(axis=0, keepdims=True)
        return np.minimum(np.sort(values[random], axis=0), others) if self.n_random else others

    def _quantile(self, probability: float | Array) -> Array:
        """Student's quantile is slow to compute, and its logarithm is smooth in 1 / ν."""
        freedom = self.degrees_of_freedom
        if freedom.size < _MANY or np.ndim(probability) or not 0.75 <= probability <= 0.999:
            return stdtrit(freedom, probability)
        curve = Chebyshev.interpolate(lambda x: np.log(stdtrit(1 / x, probability)), 30, [0, 1])
        found = np.exp(curve(1 / freedom.clip(1)))
        found[freedom < 1] = stdtrit(freedom[freedom < 1], probability)
        return found


def freedom_by_kurtosis(influence: Array) -> Array:
    """Return 3 (Σψ²)² / Σψ⁴: the number of terms ψ if they are normal, and few if a few decide."""
    return 3 / np.sum(np.square(unit_columns(influence) ** 2), axis=0).clip(1e-12)


def unit_columns(matrix: Array) -> Array:
    sizes = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(sizes > 0, sizes, 1)


def q_values(p_values: Array) -> Array:
    """Return Benjamini and Hochberg's adjusted p-values. A missing one is no test."""
    from scipy.stats import false_discovery_control

    adjusted, is_tested = np.full(len(p_values), np.nan), np.isfinite(p_values)
    if is_tested.any():
        adjusted[is_tested] = false_discovery_control(p_values[is_tested])
    return adjusted
