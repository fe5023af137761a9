"""The balanced ratio: a density ratio that gains squares and products by entropy balancing.

A log-linear ratio sees only a shift of the means. Here it is multiplied by exp(t'φ(x)), where φ
holds columns, squares and products. Terms enter while their weighted means differ from the target's
by more than chance, as in the propensity score of Imbens and Rubin (2015, chapter 13).

It weights the rows for the bound, the effects, prediction intervals and the search. Cross-fitted,
it is `ratio="quadratic"`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, logsumexp, ndtri

from drol_stats._models.linear import LinearRatio
from drol_stats._rows import Moments, Rows
from drol_stats._sampling import Sampling
from drol_stats._types import Array

# The terms of a quadratic density ratio: the columns, their squares and their products.
#
# With a column of ones first, every term is a product z_j z_k. So a set of terms is a mask on the
# upper triangle of a matrix, and all their means are one Gram matrix.

_MOST_COLUMNS = 250
_FEWEST_COLUMNS, _MOST_CELLS = 20, 2**23
_WINSORISED = 4.0  # standard deviations, so that no outlier decides a square's mean
_ROUNDING = 1e-12


class Standardiser(NamedTuple):
    """The columns that the terms are made of, with the target's means and standard deviations."""

    which: Array
    mean: Array
    inverse_scale: Array

    @classmethod
    def of(
        cls,
        sources: Sequence[Moments],
        target: Moments,
        most_rows: int,
        relevance: Array | None = None,
    ) -> "Standardiser":
        """Take all the columns that vary or differ, or of very many, the most imbalanced.

        With a `relevance` for each column, half of those taken are the most relevant ones.
        """
        # A column that is constant on the target is scaled by how far the sources lie from it.
        distances = np.array([np.hypot(part.scale, part.mean - target.mean) for part in sources])
        scale = np.where(target.scale > 0, target.scale, distances.mean(axis=0))
        (usable,) = np.nonzero(scale > _ROUNDING * np.abs(target.mean))
        count = int(np.clip(_MOST_CELLS // most_rows, _FEWEST_COLUMNS, _MOST_COLUMNS))
        imbalance = sum(_imbalance(part, target, scale, usable) for part in sources)
        order = np.argsort(-np.asarray(imbalance), kind="stable")
        if relevance is not None:
            relevant = np.argsort(-relevance[usable], kind="stable")[: count // 2]
            order = np.append(relevant, order[~np.isin(order, relevant)])
        which = np.sort(usable[order[:count]])
        return cls(which, target.mean[which], 1 / scale[which])

    def standardised(self, rows: Rows, *extra: Array) -> Array:
        """Return a column of ones, the standardised columns and any `extra`, all winsorised."""
        z = np.ones((len(rows), 1 + len(self.which) + len(extra)), order="F")
        plain = z[:, 1 : 1 + len(self.which)]
        np.subtract(rows.columns(self.which), self.mean, out=plain)
        plain *= self.inverse_scale
        for j, column in enumerate(extra, start=1 + len(self.which)):
            z[:, j] = column
        return z.clip(-_WINSORISED, _WINSORISED, out=z)


def _imbalance(source: Moments, target: Moments, scale: Array, which: Array) -> Array:
    """Return the squared Wasserstein distance between normal laws with the columns' moments."""
    squares = (source.mean - target.mean) ** 2 + (source.scale - target.scale) ** 2
    return squares[which] / scale[which] ** 2


@dataclass(frozen=True, eq=False)
class Terms:
    """All the terms z_j z_k on some weighted rows."""

    z: Array
    """The columns, of which the first is 1."""
    sampling: Sampling

    @cached_property
    def means(self) -> Array:
        weighted = self.z * np.sqrt(self.sampling.shares)[:, None]
        return weighted.T @ weighted

    @cached_property
    def variances(self) -> Array:
        weighted = self.z**2 * np.sqrt(self.sampling.shares)[:, None]
        return (weighted.T @ weighted - self.means**2).clip(0)

    def scales_with(self, other: "Terms") -> Array:
        """Return each term's larger standard deviation, or 0 if it is one constant in both."""
        larger = np.maximum(self.variances, other.variances)
        larger = np.where(larger > _ROUNDING, larger, (self.means - other.means) ** 2)
        return np.sqrt(np.where(larger > _ROUNDING, larger, 0))

    def t_statistics(self, target: "Terms") -> Array:
        """Return the gaps from these rows' means to the target's, over their standard errors."""
        noise = np.sqrt(1 / self.sampling.effective_count + 1 / target.sampling.effective_count)
        errors = noise * self.scales_with(target)
        gaps = target.means - self.means
        return np.triu(np.divide(gaps, errors, out=np.zeros(gaps.shape), where=errors > 0))


class Features(NamedTuple):
    """Some terms, centred at their means on the target and scaled."""

    first: Array
    second: Array
    mean: Array
    scale: Array

    @classmethod
    def of(cls, mask: Array, source: Terms, target: Terms) -> "Features":
        scales = source.scales_with(target)
        first, second = np.nonzero(mask & (scales > 0))
        return cls(first, second, target.means[first, second], scales[first, second])

    def at(self, z: Array) -> Array:
        values = z.T[self.first] * z.T[self.second]
        values -= self.mean[:, None]
        values /= self.scale[:, None]
        return values.T


# Entropy balancing: tilt the rows' weights until some of their means are the target's.
#
# It is from Hainmueller (2012), Entropy balancing for causal effects. With `gaps` g_i, which are a
# row's features less their means on the target, the new shares are s_i ∝ shares_i · exp(t'g_i). The
# coefficients t minimise the convex function
#
#     log Σ_i shares_i · exp(t'g_i) + Σ_k λ_k t_k² / 2.
#
# At the minimum, feature k has the mean gap −λ_k t_k. So it is balanced exactly if λ_k = 0.

_MOST_STEPS = 50
_SETTLED = 1e-9  # a gap in the means, in standard deviations
_JITTER = 1e-11  # for features that are constant or collinear
_SMALL_MOVE = 0.05  # of the log shares, within which the Hessian is not computed again
_LARGEST_MOVE = 20.0  # of a log share in one step, so that none overflows


class Tilt(NamedTuple):
    shares: Array
    coefficients: Array


def tilt(shares: Array, gaps: Array, penalties: Array, fewest_rows: float = 0) -> Tilt | None:
    """Solve for the tilt by Newton's method. The columns of `gaps` should have a scale of about 1.

    The result is None if that fails, as it does when an unpenalised feature's target lies outside
    the rows' convex hull, or if the effective number of rows falls under `fewest_rows` on the way.
    """
    t, moved = np.zeros(gaps.shape[1]), np.inf
    for _ in range(_MOST_STEPS):
        means = shares @ gaps
        gradient = means + penalties * t
        if np.all(np.abs(gradient) < _SETTLED):
            return Tilt(shares, t)
        if moved > _SMALL_MOVE:
            inverse, moved = np.linalg.inv(hessian(shares, gaps, penalties)), 0.0
        step = -inverse @ gradient
        move = gaps @ step
        length = 1 / max(np.abs(move).max() / _LARGEST_MOVE, 1)
        while _rise(shares, length * move, penalties, t, length * step) > 1e-12:
            length /= 2
        t = t + length * step
        moved += length * np.sqrt(shares @ move**2)
        shares = shares * np.exp(length * move)
        shares /= shares.sum()
        if 1 / (shares @ shares) < fewest_rows:
            return None
    return None


def hessian(shares: Array, gaps: Array, penalties: Array) -> Array:
    """Return the features' covariance under these shares, plus the penalties on its diagonal."""
    deviations = gaps - shares @ gaps
    deviations *= np.sqrt(shares)[:, None]
    return deviations.T @ deviations + np.diag(penalties + _JITTER)


def _rise(shares: Array, move: Array, penalties: Array, t: Array, step: Array) -> float:
    """Return the change in the objective that a step makes."""
    return float(np.log(shares @ np.exp(move)) + penalties @ (step * (t + step / 2)))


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
