"""Add squares and products to a density ratio, by entropy balancing on terms chosen stepwise.

A log-linear ratio sees only a shift of the means. Here it is multiplied by exp(t'φ(x)), where φ
holds columns, squares and products. Terms enter while their weighted means differ from the target's
by more than chance, as in the propensity score of Imbens and Rubin (2015, chapter 13).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from drol_stats._learners.entropy_balancing import Tilt, hessian, tilt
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


class Balanced(NamedTuple):
    """Weights that balance some `exact` features, and the `features` up to a ridge penalty."""

    sampling: Sampling
    features: Features
    coefficients: Array
    """The tilt's coefficients on the `features`."""
    gaps: Array
    """The exact features and then the others, on the source's rows."""
    penalties: Array


def balance_terms(
    source: Terms, target: Terms, exact: Array, n_plain: int | None = None, always: Any = False
) -> Balanced:
    """Tilt the source's weights towards the target, while they keep enough effective rows.

    `exact` has standardised features whose mean is 0 and must stay so. The first `n_plain` columns
    after the ones are the data's own. Any others enter only as factors of a product. The terms in
    the mask `always` enter without a test.
    """
    size = source.z.shape[1]
    n_plain = size - 1 if n_plain is None else n_plain
    chosen = np.zeros((size, size), dtype=bool)
    features = Features.of(chosen, source, target)
    best = Balanced(source.sampling, features, np.zeros(0), exact, np.zeros(exact.shape[1]))
    untested = _untested(size, n_plain, source.sampling.effective_count) | always
    current = source
    for count in (0, *_STEPS):
        if count:
            t = current.t_statistics(target)
            t[0, 1 + n_plain :] = t[1 + n_plain :, 1 + n_plain :] = 0
            t[chosen] = 0
            entering = _individually(t, count, n_plain) & ~chosen
            if (
                not entering.any()
                and current.sampling.effective_count >= _ROWS_PER_DEGREE * n_plain
            ):
                entering = _jointly(t, target, n_plain) & ~chosen
            if not entering.any():
                break
        elif not (entering := untested).any():
            continue
        chosen = chosen | entering
        found = _affordable(source, Features.of(chosen, source, target), exact, best.penalties)
        if found is None:
            break
        best, current = found, replace(source, sampling=found.sampling)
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


def _affordable(source: Terms, features: Features, exact: Array, so_far: Array) -> Balanced | None:
    """Balance under the least penalty that leaves enough effective rows per degree of freedom.

    It is no less than the penalties `so_far`, which fewer terms needed.
    """
    start = source.sampling
    gaps = np.vstack([exact.T, features.at(source.z).T]).T
    is_penalised = np.arange(gaps.shape[1]) >= exact.shape[1]
    ladder = np.array(_PENALTIES) / start.effective_count
    for penalty in ladder[ladder >= so_far.max(initial=0)]:
        penalties = is_penalised * penalty
        found = tilt(start.shares, gaps, penalties, _FEWEST_EFFECTIVE / 2)
        if found is not None and _is_affordable(found, start, gaps, penalties):
            sampling = start.with_weights(found.shares)
            return Balanced(sampling, features, found.coefficients[is_penalised], gaps, penalties)
    return None


def _is_affordable(found: Tilt, start: Sampling, gaps: Array, penalties: Array) -> bool:
    inverse = np.linalg.inv(hessian(found.shares, gaps, penalties))
    degrees_of_freedom = len(penalties) - inverse.diagonal() @ penalties
    needed = max(_FEWEST_EFFECTIVE, _ROWS_PER_DEGREE * float(degrees_of_freedom))
    return start.with_weights(found.shares).effective_count >= needed


@dataclass(frozen=True, eq=False)
class QuadraticRatio:
    """The ratio log w(x) = intercept + x·γ + t'φ(x), where γ is from a `linear` ratio."""

    linear: LinearRatio
    scaling: Standardiser
    features: Features
    coefficients: Array
    ceiling: float
    """The largest t'φ(x) on the rows that were fitted. A square is not trusted beyond it."""
    intercept: float

    def log_ratio(self, rows: Rows) -> Array:
        second_order = self.features.at(self.scaling.standardised(rows)) @ self.coefficients
        return self.intercept + rows.times(self.linear.coef) + second_order.clip(max=self.ceiling)


def quadratic_ratio(source: Rows, target: Rows, linear: LinearRatio) -> QuadraticRatio:
    scaling = Standardiser.of([source.moments], target.moments, max(len(source), len(target)))
    z, link = scaling.standardised(source), source.times(linear.coef)
    start = source.sampling.reweighted(np.exp(link - link.max()))
    on_target = Terms(scaling.standardised(target), target.sampling)
    found = balance_terms(Terms(z, start), on_target, np.zeros((len(z), 0)))
    second_order = found.gaps @ found.coefficients
    log_w = link + second_order
    intercept = -log_w.max() - np.log(source.sampling.mean(np.exp(log_w - log_w.max())))
    return QuadraticRatio(
        linear, scaling, found.features, found.coefficients, second_order.max(), intercept
    )
