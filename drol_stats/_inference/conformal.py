"""The half-width of prediction intervals that cover in one source.

It is a weighted quantile of the robust model's absolute errors out of fold, as in Tibshirani,
Barber, Candès and Ramdas (2019), Conformal prediction under covariate shift. There the new row has
a weight of its own, at an infinite error. One width serves all rows here, so that weight is the
mean of a new row's, which is one over the effective size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from drol_stats._estimator.estimate import Estimate
from drol_stats._inference.held_out import HeldOutSource
from drol_stats._sampling import Sampling
from drol_stats._types import Array

_ROUNDING = 1e-10
_QUANTILES = 300


class Errors(NamedTuple):
    """The outcome less the robust model's prediction, on one source's rows."""

    out_of_fold: Array
    """These have shape (splits, rows)."""
    in_sample: Array
    sampling: Sequence[Sampling]
    """The rows' weights, in each split."""


class Width(NamedTuple):
    half: float
    """The half-width, which is infinite if the source is too small for the confidence level."""
    effective_size: float


def width(errors: Errors, level: float) -> Width:
    """Return the conformal half-width for one source, with its effective sample size.

    The half-width is at least the same quantile of the final model's absolute errors in sample.
    That matters where the outcome has few values and the model is nearly constant, because all the
    rows with one value may then lie just outside the interval.
    """
    sizes, sampling = np.abs(errors.out_of_fold), errors.sampling
    n = float(np.mean(list(map(_effective_size, sizes, sampling))))
    needed = level * (n + 1) / n - _ROUNDING
    if needed > 1:
        return Width(np.inf, n)
    shares = np.concatenate([part.shares for part in sampling])
    both = np.array([sizes.ravel(), np.tile(np.abs(errors.in_sample), len(sizes))])
    quantiles = [np.quantile(row, needed, weights=shares, method="inverted_cdf") for row in both]
    return Width(float(max(quantiles)) * (1 + _ROUNDING), n)


def count_scale(means: Array, dispersion: float) -> Array:
    """Return √(f̂ + φ f̂²), by which a count's error is divided."""
    return np.sqrt(means + dispersion * means**2)


def count_dispersion(errors: Array, means: Array, shares: Array) -> float:
    """Return the φ ≥ 0 at which the scaled errors have a mean square of 1 (Breslow 1984)."""

    def excess(dispersion: float) -> float:
        return float(shares @ (errors / count_scale(means, dispersion)) ** 2) - 1

    if excess(0) <= 0:
        return 0.0
    most = 2 * float(shares @ (errors / means) ** 2)
    return float(
        np.expm1(scipy.optimize.brentq(lambda log: excess(np.expm1(log)), 0, np.log1p(most)))
    )


def convolved_width(
    one: Array, its_rows: Sampling, other: Array, other_rows: Sampling, level: float
) -> float:
    """Return the `level` quantile of |a + b|, for independent draws a and b from two samples."""
    sums = np.add.outer(_quantiles(one, its_rows), _quantiles(other, other_rows))
    return float(np.quantile(np.abs(sums), level))


def _quantiles(values: Array, sampling: Sampling) -> Array:
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    return np.quantile(values, shares, weights=sampling.shares, method="inverted_cdf")


def _effective_size(sizes: Array, sampling: Sampling) -> float:
    """Return the effective sample size of the absolute errors, allowing for clustering.

    It is the effective number of rows over the design effect of the errors' ranks, and is kept
    between the effective numbers of clusters and of rows.
    """
    fewest, most = sampling.effective_count, sampling.effective_rows
    if sampling.count == 1 or fewest >= most:
        return fewest
    ranks = pd.Series(sizes).rank().to_numpy()
    by_cluster = np.sum(sampling.influence(ranks) ** 2)
    by_row = np.sum(Sampling(sampling.n_rows, sampling.weights).influence(ranks) ** 2)
    return most if by_cluster <= by_row else max(float(most * by_row / by_cluster), fewest)


# The robust model's errors in a source, had its outcomes the mean that `target_mean` gives.
#
# The sources' differences in mean then no longer belong in the errors.


def at_known_mean(
    errors: Errors, source: HeldOutSource, estimate: Estimate, is_binary: bool
) -> Errors:
    mean, y = estimate.nuisance.common_mean, source.y
    if mean is None or not mean.is_known:
        return errors
    known = mean.value
    if is_binary:
        return errors._replace(sampling=[_with_prevalence(s, y, known) for s in errors.sampling])
    sampling = errors.sampling[0]
    if estimate.family.is_linear:
        move = -sampling.mean(errors.out_of_fold[0])
    else:
        move = _rescaled(y, y - source.residuals[0].real, sampling, known) - y
    return Errors(errors.out_of_fold + move, errors.in_sample + move, errors.sampling)


def _with_prevalence(sampling: Sampling, y: Array, prevalence: float) -> Sampling:
    """Reweight the two classes. A source with only one of them stays as it is."""
    own = sampling.mean(y)
    if not (y.min() < y.max() and 0 < own < 1 and 0 < prevalence < 1):
        return sampling
    return sampling.reweighted(np.where(y == 1, prevalence / own, (1 - prevalence) / (1 - own)))


def _rescaled(y: Array, means: Array, sampling: Sampling, known: float) -> Array:
    """Multiply the counts' means by a factor c, and their noise by the larger of c and √c.

    Poisson noise grows as √c, and overdispersion as c.
    """
    if (own := sampling.mean(y)) <= 0:
        return y
    c = known / own
    return c * means + max(c, np.sqrt(c)) * (y - means)
