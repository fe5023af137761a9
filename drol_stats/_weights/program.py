"""Minimise a convex quadratic over a region: the one call to Clarabel, and a certificate."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from drol_stats._messages import DrolValueError, SolverError
from drol_stats._types import Array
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
    if ball.is_round:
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


# Finish an interior-point solution exactly, by Newton steps on its active constraints.
#
# An interior-point method leaves zero weights at about 1e-10 and, where the objective is flat, the
# others wrong in the fifth digit. It does tell which constraints bind, and with those as equalities
# the optimum solves a small linear system.

_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise x'·hessian·x / 2 + linear·x on the simplex, with a·x ≤ b, a_eq·x = b_eq, and
    ‖factor·x − offset‖ ≤ radius for each cone (factor, offset, radius)."""

    hessian: Array
    linear: Array
    a: Array
    b: Array
    a_eq: Array
    b_eq: Array
    cones: list[tuple[Array, Array, float]]

    @property
    def is_simplex(self) -> bool:
        return not (len(self.b) or len(self.b_eq) or self.cones)

    @cached_property
    def is_equality(self) -> Array:
        return np.arange(len(self.b_eq) + len(self.b) + len(self.cones)) < len(self.b_eq)

    def constraints(self, x: Array) -> tuple[Array, Array]:
        """Values and gradients of the equalities, inequalities and cones, in that order."""
        values, gradients = [self.a_eq @ x - self.b_eq, self.a @ x - self.b], [self.a_eq, self.a]
        for factor, offset, radius in self.cones:
            away = factor @ x - offset
            values.append([(away @ away - radius**2) / (2 * radius)])
            gradients.append(away @ factor / radius)
        return np.concatenate(values), np.vstack(gradients)


class Iterate(NamedTuple):
    """A point, a multiplier for each of `Program.constraints`, and which coordinates are not 0.

    `normals` are an interior-point method's own directions for the cones, as rows.
    """

    x: Array
    multipliers: Array
    free: Array
    normals: tuple[Array, ...] = ()


def polish(program: Program, start: Iterate) -> Iterate:
    if program.is_simplex and (guess := _on_support(program, start)) is not None:
        return guess
    x, free = np.where(start.free, start.x, 0.0), start.free.copy()
    active = program.is_equality | (start.multipliers > -program.constraints(start.x)[0])
    multipliers = np.where(active, start.multipliers, 0.0)
    best = start
    for _ in range(40 + len(x)):
        values, jacobian = program.constraints(x)
        step, multipliers, slope = _newton(program, x, free, active, multipliers)
        # Stop at the first bound or constraint that the step would cross, and hold it.
        room = np.append(x, -values).clip(0)
        closing = np.append(-step, jacobian @ step)
        blocking = np.append(free, ~active) & (closing > room + _ROUNDING)
        if blocking.any():
            first = np.flatnonzero(blocking)[np.argmin(room[blocking] / closing[blocking])]
            x = x + step * room[first] / closing[first]
            if first < len(x):
                x[first], free[first] = 0.0, False
            else:
                active[first - len(x)] = True
            continue
        x = x + step
        if program.cones:
            crossed = ~active & (program.constraints(x)[0] > _ROUNDING)
            active |= crossed
            if crossed.any() or np.abs(step).max() > 1e-7 * min(cone[2] for cone in program.cones):
                continue
        best = Iterate(x, multipliers, free.copy())
        # Release the bound or constraint that holds the objective up most, if any does.
        held = np.append(np.where(free, 0, slope), np.where(program.is_equality, 0, multipliers))
        worst = int(np.argmin(held))
        if held[worst] > -_ROUNDING:
            break
        if worst < len(x):
            free[worst] = True
        else:
            active[worst - len(x)] = False
    return best


def _on_support(program: Program, start: Iterate) -> Iterate | None:
    """Solve on the bare simplex with the support of `start`; return None if that is not optimal.

    The first guess of the support usually holds, and then one linear solve is enough.
    """
    free = start.free.nonzero()[0]
    system = np.ones((len(free) + 1, len(free) + 1))
    system[:-1, :-1], system[-1, -1] = program.hessian[free[:, None], free], 0.0
    right = np.ones(len(free) + 1)
    right[:-1] = -program.linear[free]
    _, _, solved, singular = lapack.dgesv(system, right)
    x = np.zeros(len(start.x))
    x[free] = solved[:-1]
    if singular or not x.min() >= 0:
        return None
    slope = program.hessian @ x + program.linear
    return (
        Iterate(x, start.multipliers, start.free) if slope @ x - slope.min() < _ROUNDING else None
    )


def _newton(
    program: Program, x: Array, free: Array, active: Array, multipliers: Array
) -> tuple[Array, Array, Array]:
    """The step, the new multipliers, and the Lagrangian's slope after the step."""
    values, jacobian = program.constraints(x)
    hessian = program.hessian
    first_cone = len(multipliers) - len(program.cones)
    for weight, (factor, _, radius) in zip(multipliers[first_cone:], program.cones, strict=True):
        hessian = hessian + max(weight, 0) / radius * factor.T @ factor
    scale = max(hessian.max(), 1.0)  # a small ball is sharply curved
    rows = np.vstack([np.ones(len(x)), jacobian[active]])
    gradient = program.hessian @ x + program.linear
    system = np.block(
        [
            [hessian[np.ix_(free, free)] / scale, rows[:, free].T],
            [rows[:, free], np.zeros((len(rows), len(rows)))],
        ]
    )
    right = -np.concatenate([gradient[free] / scale, [x.sum() - 1], values[active]])
    solved = np.linalg.lstsq(system, right, rcond=1e-14)[0]
    step, updated = np.zeros(len(x)), np.zeros(len(multipliers))
    step[free], duals = solved[: free.sum()], solved[free.sum() :] * scale
    updated[active] = duals[1:]
    return step, updated, gradient + hessian @ step + duals @ rows
