"""The problem that a fit's weights solve."""

from dataclasses import dataclass, replace
from functools import cached_property

from drol_stats._types import Array, Loss
from drol_stats._weights.geometry import Geometry
from drol_stats._weights.losses import Optimum, optimum
from drol_stats._weights.region import Region


@dataclass(frozen=True, eq=False)
class WeightProblem:
    loss: Loss
    gamma: Array
    noise: Array
    """The noise variances σ², of shape (L,)."""

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry.of(self.gamma)

    def solved(self, region: Region, ties: bool = True) -> Optimum:
        """Return the optimum. Without `ties`, any of several equally good weights may come back."""
        return optimum(self.loss, self.geometry, region, self.noise, ties or self.loss == "regret")

    def of_mixtures(self, mixtures: Array) -> "WeightProblem":
        """Return the problem whose sources are mixtures of these, one per column of `mixtures`."""
        gamma = mixtures.T @ self.gamma @ mixtures
        second_moments = (self.noise + self.gamma.diagonal()) @ mixtures
        return replace(self, gamma=gamma, noise=second_moments - gamma.diagonal())
