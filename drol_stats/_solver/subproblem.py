"""A problem on a few of its columns, as dense arrays in the solver's units."""

from dataclasses import dataclass, replace

from drol_stats._solver.losses import RowLoss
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
    offset: Array | None = None

    def merged(self, copies: Copies) -> "Subproblem":
        """m copies that share θ equally have the same Σ |θ_j| as one, and 1 / m of its Σ θ_j²."""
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
        return link if self.offset is None else link + self.offset

    def residuals(self, thetas: Array) -> Array:
        return self.y - self.loss.mean(self.link(thetas))

    def score(self, residuals: Array) -> Array:
        """Minus the gradient of the mean loss."""
        return (residuals * self.shares) @ self.design
