"""Ridge regression at every penalty."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from drol_stats._solver.newton import Descent, left_out_deviances
from drol_stats._solver.problem import NO_SIGNAL, Path, Problem, Standardised
from drol_stats._solver.subproblem import not_certified
from drol_stats._types import Array

# Rows that are repeated, as when the same lines are grown in every environment.
#
# They make a design's rank far less than its size, and a decomposition need be no larger than that.

_SMALL = 100  # a decomposition of this size costs no more than looking for repeats
_WORTH_IT = 0.7  # the reduction pays if the rank is under this share of the design's smaller side
_SAME_ROW = 1e-13


@dataclass(frozen=True, eq=False)
class ColumnSpace:
    """An orthonormal basis Q = [`groups`, `intercepts`] whose span holds every weighted column."""

    groups: sparse.csc_array
    """A column for each set of equal rows."""
    intercepts: Array
    """The further directions that the blocks' intercepts add to the span of `groups`."""

    @property
    def dimension(self) -> int:
        return self.groups.shape[1] + self.intercepts.shape[1]

    def coordinates(self, z: Array) -> Array:
        """Return Q'z."""
        return np.vstack([self.groups.T @ z, self.intercepts.T @ z])

    def vectors(self, coordinates: Array) -> Array:
        """Return Q · coordinates."""
        of_groups, of_intercepts = np.vsplit(coordinates, [self.groups.shape[1]])
        return self.groups @ of_groups + self.intercepts @ of_intercepts


def small_column_space(columns: Standardised) -> ColumnSpace | None:
    """Return a basis for the columns, or None unless enough rows are repeated to save time."""
    size = min(len(columns), columns.width)
    if size <= _SMALL:
        return None
    group = _equal_rows(columns)
    if group.max() + 1 + len(columns.blocks) > _WORTH_IT * size:
        return None
    roots, rows = columns.root_weights, np.arange(len(columns))
    lengths = np.sqrt(np.bincount(group, roots**2))
    groups = sparse.csc_array((roots / lengths[group], (rows, group)))
    intercepts = columns.intercept_basis
    beyond_groups = intercepts - groups @ (groups.T @ intercepts)
    directions, lengths, _ = linalg.svd(beyond_groups, full_matrices=False)
    return ColumnSpace(groups, directions[:, lengths > 1e-8])


def _equal_rows(columns: Standardised) -> Array:
    """Return a group number for each row. Rows share one if three random projections agree."""
    directions = np.random.default_rng(0).standard_normal((columns.width, 3))
    directions *= columns.inverse_scale[:, None]
    marks = np.vstack([block.times(directions) for block in columns.blocks])
    order = np.argsort(marks[:, 0])
    differs = np.abs(np.diff(marks[order], axis=0)).max(axis=1) > _SAME_ROW * columns.width
    group = np.empty(len(marks), dtype=int)
    group[order] = np.append(0, np.cumsum(differs))
    return group


# Ridge regression. One eigendecomposition gives every penalty, and a Cholesky factor gives one.

_BLOCK_CELLS = 2**17
_NULL = 1e-13  # an eigenvalue under this share of the largest counts as zero
_LEAST_PENALTY = 1e-7  # under this, Z'Z / n + λI may be too nearly singular for a Cholesky factor


