"""The scaled Lasso, whose penalty is in proportion to its own residuals."""

import math
from collections.abc import Sequence

import numpy as np

from drol_stats._errors import SolverError
from drol_stats._learners.paths import linear_path
from drol_stats._learners.standardised import Path, Problem
from drol_stats._learners.working_set import Solver, Trial, solve_together
from drol_stats._types import Array

SCALED_CONSTANT = math.sqrt(2)
_LEAST_NOISE = 1e-7  # σ̂ as a share of the outcome's spread; noiseless data would drive it to 0


def scaled_rate(problem: Problem, constant: float = SCALED_CONSTANT) -> float:
    """The scaled penalty per unit of σ̂. A column must correlate more than this to enter."""
    return constant * math.sqrt(math.log(max(len(problem.factors), 2)) / problem.effective_size)


def scaled_paths(problems: Sequence[Problem], constant: float = SCALED_CONSTANT) -> list[Path]:
    """Solve λ = rate · σ̂(λ). The rate is that of a column with the mean positive factor."""
    rates = [scaled_rate(p, constant) / p.factors[p.penalised].mean() for p in problems]
    return solve_together(problems, [_solver(rate) for rate in rates], [r / 2 for r in rates])


def _solver(rate: float) -> Solver:
    penalty = rate

    def solver(problem: Problem, which: Array, _: Array) -> Trial:
        nonlocal penalty  # a larger working set resumes from the last fixed point
        y, factors, ones = problem.y, problem.factors[which], np.ones(len(which))
        z, low, high, slopes = problem.standardised(which), 0.0, rate, None
        z /= factors
        for _turn in range(200):
            if slopes is None:
                slopes = linear_path(z, y, np.array([penalty]), 0 * ones, ones)[0]
            residuals = y - z @ slopes
            image = rate * max(_size(residuals), _LEAST_NOISE)
            # σ̂(λ) rises with λ, so the fixed point lies beyond the image of any λ.
            low, high = (low, min(high, image)) if image < penalty else (max(low, image), high)
            if abs(image - penalty) <= 1e-7 * penalty or high - low <= 1e-9 * high:
                rows = (slopes / factors, residuals, residuals @ z * factors / len(z))
                return Trial(np.array([penalty]), np.zeros(1), *(row[None] for row in rows))
            start, direction = _line_on_support(z, y, slopes)
            guess = max(_fixed_point(z, y, start, direction, rate), penalty / 30)
            inside = low * (1 - 1e-6) <= guess <= high * (1 + 1e-6) and guess != penalty
            penalty = guess if inside else (low + high) / 2
            moved = start - penalty * direction
            slopes = moved if _is_optimal(z, y, moved, penalty) else None
        raise SolverError("The scaled Lasso did not settle. Use penalty='cv' or a number.")

    return solver


def _line_on_support(z: Array, y: Array, slopes: Array) -> tuple[Array, Array]:
    """While the support and its signs s hold, the solution is β(0) − λ·G⁻¹s. Returns both parts."""
    support = slopes != 0
    active, line = z[:, support], np.zeros((len(slopes), 2))
    right = np.column_stack([active.T @ y / len(z), np.sign(slopes[support])])
    line[support] = np.linalg.lstsq(active.T @ active / len(z), right, rcond=1e-12)[0]
    return line[:, 0], line[:, 1]


def _fixed_point(z: Array, y: Array, start: Array, direction: Array, rate: float) -> float:
    """On that line σ̂²(λ) = σ̂²(0) + λ² s'G⁻¹s, which solves λ = rate · σ̂(λ)."""
    room = 1 - rate**2 * np.mean((z @ direction) ** 2)
    if room <= 0:
        return math.inf
    return rate * max(_size(y - z @ start) / math.sqrt(room), _LEAST_NOISE)


def _size(residuals: Array) -> float:
    return math.sqrt(np.mean(residuals**2))


def _is_optimal(z: Array, y: Array, slopes: Array, penalty: float) -> bool:
    """The KKT conditions. A point of the line that meets them saves a solve."""
    score = (y - z @ slopes) @ z / (len(z) * penalty)
    return bool(
        np.where(slopes, np.abs(score - np.sign(slopes)), np.abs(score) - 1).max(initial=0) < 1e-9
    )
