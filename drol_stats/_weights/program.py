"""Minimise a convex quadratic over a region: the one call to Clarabel, and a certificate."""

from functools import lru_cache
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from drol_stats._errors import DrolValueError, SolverError
from drol_stats._types import Array
from drol_stats._weights.polish import Iterate, Program, polish
from drol_stats._weights.region import Ellipsoid, Region

_MOST_GAP = 1e-6  # as a share of the objective's largest coefficient
_POLISHED_GAP = 1e-9
_MOST_VIOLATION = 1e-7


class EmptyRegionError(DrolValueError):
    def __init__(self, message: str = "") -> None:
        super().__init__(
            message or "`prior` is empty: no weights that sum to 1 meet all its constraints."
        )


class Minimum(NamedTuple):
    """A minimiser, and a bound on how far its objective lies above the least."""

    point: Array
    gap: float


def minimise(quadratic: Array, linear: Array, region: Region) -> Minimum:
    """Minimise q'·quadratic·q + linear·q over the region."""
    if region.only_point is not None:
        return Minimum(region.only_point.copy(), 0.0)
    points = region.points
    if points is None:
        a, a_eq = region.a, region.a_eq
        cones = list(map(_cone, region.balls))
    else:  # solve for the mixture of the hull's points
        quadratic, linear = points @ quadratic @ points.T, points @ linear
        a, a_eq = region.a @ points.T, region.a_eq @ points.T
        cones = [(b.factor @ points.T, b.factor @ b.center, b.radius) for b in region.balls]
    linear = linear - linear.min()
    scale = float(max(quadratic.max(), linear.max())) or 1.0
    program = Program(
        quadratic * (2 / scale), linear / scale, a, region.b, a_eq, region.b_eq, cones
    )

    status, start = _interior_point(program)
    if "PrimalInfeasible" in status:
        raise EmptyRegionError
    best = None
    for candidate in (polish(program, start), start) if np.isfinite(start.x).all() else ():
        x = np.where(candidate.x > 1e-14, candidate.x, 0.0)
        x /= x.sum() or 1.0
        point = x if points is None else x @ points
        gap = _gap(program, x, candidate)
        if gap > 1e-12:  # where constraints are redundant, Clarabel's multipliers are better
            gap = min(gap, _gap(program, x, start))
        sound = gap <= _MOST_GAP and region.violation(point) <= _MOST_VIOLATION
        if sound and (best is None or gap * scale < best.gap):
            best = Minimum(point, gap * scale)
        if sound and gap <= _POLISHED_GAP:
            break
    if best is not None:
        return best
    raise SolverError(
        f"Clarabel could not find the weights (status {status}). "
        "If `prior` is barely non-empty, widen it."
    )


def _cone(ball: Ellipsoid) -> tuple[Array, Array, float]:
    """Return the ball as (factor, offset, radius), for ‖factor·q − offset‖ ≤ radius.

    On the simplex, a round ball can take the identity as its factor. A dense factor would cost most
    of the solver's time.
    """
    factor, center = ball.factor, ball.center
    if len(factor) == len(center) - 1 and np.abs(np.sum(factor**2, axis=1) - 1).max() < 1e-14:
        return np.eye(len(center)), center + (1 - center.sum()) / len(center), ball.radius
    return factor, factor @ center, ball.radius


def _gap(program: Program, x: Array, dual: Iterate) -> float:
    """Return the duality gap: the objective at x minus a lower bound on its minimum.

    The bound is the minimum over the simplex of the Lagrangian's tangent plane at x.
    """
    slope, slack = program.hessian @ x + program.linear, 0.0
    if not program.is_simplex:
        values, jacobian = program.constraints(x)
        for j, normal in enumerate(dual.normals):  # any unit vector gives a supporting halfspace
            factor, offset, radius = program.cones[j]
            row = len(values) - len(program.cones) + j
            values[row], jacobian[row] = normal @ (factor @ x - offset) - radius, normal @ factor
        multipliers = np.where(program.is_equality, dual.multipliers, dual.multipliers.clip(0))
        slope, slack = slope + multipliers @ jacobian, float(-multipliers @ values)
    return max(float(slack + slope @ x - slope.min()), 0.0)


def _interior_point(program: Program) -> tuple[str, Iterate]:
    size, equalities, inequalities = len(program.linear), len(program.b_eq), len(program.b)
    if program.is_simplex:
        matrix, bounds = _simplex_constraints(size)
    else:
        rows = [np.ones((1, size)), program.a_eq, program.a, -np.eye(size)]
        sides: list[Any] = [[1.0], program.b_eq, program.b, np.zeros(size)]
        for factor, offset, radius in program.cones:
            rows += [np.zeros((1, size)), -factor]
            sides += [[radius], -offset]
        matrix, bounds = sparse.csc_matrix(np.vstack(rows)), np.concatenate(sides)
    cones = [clarabel.ZeroConeT(1 + equalities), clarabel.NonnegativeConeT(inequalities + size)]
    cones += [clarabel.SecondOrderConeT(1 + len(offset)) for _, offset, _ in program.cones]
    solution = clarabel.DefaultSolver(
        _upper_triangle(program.hessian),
        program.linear.tolist(),
        matrix,
        bounds,
        cones,
        _settings(),
    ).solve()

    x, z = np.array(solution.x), np.array(solution.z)
    first = 1 + equalities + inequalities  # where the rows of x ≥ 0 start
    multipliers, normals, head = z[1:first], [], first + size
    for _, offset, _ in program.cones:
        tail = z[head + 1 : head + 1 + len(offset)]
        multipliers = np.append(multipliers, z[head])
        normals.append(-tail / max(z[head], np.linalg.norm(tail), 1e-300))
        head += 1 + len(offset)
    free = x > z[first : first + size]
    return str(solution.status), Iterate(x, multipliers, free, tuple(normals))


class _Columns(NamedTuple):
    """The fields that Clarabel reads from a CSC matrix. SciPy's takes longer to build than a
    small problem takes to solve."""

    shape: tuple[int, int]
    indptr: list[int]
    indices: list[int]
    data: list[float]
    has_canonical_format: bool = True


def _upper_triangle(matrix: Array) -> _Columns:
    indptr, indices, flat = _triangle_pattern(len(matrix))
    return _Columns((len(matrix), len(matrix)), indptr, indices, matrix.take(flat).tolist())


@lru_cache(maxsize=16)
def _triangle_pattern(size: int) -> tuple[list[int], list[int], Array]:
    columns, rows = np.tril_indices(size)
    return np.cumsum(np.arange(size + 1)).tolist(), rows.tolist(), rows * size + columns


@lru_cache(maxsize=16)
def _simplex_constraints(size: int) -> tuple[Any, Any]:
    indices = [row for column in range(size) for row in (0, column + 1)]
    matrix = _Columns(
        (size + 1, size), list(range(0, 2 * size + 1, 2)), indices, [1.0, -1.0] * size
    )
    return matrix, [1.0] + [0.0] * size


@lru_cache(maxsize=1)
def _settings() -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    return settings
