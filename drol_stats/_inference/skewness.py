"""A floor under the sandwich variance, where a few rare outcomes decide an estimate.

An estimate's error is Σ d_i ε_i, and the sandwich estimates its variance by Σ d_i² r_i². If the
rows that carry d have no events, their residuals are all small, just when the estimate is far out.
So where the estimate is skewed, its variance is at least mean(r²) Σ d_i², as in a score test.
"""

import numpy as np

from drol_stats._sampling import Sampling
from drol_stats._types import Array

_MOST_SKEWNESS = 0.2  # that of a Poisson count with a mean of 25


def cumulants(directions: Array, residuals: Array, sampling: Sampling) -> Array:
    """Return three rows: two cumulants of Σ d_i ε_i if the errors were alike, and the sandwich.

    The residuals of rates are those of counts over their exposures, and a count's cumulants are in
    proportion to its exposure.
    """
    exposure = np.ones(len(residuals)) if sampling.exposure is None else sampling.exposure
    r, squares = sampling.centred(residuals), directions**2
    second = sampling.mean(r**2 * exposure) / exposure @ squares
    third = sampling.mean(r**3 * exposure**2) / exposure**2 @ (squares * directions)
    return np.array([second, third, r**2 @ squares])


def variance_shortfall(by_source: Array, weights: Array) -> Array:
    """Return what must be added to the variance of Σ q_l θ̂_l, for each row q of `weights`."""
    second, third, sandwich = np.moveaxis(by_source, 1, 0)
    variance = weights**2 @ second
    is_skewed = np.abs(weights**3 @ third) > _MOST_SKEWNESS * variance * np.sqrt(variance)
    return np.where(is_skewed, (variance - weights**2 @ sandwich).clip(0), 0)
