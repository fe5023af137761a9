"""The problem that a fit's weights solve, with any penalty on them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drol_stats._types import Array, Loss
from drol_stats._weights.geometry import Geometry
from drol_stats._weights.losses import Optimum, optimum, worst
from drol_stats._weights.region import Region


@dataclass(frozen=True, eq=False)
class WeightProblem:
    loss: Loss
    gamma: Array
    noise: Array
    """The noise variances σ², of shape (L,)."""
    penalty: Array | None = None
    """The matrix P, if the weights minimise q'(Γ + P)q. Only the reward has a penalty."""

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry.of(self.gamma)

    def solved(self, region: Region, ties: bool = True) -> Optimum:
        """Return the optimal weights, with their worst-case value without the penalty.

        Without `ties`, any of several equally good weights may come back.
        """
        best = optimum(self.loss, self.geometry, region, self.noise, ties or self.loss == "regret")
        if self.penalty is None:
            return best
        weights = optimum(self.loss, Geometry.of(self.gamma + self.penalty), region).weights
        value, mixture = worst(self.loss, self.geometry, region, weights, self.noise)
        return Optimum(weights, value, best.gap + max(best.value - value, 0), mixture)

    def of_mixtures(self, mixtures: Array) -> "WeightProblem":
        """Return the problem whose sources are mixtures of these, one per column of `mixtures`."""
        gamma = mixtures.T @ self.gamma @ mixtures
        second_moments = (self.noise + self.gamma.diagonal()) @ mixtures
        penalty = None if self.penalty is None else mixtures.T @ self.penalty @ mixtures
        return replace(self, gamma=gamma, noise=second_moments - gamma.diagonal(), penalty=penalty)


def ridge_towards(centre: Array, tau: float) -> Array:
    """Return the matrix P for which q'Pq = τ‖q − centre‖² on the simplex."""
    to_difference = np.eye(len(centre)) - centre[:, None]
    return tau * to_difference.T @ to_difference
