"""Estimates with their influence by cluster, and the one class that turns them into intervals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import sparse
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from drol_stats._sampling import MOST_GROUPS, Sampling, linked_groups, stacked_sampling
from drol_stats._types import Array

# One numbering for the clusters of all the sources and the target, which may share some.


@dataclass(frozen=True, eq=False)
class Clusters:
    """The sources' clusters come first. Those that only the target has follow."""

    parts: Sequence[Sampling]
    """The sources' samplings, and last the target's."""
    by_row: Sequence[Array]
    """The number of each row's cluster, for each of the `parts`."""

    @classmethod
    def of(cls, sources: Sequence[Sampling], target: Sampling, is_pooled: bool) -> "Clusters":
        """A pooled target is the sources' own rows."""
        codes = stacked_sampling(sources if is_pooled else [*sources, target]).codes
        *by_row, of_target = np.split(codes, np.cumsum([part.n_rows for part in sources]))
        return cls([*sources, target], [*by_row, codes if is_pooled else of_target])

    @cached_property
    def count(self) -> int:
        return 1 + max(int(codes.max()) for codes in self.by_row)

    @cached_property
    def numbers(self) -> list[Array]:
        """The numbers of each part's clusters, in the part's own order."""
        found = [np.zeros(part.count, dtype=int) for part in self.parts]
        for numbers, part, by_row in zip(found, self.parts, self.by_row, strict=True):
            numbers[part.codes] = by_row
        return found

    @cached_property
    def blocks(self) -> Array:
        """A number for each source. Sources that shared clusters link have the same one."""
        return linked_groups(self.parts[:-1])

    def placed(self, part: int, influence: Array) -> Array:
        """Give the influence of one part's clusters a row for every cluster. The target is −1."""
        whole = np.zeros((self.count, *influence.shape[1:]))
        whole[self.numbers[part]] = influence
        return whole

    def grouped(self, influence: Array) -> Array:
        """Sum the influence of all clusters within groups. The target's own groups come first."""
        return self._grouping @ influence

    @cached_property
    def _grouping(self) -> sparse.csr_array:
        of_target = self.parts[-1].groups
        group = of_target.max() + 1 + np.arange(self.count) % MOST_GROUPS
        group[self.numbers[-1]] = of_target
        return sparse.csr_array((np.ones(self.count), (group, np.arange(self.count))))


# A floor under the sandwich variance, where a few rare outcomes decide an estimate.
#
# An estimate's error is Σ d_i ε_i, and the sandwich estimates its variance by Σ d_i² r_i². If the
# rows that carry d have no events, their residuals are all small, just when the estimate is far
# out. So where the estimate is skewed, its variance is at least mean(r²) Σ d_i², as in a score
# test.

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


# What every estimator of one source returns.


@dataclass(frozen=True, eq=False)
class Estimates:
    """One source's estimates of m functionals. Those that are not estimable are NaN."""

    source: int
    values: Array
    influence: Array
    """The influence of the source's own residuals, with a row for each of its clusters."""
    degrees_of_freedom: Array
    cumulants: Array
    """Those of that influence's sum, for the floor under a skewed estimate's variance."""
    common: Array | None = None
    """The influence of what all sources use, such as the target, with a row for every cluster."""
    bias: Array | None = None
    """A root of the covariance that is assumed for the bias that debiasing leaves, (p, m)."""
    first_order_bias: Array | float = 0.0
    """The bias of order 1 / n, for a fit without a penalty."""
    understated: Array | float = 0.0
    """How far the variance tends to fall short. It matters only in a sum over many sources."""

    def only(self, is_kept: Array) -> "Estimates":
        """Make the other estimates exact zeros, so that they add nothing to a sum over sources."""
        sums = ("values", "influence", "cumulants", "common", "bias", "first_order_bias")
        arrays = {name: getattr(self, name) for name in sums if getattr(self, name) is not None}
        zeroed: dict[str, Any] = {name: np.where(is_kept, own, 0) for name, own in arrays.items()}
        return replace(
            self, **zeroed, degrees_of_freedom=np.where(is_kept, self.degrees_of_freedom, 1)
        )

    @classmethod
    def linear(
        cls,
        source: int,
        values: Array,
        directions: Array,
        adjusted: Array,
        residuals: Array,
        sampling: Sampling,
    ) -> "Estimates":
        """The errors are Σ_i d_i ε_i, for the columns d of `directions`.

        `adjusted` makes up for the residuals' leverages. The degrees of freedom are Bell and
        McCaffrey's, tr(G)² / tr(G²) for G = A(I − H)A', where A holds the adjusted directions by
        cluster. As G ⪯ AA', tr(G·AA') stands in for tr(G²). That is exact for a mean, and else low.
        """
        plain, inflated = sampling.sums(directions**2), sampling.sums(adjusted**2)
        shares = plain / plain.sum(axis=0).clip(np.finfo(float).tiny)
        bound = np.sum(shares * inflated, axis=0)
        freedom = np.divide(plain.sum(axis=0), bound, out=np.ones(len(bound)), where=bound > 0)
        influence = sampling.sums(adjusted * residuals[:, None])
        return cls(
            source, values, influence, freedom.clip(1), cumulants(directions, residuals, sampling)
        )


# The one place where estimates and their influence become intervals and tests.
#
# An estimate's error is, to first order, a sum of independent terms, one for each cluster. Those
# are its *influence*, and the sum of their squares estimates its variance. An independent
# observation is its own cluster.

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


# Intervals and tests for many estimates at once, from draws of their largest standardised error.
#
# Šidák's correction stands in where too few draws lie in the tail.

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
