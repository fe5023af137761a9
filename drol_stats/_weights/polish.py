"""Finish an interior-point solution exactly, by Newton steps on its active constraints.

An interior-point method leaves zero weights at about 1e-10 and, where the objective is flat, the
others wrong in the fifth digit. It does tell which constraints bind, and with those as equalities
the optimum solves a small linear system.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from drol_stats._types import Array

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
