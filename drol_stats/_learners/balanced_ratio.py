"""The balanced ratio: a density ratio that gains squares and products by entropy balancing.

A log-linear ratio sees only a shift of the means. Here it is multiplied by exp(t'φ(x)), where φ
holds columns, squares and products. Terms enter while their weighted means differ from the target's
by more than chance, as in the propensity score of Imbens and Rubin (2015, chapter 13).

It weights the rows for the bound, the effects, prediction intervals and the search. Cross-fitted,
it is `ratio="quadratic"`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri, logsumexp, ndtri

from drol_stats._learners.entropy_balancing import hessian, tilt
from drol_stats._learners.linear import LinearRatio
from drol_stats._learners.second_order import Features, Standardiser, Terms
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._types import Array

_STEPS = (2, 4, 8, 16, 32)  # how many of the significant terms may enter at each
_SIZE = 0.1  # of the tests of all the columns and squares together, and of all the products
_ROWS_PER_UNTESTED_TERM, _MOST_UNTESTED = 20, 45
_ROWS_PER_DEGREE, _FEWEST_EFFECTIVE = 5, 20
_PENALTIES = (1.0, 10.0, 100.0, 1000.0)  # over the effective number of rows


@dataclass(frozen=True, eq=False)
class BalancedRatio:
    """Weights that balance some features exactly, and some `terms` up to a ridge penalty."""

    sampling: Sampling
    gaps: Array
    """The exact features and then the terms, on the source's rows, less their target means."""
    penalties: Array
    exact_on_target: Array
    terms: Features | None = None
    coefficients: Array | None = None
    """The tilt's coefficients on the `terms`."""
    failed: int | None = None
    """The position of an exact feature that no weights could balance."""

    @classmethod
    def exact(cls, sampling: Sampling, gaps: Array, on_target: Array) -> "BalancedRatio":
        return cls(sampling, gaps, np.zeros(gaps.shape[1]), on_target)

    def on_target(self, target: Terms) -> Array:
        """Return the same features as `gaps`, on the target's rows."""
        terms = [] if self.terms is None else [self.terms.at(target.z)]
        return np.hstack([self.exact_on_target, *terms])

    def slopes(self, values: Array) -> Array:
        """Regress `values` on the balanced features, under the weights and the penalties."""
        centred = self.sampling.centred(self.gaps) * self.sampling.shares[:, None]
        return self._inverse_hessian @ (centred.T @ self.sampling.centred(values))

    @cached_property
    def leverages(self) -> Array:
        """The diagonal of that regression's hat matrix, whose trace is its degrees of freedom."""
        centred = self.sampling.centred(self.gaps)
        distances = np.sum(centred @ self._inverse_hessian * centred, axis=1)
        return self.sampling.shares * (1 + distances)

    @cached_property
    def _inverse_hessian(self) -> Array:
        return np.linalg.inv(hessian(self.sampling.shares, self.gaps, self.penalties))


def balance(start: BalancedRatio, source: Terms, target: Terms, n_plain: int) -> BalancedRatio:
    """Add terms to the ratio `start`, while its weights keep enough effective rows.

    The first `n_plain` columns after the ones are the data's own. Any others enter only as factors
    of a product.
    """
    size, best = source.z.shape[1], start
    chosen = np.zeros((size, size), dtype=bool)
    entering = _untested(size, n_plain, start.sampling.effective_count)
    for count in (0, *_STEPS):
        if count:
            t = replace(source, sampling=best.sampling).t_statistics(target)
            t[0, 1 + n_plain :] = t[1 + n_plain :, 1 + n_plain :] = t[chosen] = 0
            entering = _individually(t, count, n_plain) & ~chosen
            if not entering.any() and best.sampling.effective_count >= _ROWS_PER_DEGREE * n_plain:
                entering = _jointly(t, target, n_plain) & ~chosen
            if not entering.any():
                break
        if entering.any():
            chosen |= entering
            found = _affordable(
                start, Features.of(chosen, source, target), source.z, best.penalties
            )
            if found is None:
                break
            best = found
    return best


def _untested(size: int, n_plain: int, rows: float) -> Array:
    """Return the largest family of terms that is small enough to enter without a test."""
    plain = np.zeros((size, size), dtype=bool)
    plain[: 1 + n_plain, 1 : 1 + n_plain] = True
    first, second = np.indices(plain.shape)
    for family in (first <= second, (first == 0) | (first == second), first == 0):
        if np.sum(plain & family) <= min(rows / _ROWS_PER_UNTESTED_TERM, _MOST_UNTESTED):
            return plain & family
    return np.zeros_like(plain)


