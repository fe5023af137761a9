"""The elastic net's penalty, λ Σ v_j (α |β_j| + (1 − α) β_j² / 2), on standardised columns.

It is that of Friedman, Hastie and Tibshirani (2010), Regularization paths for generalized linear
models via coordinate descent. α = 1 is the Lasso, and α = 0 is ridge.
"""

from dataclasses import dataclass

import numpy as np

from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Penalty:
    """The penalty's mixing parameter α and its factors v_j. Its size λ is given separately."""

    alpha: float = 1.0
    factors: Array | None = None
    """The v_j as they were given: 0 leaves a column free, and infinity leaves it out."""

    def rescaled_factors(self, width: int) -> Array:
        """Return the factors rescaled to a mean of 1. As in glmnet, an infinite one counts as 1."""
        if self.factors is None or not width:
            return np.ones(width)
        mean = np.where(np.isinf(self.factors), 1, self.factors).mean()
        return self.factors / (mean or 1)


def kkt_miss(score: Array, theta: Array, bounds: Array) -> Array:
    """Return each coefficient's violation of its KKT condition under the penalty Σ bounds · |θ|.

    `score` is minus the gradient of the rest of the objective. It must equal bound · sign θ where
    θ ≠ 0, and lie within the bound where θ = 0.
    """
    return np.where(theta == 0, np.abs(score) - bounds, np.abs(score - bounds * np.sign(theta)))
