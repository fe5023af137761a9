"""A problem on a few of its columns, as dense arrays in the solver's units."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import nnls

from drol_stats._families import Family
from drol_stats._messages import SolverError
from drol_stats._types import Array, read_only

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

_BLOCK_CELLS = 2**16
_NARROW = 24  # below this many columns, BLAS is slower at a symmetric product than a general one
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
    step = max(1024, _BLOCK_CELLS // width)
    total = np.zeros((width, width))
    for start in range(0, count, step):
        block = design[start : start + step].T
        if width < _NARROW:
            total += (block * weights[start : start + step]) @ block.T
        else:
            root = block * np.sqrt(weights[start : start + step])
            total += root @ root.T
    return total


# Columns that an unpenalised fit cannot estimate, because earlier ones span them.

ALIASED = 1e-7
"""As in R's `lm`, a column is aliased if its residual is under this share of its norm."""
_CLEARLY_INDEPENDENT = 1e-4


def independent_columns(z: Array) -> Array:
    """Return the positions of the columns that are not linear combinations of earlier ones."""
    count, width = z.shape
    if width == 0 or (count > width and _has_large_pivots(z)):
        return np.arange(width)
    triangle = np.asarray(np.linalg.qr(z, mode="r"))
    basis = np.zeros((len(triangle), min(z.shape)))
    kept: list[int] = []
    for j, column in enumerate(triangle.T):
        known = basis[:, : len(kept)]
        residual = column - known @ (known.T @ column)
        residual -= known @ (known.T @ residual)  # a second pass removes the first's rounding
        if np.linalg.norm(residual) > ALIASED * np.sqrt(count):
            basis[:, len(kept)] = residual / np.linalg.norm(residual)
            kept.append(j)
    return np.array(kept, dtype=int)


def _has_large_pivots(z: Array) -> bool:
    root, failed = lapack.dpotrf(z.T @ z / len(z))
    return not failed and bool(root.diagonal().min() > _CLEARLY_INDEPENDENT)


# Choose among the solutions of an L1 problem whose columns are dependent.
#
# All solutions have the same fitted values and the same signs (Tibshirani 2013, The lasso problem
# and uniqueness). We return the one of least Σ v_j β_j², which is the elastic net's limit as its
# ridge part vanishes. It does not depend on the order of the columns.

_EQUAL = 1e-10  # the root mean square difference under which standardised columns are equal
_NULL = 1e-12  # a squared pivot under this share of the largest counts as zero
_SLACK = 1e-12  # how far a sign constraint may fail, so that rounding leaves a feasible solution


@dataclass(frozen=True, eq=False)
class Copies:
    """Groups of columns that are equal but for their sign. Each group is solved as one column."""

    leaders: Array
    """The position of one column of each group."""
    group: Array
    signs: Array
    """Column j is `signs[j]` times the leader of `group[j]`."""
    counts: Array

    def merge(self, theta: Array) -> Array:
        return np.bincount(self.group, self.signs * theta)

    def share(self, thetas: Array) -> Array:
        """Split each group's coefficient equally among its columns, which gives the least norm."""
        return (thetas / self.counts)[:, self.group] * self.signs


def find_copies(design: Array, factors: Array) -> Copies | None:
    """Group the penalised columns that are equal up to sign and have the same penalty factor.

    A result of None means that there are no such columns. Sorting the columns by their products
    with a random vector makes equal ones neighbours.
    """
    products = _probe(len(design)) @ design
    order = np.lexsort((np.abs(products), factors))
    keys = np.abs(products[order])
    (close,) = (np.abs(keys[1:] - keys[:-1]) < _EQUAL).nonzero()
    if not len(close):
        return None
    signs = np.where(products < 0, -1.0, 1.0)
    left, right = order[close], order[close + 1]
    gaps = design[:, left] * signs[left] - design[:, right] * signs[right]
    is_equal = np.mean(gaps**2, axis=0) < _EQUAL**2
    has_same_factor = (factors[left] == factors[right]) & (factors[left] > 0)
    starts_group = np.ones(len(order), dtype=bool)
    starts_group[close + 1] = ~(is_equal & has_same_factor)
    leader_of = np.empty(len(order), dtype=int)
    leader_of[order] = order[starts_group][np.cumsum(starts_group) - 1]
    leaders, group, counts = np.unique(leader_of, return_inverse=True, return_counts=True)
    return Copies(leaders, group, signs * signs[leader_of], counts)