def _individually(t: Array, count: int, n_plain: int) -> Array:
    """Return the `count` strongest terms that Bonferroni's tests reject, and the terms below them.

    A square brings its column. A product brings both columns and their squares.
    """
    first, second = np.indices(t.shape)
    is_single = (first == 0) | (first == second)
    of_singles, of_products = -ndtri(_SIZE / 2 / np.array([2 * len(t), t.size / 2]))
    excess = np.abs(t) - np.where(is_single, of_singles, of_products)
    mask = np.zeros(t.shape, dtype=bool)
    significant = np.flatnonzero(excess > 0)
    mask.flat[significant[np.argsort(-excess.flat[significant], kind="stable")[:count]]] = True
    plain = np.arange(1, 1 + n_plain)
    products = mask & ~is_single
    mask[plain, plain] |= (products.any(axis=0) | products.any(axis=1))[plain]
    mask[0, plain] |= mask[plain, plain]
    return mask


def _jointly(t: Array, target: Terms, n_plain: int) -> Array:
    """Many small gaps add up. So test all the columns together, and then all the squares."""
    mask, plain = np.zeros(t.shape, dtype=bool), np.arange(1, 1 + n_plain)
    correlations = target.means[np.ix_(plain, plain)]
    if _are_jointly_significant(t[0, plain], correlations):
        mask[0, plain] = True
    elif _are_jointly_significant(t[plain, plain], correlations**2):
        mask[0, plain] = mask[plain, plain] = True
    return mask


def _are_jointly_significant(t: Array, correlations: Array) -> bool:
    """Test Σ t² against Satterthwaite's scaled χ² distribution."""
    if not correlations.any():
        return False
    degrees = np.trace(correlations) ** 2 / np.sum(correlations**2)
    return bool(t @ t > len(t) / degrees * chdtri(degrees, _SIZE / 10))


def _affordable(
    start: BalancedRatio, terms: Features, z: Array, so_far: Array
) -> BalancedRatio | None:
    """Balance under the least penalty that leaves enough effective rows per degree of freedom.

    It is no less than the penalties `so_far`, which fewer terms needed.
    """
    gaps = np.vstack([start.gaps.T, terms.at(z).T]).T
    is_term = np.arange(gaps.shape[1]) >= start.gaps.shape[1]
    ladder = np.array(_PENALTIES) / start.sampling.effective_count
    for penalty in ladder[ladder >= so_far.max(initial=0)]:
        found = tilt(start.sampling.shares, gaps, is_term * penalty, _FEWEST_EFFECTIVE / 2)
        if found is not None:
            sampling, coefficients = (
                start.sampling.with_weights(found.shares),
                found.coefficients[is_term],
            )
            ratio = BalancedRatio(
                sampling, gaps, is_term * penalty, start.exact_on_target, terms, coefficients
            )
            needed = max(_FEWEST_EFFECTIVE, _ROWS_PER_DEGREE * (ratio.leverages.sum() - 1))
            if sampling.effective_count >= needed:
                return ratio
    return None


@dataclass(frozen=True, eq=False)
class QuadraticRatio:
    """The ratio log w(x) = intercept + x·γ + t'φ(x), where γ is from a `linear` ratio."""

    linear: LinearRatio
    scaling: Standardiser
    terms: Features | None
    coefficients: Array | None
    ceiling: float
    """The largest t'φ(x) on the rows that were fitted. A square is not trusted beyond it."""
    intercept: float

    @classmethod
    def of(cls, source: Rows, target: Rows, linear: LinearRatio) -> "QuadraticRatio":
        scaling = Standardiser.of([source.moments], target.moments, max(len(source), len(target)))
        link = source.times(linear.coef)
        sampling = source.sampling.reweighted(np.exp(link - link.max()))
        start = BalancedRatio.exact(
            sampling, np.zeros((len(source), 0)), np.zeros((len(target), 0))
        )
        here, there = (
            Terms(scaling.standardised(source), sampling),
            Terms(scaling.standardised(target), target.sampling),
        )
        found = balance(start, here, there, len(scaling.which))
        tilted = 0 * link if found.coefficients is None else found.gaps @ found.coefficients
        intercept = -logsumexp(link + tilted, b=source.sampling.shares)
        return cls(linear, scaling, found.terms, found.coefficients, tilted.max(), intercept)

    def log_ratio(self, rows: Rows) -> Array:
        link = self.intercept + rows.times(self.linear.coef)
        if self.terms is None:
            return link
        tilted = self.terms.at(self.scaling.standardised(rows)) @ self.coefficients
        return link + tilted.clip(max=self.ceiling)
