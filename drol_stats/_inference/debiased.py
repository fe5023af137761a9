"""What a source gives to the intervals: estimates of linear functionals, free of shrinkage.

A functional is x₀·a + x'β, for the source's intercept a and slopes β. Its loadings are (x₀, x). To
first order the error of its estimate is Σ_i d_i ε_i, for a *direction* d with an entry for each
row. Every direction is a combination of a few fixed ones, so that the work on the rows is done
once.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drol_stats._sampling import Sampling
from drol_stats._solver.standardised import Standardised
from drol_stats._types import Array

ROUNDING = 1e-7


class SourceEstimates(NamedTuple):
    """One source's estimates of m functionals."""

    values: Array
    coordinates: Array
    """The combination of the fixed directions that each one uses, of shape (m, r)."""
    is_estimable: Array
    bias_root: Array | None = None
    """A root of the covariance that is assumed for any remaining bias, of shape (p, m)."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Debiased(ABC):
    column_means: Array
    sampling: Sampling
    directions: Array
    """The r fixed directions, as columns. They multiply the errors times the weights' roots."""
    adjusted: Array
    """The directions after any adjustment for leverage."""
    influence: Array
    """The adjusted directions times the residuals, summed within each cluster."""
    residuals: Array
    noise_variance: float

    @abstractmethod
    def estimates(self, loadings: Array) -> SourceEstimates:
        """`loadings` has a row for each functional, and the intercept's column first."""

    @property
    def summary_columns(self) -> Array:
        """The positions of the columns whose slopes may belong to many other columns."""
        return np.zeros(0, dtype=int)

    def through_intercept(self, loadings: Array) -> Array:
        """Return x₀·x̄, which a = ȳ − x̄'β takes from the loadings on the slopes."""
        return loadings[:, :1] * np.append(0, self.column_means)


def mean_direction(columns: Standardised) -> Array:
    """Return the direction of the mean outcome ȳ."""
    return columns.root_weights / len(columns)