@dataclass(frozen=True, eq=False)
class Penalised:
    """The penalised columns Z of a problem.

    Column j of Z is standardised and divided by √v_j, where v_j is its penalty factor. Rows are
    multiplied by the roots of their weights, and the free columns are projected out.
    """

    problem: Problem

    @cached_property
    def free(self) -> tuple[Array, Array]:
        """The QR decomposition of the free columns."""
        if not len(self.problem.free):
            return np.empty((len(self.problem.columns), 0)), np.empty((0, 0))
        return np.linalg.qr(self.problem.columns.weighted(self.problem.free))

    @cached_property
    def _space(self) -> ColumnSpace | None:
        return small_column_space(self.problem.columns)

    @property
    def is_wide(self) -> bool:
        rank = len(self.problem.columns) if self._space is None else self._space.dimension
        return int(np.count_nonzero(self.problem.penalised)) > rank

    @cached_property
    def y(self) -> Array:
        """The response, weighted and projected as the columns are."""
        return self.problem.null_residuals * self.problem.columns.root_weights

    def scaled(self, which: Array | None = None) -> Array:
        """Return Z / √n, or some columns of it, in the coordinates of any small column space."""
        problem, basis = self.problem, self.free[0]
        which = np.flatnonzero(problem.penalised) if which is None else which
        z = problem.columns.weighted(which)
        if len(problem.free):
            z -= basis @ (basis.T @ z)
        z /= np.sqrt(problem.factors[which] * len(z))
        return self.coordinates(z)

    def coordinates(self, vectors: Array) -> Array:
        return vectors if self._space is None else self._space.coordinates(vectors)

    def vectors(self, coordinates: Array) -> Array:
        return coordinates if self._space is None else self._space.vectors(coordinates)

    def kernel(self) -> Array:
        """Return ZZ' / n. Z is read in blocks, and is never held whole."""
        penalised, columns = self.problem.penalised, self.problem.columns
        parts = self._partial_kernels(penalised & ~columns.is_rare, penalised & columns.is_rare)
        return reduce(operator.iadd, parts)

    def _partial_kernels(self, is_dense: Array, is_rare: Array) -> Iterator[Array]:
        which, count = np.flatnonzero(is_dense), len(self.problem.columns)
        # A block is no larger than a decomposition's own workspace, or else is small.
        if block_count := -(-len(which) // max(3 * count, _BLOCK_CELLS // count)):
            yield from (z @ z.T for z in map(self.scaled, np.array_split(which, block_count)))
        if is_rare.any():
            yield self._sparse_kernel(np.flatnonzero(is_rare))

    def _sparse_kernel(self, which: Array) -> Array:
        """Centring would fill the columns' zeros. So their product is centred, on both sides."""
        problem, columns = self.problem, self.problem.columns
        x = sparse.vstack([block.of(block.matrix[:, which]) for block in columns.blocks])
        scales = columns.inverse_scale[which] / np.sqrt(problem.factors[which] * len(columns))
        z = sparse.diags_array(columns.root_weights) @ x @ sparse.diags_array(scales)
        kernel, basis = (z @ z.T).toarray(), np.hstack([columns.intercept_basis, self.free[0]])
        for _ in range(2):
            kernel = self.coordinates(kernel - basis @ (basis.T @ kernel)).T
        return kernel

    def least_squares(self, penalty: float) -> Path:
        """Solve the smaller of (Z'Z / n + λI) β = Z'y / n and (ZZ' / n + λI) dual = y."""
        y, null = self.coordinates(self.y[:, None]), self.problem.null_fit[None]
        gram, right = (self.kernel(), y) if self.is_wide else ((z := self.scaled()).T @ z, z.T @ y)
        gram[np.diag_indices(len(gram))] += penalty
        solved = linalg.cho_solve((np.linalg.cholesky(gram).T, False), right, check_finite=False)
        if self.is_wide:
            return self.path_from_dual(np.array([penalty]), self.vectors(solved).T, null)
        return self.path_from_slopes(np.array([penalty]), solved.T / np.sqrt(len(self.y)), null)

    def path_from_dual(self, penalties: Array, dual: Array, unpenalised: Array) -> Path:
        """Return the path whose slopes on Z are Z'·dual / n."""
        columns, basis = self.problem.columns, self.free[0]
        scores = columns.score((dual - dual @ basis @ basis.T) / columns.root_weights)
        scores *= self.problem.inverse_factors
        return self._path(penalties, scores, unpenalised)

    def path_from_slopes(self, penalties: Array, on_z: Array, unpenalised: Array) -> Path:
        problem = self.problem
        slopes = np.zeros((len(penalties), problem.columns.width))
        slopes[:, problem.penalised] = on_z / np.sqrt(problem.factors[problem.penalised])
        return self._path(penalties, slopes, unpenalised)

    def _path(self, penalties: Array, slopes: Array, unpenalised: Array) -> Path:
        """`unpenalised` holds the intercept and the free slopes that go with Z."""
        problem, columns = self.problem, self.problem.columns
        if len(problem.free):
            basis, triangle = self.free
            overlap = len(columns) * columns.score(basis.T / columns.root_weights)
            taken = linalg.solve_triangular(triangle, overlap @ slopes.T)
            slopes[:, problem.free] = unpenalised[:, 1:] - taken.T
        thetas = np.insert(slopes, 0, unpenalised[:, 0], axis=1)
        return problem.path(penalties, np.arange(columns.width), thetas)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The singular value decomposition Z = U √(n · values) V' of the penalised columns."""

    z: Penalised
    u: Array
    values: Array

    @classmethod
    def of(cls, problem: Problem) -> "Spectrum":
        """Return the problem's decomposition, from those that its rows share if it is there.

        It does not depend on the outcome, so sources that have the same rows have the same one. For
        a wide block it is slow to compute and small to store.
        """
        z, (block, *others) = Penalised(problem), problem.columns.blocks
        if others or block.decompositions is None or len(block) > block.width:
            return cls(z, *_decomposed(z))
        marks = block.times(np.sin(np.arange(1.0, 1 + block.width)))
        key = np.concatenate([marks, block.sampling.shares, problem.factors]).tobytes()
        if key not in block.decompositions:
            block.decompositions[key] = _decomposed(z)
        return cls(z, *block.decompositions[key])

    @property
    def problem(self) -> Problem:
        return self.z.problem

    def path(self, penalties: Array) -> Path:
        """Return the solutions β = Z'(ZZ' / n + λI)⁻¹ y / n of least squares at these penalties.

        The free columns are then fitted to the residuals y − Zβ.
        """
        penalties = penalties / self.problem.unit
        dual = (self.z.y @ self.u) / (self.values + penalties[:, None]) @ self.u.T
        return self.z.path_from_dual(penalties, dual, self.problem.null_fit[None])

    @property
    def span(self) -> "Span":
        """The principal components."""
        inverse = np.sqrt(len(self.u) / self.values)
        return Span(self.z, self.u * np.sqrt(self.values), lambda c: c * inverse @ self.u.T)


@dataclass(frozen=True, eq=False)
class Span:
    """Columns B with BB' = ZZ' / n, and no more of them than there are rows.

    Ridge on B has the same fitted values as ridge on Z, in any family (Hastie and Tibshirani 2004,
    Efficient quadratic regularization for expression arrays).
    """

    z: Penalised
    b: Array
    dual_of: Callable[[Array], Array] | None
    """It maps rows c of slopes on B to those of a dual with B'·dual = √n c. None if B = Z / √n."""

    @classmethod
    def of(cls, problem: Problem) -> "Span":
        """A wide Z gives way to the pivoted Cholesky factor of ZZ' / n."""
        z = Penalised(problem)
        if not z.is_wide:
            return cls(z, z.vectors(z.scaled()), None)
        kernel = z.kernel()
        root, order, rank, _ = lapack.dpstrf(kernel, tol=_NULL * kernel.trace())
        root, order = np.triu(root[:rank]), order - 1

        def dual_of(slopes: Array) -> Array:
            dual = np.zeros((len(kernel), len(slopes)))
            dual[order[:rank]] = linalg.solve_triangular(root[:, :rank], slopes.T)
            return z.vectors(dual).T * np.sqrt(len(problem.columns))

        return cls(z, z.vectors(root.T[np.argsort(order)]), dual_of)

    @property
    def columns(self) -> Array:
        """B on the scale of the linear predictor, without the rows' weights."""
        return self.b * (np.sqrt(len(self.b)) / self.z.problem.columns.root_weights[:, None])

    def path(self, penalties: Array, thetas: Array) -> Path:
        """Each row of `thetas` holds the intercept, the free slopes and then those on `columns`."""
        unpenalised, slopes = np.hsplit(thetas, [thetas.shape[1] - self.b.shape[1]])
        if self.dual_of is None:
            return self.z.path_from_slopes(penalties, slopes, unpenalised)
        return self.z.path_from_dual(penalties, self.dual_of(slopes), unpenalised)


class RidgeDescent:
    """Ridge for a loss that is not quadratic, by Newton's steps on a `Span` of the columns."""

    def __init__(self, span: Span) -> None:
        self._span, problem, rank = span, span.z.problem, span.b.shape[1]
        free = problem.on(problem.free)
        factors = np.append(free.factors, np.ones(rank))
        design = np.vstack([free.design.T, span.columns.T]).T
        self._reduced = replace(free, design=design, factors=factors, sizes=factors)
        self._descent = Descent(self._reduced, np.append(problem.null_fit, np.zeros(rank)))

    def path(self, penalties: Array, aim: float, tolerance: float) -> Path:
        """Solve at each penalty, starting from the previous solution, even across calls."""
        thetas = np.array([self._descent.penalised(penalty, aim) for penalty in penalties])
        _, miss = self._reduced.certificate(penalties, thetas)
        if not miss <= tolerance:
            raise not_certified(miss)
        return self._span.path(penalties, thetas)

    def left_out(self, penalty: float, aim: float) -> Array:
        """Solve at the next penalty, and return each row's deviance without its cluster."""
        reduced, theta = self._reduced, self._descent.penalised(penalty, aim)
        sampling = self._span.z.problem.columns.sampling
        return left_out_deviances(reduced, reduced.link(theta), reduced.ridge(penalty), sampling)


def ridge_path(problem: Problem | Spectrum, penalties: Array, aim: float, tolerance: float) -> Path:
    """Return the solutions at falling penalties, by a decomposition only if one is needed."""
    if isinstance(problem, Problem):
        penalty = penalties[-1] / problem.unit
        if penalty >= _LEAST_PENALTY and not problem.family.is_linear:
            return RidgeDescent(Span.of(problem)).path(penalties, aim, tolerance)
        if penalty >= _LEAST_PENALTY and len(penalties) == 1:
            return Penalised(problem).least_squares(penalty)
        problem = Spectrum.of(problem)
    if problem.problem.family.is_linear:
        return problem.path(penalties)
    return RidgeDescent(problem.span).path(penalties, aim, tolerance)


def _decomposed(z: Penalised) -> tuple[Array, Array]:
    """Return U and the values, from the smaller of ZZ' and Z'Z."""
    if z.is_wide:
        values, u = positive_part(z.kernel())
    else:
        u, values = principal_components(z.scaled())
    return z.vectors(u), values


def principal_components(z: Array) -> tuple[Array, Array]:
    """Return U and the values in z = U √values V'. U may be written over z."""
    if z.shape[1] >= len(z) - 1:
        return positive_part(z @ z.T)[::-1]
    values, v = positive_part(z.T @ z)
    return _multiply_in_place(z, v / np.sqrt(values)), values


def positive_part(gram: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(gram)
    null = np.searchsorted(values, _NULL * values.max(initial=0), side="right")
    return values[null:], vectors[:, null:]


def _multiply_in_place(z: Array, right: Array) -> Array:
    """Return z · right, written over the first columns of z."""
    product, step = z[:, : right.shape[1]], max(256, _BLOCK_CELLS // max(len(right), 1))
    for start in range(0, len(z), step):
        product[start : start + step] = z[start : start + step] @ right
    return product


# Ridge's path to a good approximation, from a few passes over the rows and no decomposition.
#
# Ridge is solved within a span of slopes, which grows by the score that its solution leaves over.
# For least squares that is the span of g, Hg, H²g, …, where g is the null model's score and H =
# Z'WZ. In the other families it follows the curvature as that changes along the path.

_DIRECTIONS = 8
_DIRECTIONS_FOR_COUNTS = 16  # their variances have no bound, which makes H ill-conditioned
_AIM = 1e-2
_CLOSE = 0.3  # the error that is allowed in the slopes, as a share of their length


def approximate_ridge(problem: Problem, penalties: Array) -> Path:
    """Return the solutions at these falling penalties.

    The problem has one intercept, and its penalised columns share one factor.
    """
    columns, penalised = problem.columns, problem.penalised
    most = _DIRECTIONS_FOR_COUNTS if problem.family.is_count else _DIRECTIONS
    factor, penalties = problem.factors[penalised].max(initial=0), penalties / problem.unit
    reduced, theta = replace(problem.on(problem.free), alpha=0), problem.null_fit
    descent, basis, fixed = Descent(reduced, theta), np.zeros((0, columns.width)), len(theta)
    thetas = np.zeros((len(penalties), 1 + columns.width))
    missed = np.inf  # ‖score‖ / ‖slopes‖. Over λ, it bounds the slopes' relative error
    for solution, penalty in zip(thetas, penalties, strict=True):
        theta = descent.penalised(penalty, _AIM)
        while len(basis) < min(most, penalised.sum()) and missed > _CLOSE * penalty * factor:
            score = columns.score(reduced.residuals(theta)[None])[0] * penalised
            score -= basis @ score @ basis
            missed = float(np.linalg.norm(score) / (np.linalg.norm(theta[fixed:]) or NO_SIGNAL))
            if missed <= _CLOSE * penalty * factor:
                break
            basis = np.vstack([basis, score / np.linalg.norm(score)])
            design = np.column_stack([reduced.design, columns.times(basis[-1])])
            factors = np.append(reduced.factors, factor)
            reduced = replace(reduced, design=design, factors=factors, sizes=factors)
            descent = Descent(reduced, np.append(theta, 0))
            theta = descent.penalised(penalty, _AIM)
        solution[0], solution[1:] = theta[0], theta[fixed:] @ basis
        solution[1 + problem.free] = theta[1:fixed]
    return problem.path(penalties, np.arange(columns.width), thetas)
