"""The scaled Lasso, whose penalty is in proportion to its own residuals: λ = rate · σ̂(λ).

It is that of Sun and Zhang (2012), Scaled sparse linear regression.
"""

import math
from collections.abc import Sequence

import numpy as np

from drol_stats._errors import SolverError
from drol_stats._solver.paths import CERTIFIED, start_active_set
from drol_stats._solver.problem import Path, Problem
from drol_stats._solver.subproblem import Subproblem
from drol_stats._solver.working_set import WorkingSet, solve_together
from drol_stats._types import Array

_LEAST_NOISE = 1e-7  # σ̂ as a share of the outcome's spread; noiseless data would drive it to 0
_LARGEST_FALL = 30  # the largest factor by which λ may fall in one iteration
_MOST_TURNS = 200


def solve_scaled(problems: Sequence[Problem], rates: Sequence[float]) -> list[Path]:
    """Solve the scaled Lasso for each least-squares problem, with λ = rate · σ̂ at its own rate."""
    sets = [WorkingSet(problem) for problem in problems]
    for working, rate in zip(sets, rates, strict=True):
        working.expect(rate / 2)  # σ̂ is at most 1 in the solver's units
    return solve_together(sets, [_FixedPoint(rate) for rate in rates], CERTIFIED)


class _FixedPoint:
    """A solver of λ = rate · σ̂(λ) on a working set. On a larger set it resumes from its last λ."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._penalty = rate

    def __call__(self, problem: Subproblem, start: Array) -> tuple[Array, Array]:
        active_set = start_active_set(problem, start)
        low, high = 0.0, self._rate
        for _ in range(_MOST_TURNS):
            penalty = self._penalty
            theta = active_set.minimum(problem.bounds(penalty))
            variance = float(problem.shares @ problem.residuals(theta) ** 2)
            image = self._rate * max(math.sqrt(variance), _LEAST_NOISE)
            # σ̂(λ) rises with λ, so the fixed point lies beyond the image of any λ.
            if image < penalty:
                high = min(high, image)
            else:
                low = max(low, image)
            if abs(image - penalty) <= 1e-7 * penalty or high - low <= 1e-9 * high:
                return np.array([penalty]), theta[None]
            growth = active_set.inverse_form(problem.factors)
            guess = max(self._on_this_face(variance, growth), penalty / _LARGEST_FALL)
            is_inside = low * (1 - 1e-6) <= guess <= high * (1 + 1e-6) and guess != penalty
            self._penalty = guess if is_inside else (low + high) / 2
        raise SolverError("The scaled Lasso did not settle. Use penalty='cv' or a number.")

    def _on_this_face(self, variance: float, growth: float) -> float:
        """While the support and its signs hold, σ̂²(λ) = σ̂²(0) + growth · λ². Solve for λ."""
        room = 1 - self._rate**2 * growth
        if room <= 0:
            return math.inf
        unpenalised = max(variance - growth * self._penalty**2, 0.0)
        return self._rate * max(math.sqrt(unpenalised / room), _LEAST_NOISE)
