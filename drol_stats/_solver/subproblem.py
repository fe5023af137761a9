"""A problem on a few of its columns, as dense arrays in the solver's units."""

from dataclasses import dataclass, replace

import numpy as np

from drol_stats._families import Family
from drol_stats._messages import SolverError
from drol_stats._solver.dependent_columns import Copies
from drol_stats._types import Array

# The elastic net's penalty, λ Σ v_j (α |β_j| + (1 − α) β_j² / 2), on standardised columns.
#
# It is that of Friedman, Hastie and Tibshirani (2010), Regularization paths for generalized linear
# models via coordinate descent. α = 1 is the Lasso, and α = 0 is ridge.


@dataclass(frozen=True, eq=False)
class Penalty:
    """The penalty's mixing parameter α and its factors v_j. Its size λ is given separately."""

    alpha: float = 1.0
    factors: Array | None = None
    """The v_j as they were given: 0 leaves a column free, and infinity leaves it out."""

    def rescaled_factors(self, width: int) -> Array:
        """Return the factors rescaled to a mean of 1. As in glmnet, an infinite one counts as 1."""
        if self.factors is None or not width:
            return np.ones(width)
        mean = np.where(np.isinf(self.factors), 1, self.factors).mean()
        return self.factors / (mean or 1)


def kkt_miss(score: Array, theta: Array, bounds: Array) -> Array:
    """Return each coefficient's violation of its KKT condition under the penalty Σ bounds · |θ|.

    `score` is minus the gradient of the rest of the objective. It must equal bound · sign θ where
    θ ≠ 0, and lie within the bound where θ = 0.
    """
    return np.where(theta == 0, np.abs(score) - bounds, np.abs(score - bounds * np.sign(theta)))


# The Hessian Z'WZ of a few columns.

_BLOCK_CELLS = 2**18
_NARROW, _TALL = 16, 4000  # of such a matrix, BLAS is faster at one row of Z'WZ at a time
_WIDE = 3  # columns per row, above which few of the Hessian's rows are ever asked for


class Gram:
    """The matrix Z'WZ, for a `design` Z and row `weights` W.

    If Z is wide, the rows of Z'WZ are computed only when they are asked for.
    """

    def __init__(self, design: Array, weights: Array) -> None:
        count, self.width = design.shape
        self._is_whole = self.width <= _WIDE * count
        if self._is_whole:
            self._matrix = weighted_gram(design, weights)
            diagonal = self._matrix.diagonal()
        else:
            self._root = design.T * np.sqrt(weights)
            diagonal = np.einsum("ij,ij->i", self._root, self._root)
        self.scale = max(float(diagonal.max()), 1e-100)
        """The largest entry of Z'WZ, which lies on its diagonal."""

    def rows(self, which: Array) -> Array:
        """Return the rows `which` of Z'WZ, as a new array of shape (len(which), width)."""
        if self._is_whole:
            return self._matrix.take(which, axis=0)
        return self._root.take(which, axis=0) @ self._root.T


def weighted_gram(design: Array, weights: Array) -> Array:
    """Return Z'WZ, summed over blocks of rows that fit in the processor's cache."""
    count, width = design.shape
    total = np.zeros((width, width))
    step = max(1024, _BLOCK_CELLS // width)
    for start in range(0, count, step):
        block, w = design[start : start + step].T, weights[start : start + step]
        if width <= _NARROW and count >= _TALL:
            for j in range(width):
                total[j, j:] += block[j:] @ (block[j] * w)
                total[j:, j] = total[j, j:]
        else:
            root = block * np.sqrt(w)
            total += root @ root.T
    return total


_ROUNDING = 1e-12  # the rounding error of a score, per unit of Σ|θ|


@dataclass(frozen=True, eq=False)
class Subproblem:
    """The mean loss of `y` on `design`, plus λ Σ (α · factors · |θ| + (1 − α) · sizes · θ² / 2).

    The first column is the intercept's. It, and any other that is free, has a factor of zero.

    If blocks of rows have intercepts of their own, those are profiled out: at any θ, each takes its
    best value. The loss is then still a smooth, convex function of θ alone.
    """

    design: Array
    y: Array
    shares: Array
    family: Family
    alpha: float
    factors: Array
    sizes: Array
    offset: Array | None = None
    starts: Array | None = None
    """The first row of each block that has an intercept of its own; None if they share one."""

    def merged(self, copies: Copies) -> "Subproblem":
        """Return the problem with each group of equal columns merged into one column.

        If m copies share θ equally, then Σ |θ_j| = |θ| and Σ θ_j² = θ² / m.
        """
        design = self.design[:, copies.leaders]
        factors = self.factors[copies.leaders]
        sizes = factors / copies.counts
        return replace(self, design=design, factors=factors, sizes=sizes)

    def bounds(self, penalty: float | Array) -> Array:
        return penalty * self.alpha * self.factors

    def ridge(self, penalty: float | Array) -> Array:
        return penalty * (1 - self.alpha) * self.sizes

    def link(self, thetas: Array) -> Array:
        """The linear predictor."""
        link = thetas @ self.design.T
        return self.profiled(link if self.offset is None else link + self.offset)

    def profiled(self, link: Array) -> Array:
        """The linear predictor, or each of several, with every block's best intercept added."""
        if self.starts is None:
            return link
        if link.ndim > 1:
            return np.array([self.profiled(each) for each in link])
        return link + self._by_row(self.family.intercepts(self.y, self.shares, link, self.starts))

    def directions(self, weights: Array) -> Array:
        """Return the derivative of the linear predictor in θ, for the rows' Hessian `weights`.

        A block's intercept follows the slopes, which centres each column within the block.
        """
        if self.starts is None:
            return self.design
        totals = np.maximum(np.add.reduceat(weights, self.starts), np.finfo(float).tiny)
        means = np.add.reduceat(self.design.T * weights, self.starts, axis=1) / totals
        means[0] = 0
        return self.design - self._by_row(means).T

    def residuals(self, thetas: Array) -> Array:
        return self.y - self.family.mean(self.link(thetas))

    def score(self, residuals: Array) -> Array:
        """Minus the gradient of the mean loss."""
        return (residuals * self.shares) @ self.design

    def certificate(self, penalties: Array, thetas: Array) -> tuple[Array, float]:
        """Return the residuals, and the largest violation of the KKT conditions as a share of λ.

        Both are computed afresh from the rows, independently of the method that found `thetas`.
        """
        residuals, each = self.residuals(thetas), penalties[:, None]
        score = self.score(residuals) - self.ridge(each) * thetas
        misses = kkt_miss(score, thetas, self.bounds(each)).max(axis=1)
        size = 1.0 if self.family.is_linear else max(float(self.shares @ self.y), 1.0)
        rounding = _ROUNDING * size * (1 + np.abs(thetas).sum(axis=1))
        return residuals, float(((misses - rounding) / penalties).max())

    def _by_row(self, by_block: Array) -> Array:
        assert self.starts is not None
        return np.repeat(by_block, np.diff(self.starts, append=len(self.y)), axis=-1)


def not_certified(miss: float) -> SolverError:
    return SolverError(
        f"The solution misses the optimality conditions by {miss:.2g} of the penalty. Centre and "
        "rescale extreme columns."
    )
