"""A problem on a few of its columns, as dense arrays in the solver's units."""

from dataclasses import dataclass

import numpy as np

from drol_stats._solver.losses import RowLoss
from drol_stats._solver.problem import Problem
from drol_stats._solver.ties import Copies
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Subproblem:
    """The mean `loss` of `y` on `design`, plus λ Σ (α · factors · |θ| + (1 − α) · sizes · θ² / 2).

    The first column is the intercept's. It, and any other that is free, has a factor of zero.
    """

    design: Array
    y: Array
    shares: Array
    loss: RowLoss
    alpha: float
    factors: Array
    sizes: Array

    @classmethod
    def of(cls, problem: Problem, which: Array) -> "Subproblem":
        design = problem.columns.design(which)
        factors = np.concatenate([[0.0], problem.factors[which]])
        shares, alpha = problem.columns.shares, problem.penalty.alpha
        return cls(design, problem.y, shares, problem.loss, alpha, factors, factors)

    def merged(self, copies: Copies) -> "Subproblem":
        """m copies that share θ equally have the same Σ |θ_j| as one, and 1 / m of its Σ θ_j²."""
        design = self.design[:, copies.leaders]
        factors = self.factors[copies.leaders]
        sizes = factors / copies.counts
        return Subproblem(design, self.y, self.shares, self.loss, self.alpha, factors, sizes)

    def bounds(self, penalty: float | Array) -> Array:
        return penalty * self.alpha * self.factors

    def ridge(self, penalty: float | Array) -> Array:
        return penalty * (1 - self.alpha) * self.sizes

    def residuals(self, thetas: Array) -> Array:
        return self.y - self.loss.mean(thetas @ self.design.T)

    def score(self, residuals: Array) -> Array:
        """Minus the gradient of the mean loss."""
        return (residuals * self.shares) @ self.design
