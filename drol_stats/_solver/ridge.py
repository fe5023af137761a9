"""Ridge regression at every penalty."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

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
    in_block = np.zeros((len(columns), len(columns.blocks)))
    for k, part in enumerate(columns.parts):
        in_block[part, k] = roots[part] / np.linalg.norm(roots[part])
    beyond_groups = in_block - groups @ (groups.T @ in_block)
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


# Ridge regression: one eigendecomposition gives every penalty.

_BLOCK_CELLS = 2**17
_NULL = 1e-13  # an eigenvalue under this share of the largest counts as zero


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The singular value decomposition Z = U √(n · values) V' of the penalised columns.

    Column j of Z is standardised and divided by √v_j, where v_j is its penalty factor. Rows are
    multiplied by the roots of their weights, and the free columns are projected out.
    """

    problem: Problem
    u: Array
    values: Array
    free_basis: Array
    free_triangle: Array
    """The QR decomposition of the free columns."""

    @classmethod
    def of(cls, problem: Problem) -> "Spectrum":
        """Return the problem's decomposition, from the rows' cache if it is there.

        It does not depend on the outcome. For a wide block it is slow to compute and small to
        store, so it is cached if the rows have a cache.
        """
        block, *others = problem.columns.blocks
        if others or block.decompositions is None or len(block) > block.width:
            return cls._computed(problem)
        key = np.append(block.of(np.arange(block.matrix.shape[0])), problem.factors).tobytes()
        if key not in block.decompositions:
            found = cls._computed(problem)
            block.decompositions[key] = found.u, found.values, found.free_basis, found.free_triangle
        return cls(problem, *block.decompositions[key])

    @classmethod
    def _computed(cls, problem: Problem) -> "Spectrum":
        """Decompose the smaller of ZZ' and Z'Z. A wide Z is read in blocks, never held whole."""
        which, count = np.flatnonzero(problem.penalised), len(problem.columns)
        free_basis, free_triangle = np.linalg.qr(problem.columns.weighted(problem.free))
        space = small_column_space(problem.columns)

        def z_over_root_n(some: Array) -> Array:
            z = problem.columns.weighted(some)
            if len(problem.free):
                z -= free_basis @ (free_basis.T @ z)
            z /= np.sqrt(problem.factors[some] * count)
            return z if space is None else space.coordinates(z)

        if len(which) > (count if space is None else space.dimension):
            # A block is no larger than the decomposition's own workspace, or else is small.
            block_count = -(-len(which) // max(3 * count, _BLOCK_CELLS // count))
            first, *others = np.array_split(which, block_count)
            gram = (z := z_over_root_n(first)) @ z.T
            for some in others:
                gram += (z := z_over_root_n(some)) @ z.T
            del z
            values, u = _positive_part(gram)
        else:
            z = z_over_root_n(which)
            values, v = _positive_part(z.T @ z)
            u = _multiply_in_place(z, v / np.sqrt(values))
        if space is not None:
            u = space.vectors(u)
        return cls(problem, u, values, free_basis, free_triangle)

    @property
    def y(self) -> Array:
        """The response, weighted and projected as the columns are."""
        return self.problem.null_residuals * self.problem.columns.root_weights

    def path(self, penalties: Array) -> Path:
        """Return the solutions β = Z'(ZZ' / n + λI)⁻¹ y / n at these penalties.

        The free columns are then fitted to the residuals y − Zβ.
        """
        penalties = penalties / self.problem.unit
        dual = (self.y @ self.u) / (self.values + penalties[:, None]) @ self.u.T
        return self.path_from_dual(penalties, dual, self.problem.null_fit[None])

    def path_from_dual(self, penalties: Array, dual: Array, unpenalised: Array) -> Path:
        """Return the path whose penalised slopes are Z'·dual / n.

        `unpenalised` holds the intercept and the free slopes that go with the projected columns.
        """
        problem, columns, free = self.problem, self.problem.columns, self.problem.free
        thetas = np.zeros((len(penalties), 1 + columns.width))
        thetas[:, 0] = unpenalised[:, 0]
        slopes = thetas[:, 1:]
        np.multiply(columns.score(dual / columns.root_weights), problem.inverse_factors, out=slopes)
        if len(free):
            overlap = len(columns) * columns.score(self.free_basis.T / columns.root_weights)
            taken = linalg.solve_triangular(self.free_triangle, overlap @ slopes.T)
            slopes[:, free] = unpenalised[:, 1:] - taken.T
        return problem.path(penalties, np.arange(columns.width), thetas)


class RidgeDescent:
    """Ridge for a loss that is not quadratic, by Newton's steps on the principal components.

    The solution lies in their span, so a wide problem has no more unknowns than rows (Hastie and
    Tibshirani 2004, Efficient quadratic regularization for expression arrays).
    """

    def __init__(self, spectrum: Spectrum) -> None:
        self._spectrum, problem = spectrum, spectrum.problem
        columns, free = problem.columns, problem.on(problem.free)
        lengths = np.sqrt(len(columns) * spectrum.values)
        components = spectrum.u * lengths / columns.root_weights[:, None]
        factors = np.append(free.factors, np.ones(len(lengths)))
        design = np.asfortranarray(np.hstack([free.design, components]))
        self._reduced = replace(free, design=design, factors=factors, sizes=factors)
        self._descent = Descent(self._reduced, np.append(problem.null_fit, np.zeros(len(lengths))))

    def path(self, penalties: Array, aim: float, tolerance: float) -> Path:
        """Solve at each penalty, starting from the previous solution, even across calls."""
        spectrum = self._spectrum
        thetas = np.array([self._descent.penalised(penalty, aim) for penalty in penalties])
        _, miss = self._reduced.certificate(penalties, thetas)
        if not miss <= tolerance:
            raise not_certified(miss)
        unpenalised, coordinates = np.hsplit(thetas, [thetas.shape[1] - len(spectrum.values)])
        dual = coordinates * np.sqrt(len(spectrum.u) / spectrum.values) @ spectrum.u.T
        return spectrum.path_from_dual(penalties, dual, unpenalised)

    def left_out(self, penalty: float, aim: float) -> Array:
        """Solve at the next penalty, and return each row's deviance without its cluster."""
        reduced, theta = self._reduced, self._descent.penalised(penalty, aim)
        sampling = self._spectrum.problem.columns.sampling
        return left_out_deviances(reduced, reduced.link(theta), reduced.ridge(penalty), sampling)


def _positive_part(gram: Array) -> tuple[Array, Array]:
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
