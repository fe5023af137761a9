"""Columns that depend on each other: which are aliased, and which of many solutions is chosen."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
from scipy.linalg import lapack, solve_triangular

from drol_stats._types import Array, read_only

ALIASED = 1e-7
"""As in R's `lm`, a column is aliased if its residual is under this share of its norm."""
_CLEARLY_INDEPENDENT = 1e-4


def independent_columns(z: Array) -> Array:
    """Return the positions of the columns that are not linear combinations of earlier ones."""
    count, width = z.shape
    if width == 0 or clear_root(z) is not None:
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


def clear_root(z: Array) -> Array | None:
    """Return the Cholesky factor of Z'Z / n if the columns are clearly independent, else None."""
    if not 0 < z.shape[1] < len(z):
        return None
    root, failed = lapack.dpotrf(z.T @ z / len(z))
    return None if failed or root.diagonal().min() <= _CLEARLY_INDEPENDENT else root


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
        residual = system @ scipy.optimize.nnls(system, goal, maxiter=30 * len(start))[0] - goal
        shortest = shortest - basis @ residual[:-1] / residual[-1]
    return np.where(shortest > 10 * _SLACK, shortest, 0.0) * length


@lru_cache(maxsize=32)
def _probe(count: int) -> Array:
    """Return a fixed random vector whose product with a column is near its root mean square."""
    return read_only(np.random.default_rng(0).standard_normal(count) / np.sqrt(count))