def least_norm_solution(
    theta: Array, pressing: Array, signs: Array, null: Array, sizes: Array
) -> Array:
    """Given one solution θ, return the solution of least Σ sizes · θ².

    Only the columns that are `pressing` on their bounds can be non-zero, and only with their
    `signs`, which are 0 for free ones. So the solutions are θ + N t, for the `null` directions N of
    those columns, and any t that keeps the signs.
    """
    if not null.shape[1]:
        return theta
    # In the coordinates x = sign · √size · θ, the norm is Euclidean and the signs say x ≥ 0.
    stretch = signs * np.sqrt(sizes[pressing])
    involved = (np.abs(null).max(axis=1) > 1e-9) & (signs != 0)
    start = (stretch * theta[pressing])[involved]
    if not start.any():
        return theta
    basis, triangle = np.linalg.qr((stretch[:, None] * null)[involved])
    shortest = _shortest_nonnegative(start, basis)
    chosen = theta.copy()
    free = signs == 0
    if np.abs(null[free]).max() > 1e-9:
        move = solve_triangular(triangle, basis.T @ (shortest - start))
        chosen[pressing[free]] += null[free] @ move
    chosen[pressing[involved]] = shortest / stretch[involved]
    return chosen


def null_directions(rows: Array, pressing: Array, tolerance: float) -> Array:
    """Return, as columns, the null directions of the columns `pressing`.

    A null direction is a combination of them that moves no score by more than `tolerance`. `rows`
    are their rows of the Hessian. Cholesky's method with pivoting writes its last columns in terms
    of its first.
    """
    hessian = rows[:, pressing]
    root, order, rank, _ = lapack.dpstrf(hessian, tol=_NULL * hessian.diagonal().max())
    null = np.zeros((len(pressing), len(pressing) - rank))
    if rank == len(pressing):
        return null
    null[order[:rank] - 1] = -lapack.dtrtrs(root[:rank, :rank], root[:rank, rank:])[0]
    null[order[rank:] - 1] = np.eye(len(pressing) - rank)
    # Columns that differ in their sixth digit pass that test, but still move the others' scores.
    moved = np.abs(null.T @ rows).max(axis=1)
    return null[:, moved <= tolerance]


def _shortest_nonnegative(start: Array, basis: Array) -> Array:
    """The shortest x ≥ 0 that differs from `start` ≥ 0 by a combination of the orthonormal `basis`.

    With x = foot + basis · t, where the foot is orthogonal to the basis, this asks for the shortest
    t with basis · t ≥ −foot. Lawson and Hanson (1974, Solving Least Squares Problems, chapter 23)
    read that t from the residual of a non-negative least-squares fit.
    """
    length = np.linalg.norm(start)
    shortest = (start - basis @ (basis.T @ start)) / length
    if shortest.min() < -_SLACK:
        system = np.vstack([basis.T, -shortest - _SLACK])
        goal = np.append(np.zeros(basis.shape[1]), 1.0)
        residual = system @ nnls(system, goal, maxiter=30 * len(start))[0] - goal
        shortest = shortest - basis @ residual[:-1] / residual[-1]
    return np.where(shortest > 10 * _SLACK, shortest, 0.0) * length


@lru_cache(maxsize=32)
def _probe(count: int) -> Array:
    """Return a fixed random vector whose product with a column is near its root mean square."""
    return read_only(np.random.default_rng(0).standard_normal(count) / np.sqrt(count))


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
