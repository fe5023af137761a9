"""What every estimator of one source returns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drol_stats._inference.skewness import cumulants
from drol_stats._sampling import Sampling
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Estimates:
    """One source's estimates of m functionals. Those that are not estimable are NaN."""

    source: int
    values: Array
    influence: Array
    """The influence of the source's own residuals, with a row for each of its clusters."""
    degrees_of_freedom: Array
    cumulants: Array
    """Those of that influence's sum, for the floor under a skewed estimate's variance."""
    common: Array | None = None
    """The influence of what all sources use, such as the target, with a row for every cluster."""
    bias: Array | None = None
    """A root of the covariance that is assumed for the bias that debiasing leaves, (p, m)."""
    first_order_bias: Array | float = 0.0
    """The bias of order 1 / n, for a fit without a penalty."""

    def only(self, is_kept: Array) -> "Estimates":
        """Make the other estimates exact zeros, so that they add nothing to a sum over sources."""
        sums = ("values", "influence", "cumulants", "common", "bias", "first_order_bias")
        arrays = {name: getattr(self, name) for name in sums if getattr(self, name) is not None}
        zeroed: dict[str, Any] = {name: np.where(is_kept, own, 0) for name, own in arrays.items()}
        return replace(
            self, **zeroed, degrees_of_freedom=np.where(is_kept, self.degrees_of_freedom, 1)
        )

    @classmethod
    def linear(
        cls,
        source: int,
        values: Array,
        directions: Array,
        adjusted: Array,
        residuals: Array,
        sampling: Sampling,
    ) -> "Estimates":
        """The errors are Σ_i d_i ε_i, for the columns d of `directions`.

        `adjusted` makes up for the residuals' leverages. The degrees of freedom are Bell and
        McCaffrey's, tr(G)² / tr(G²) for G = A(I − H)A', where A holds the adjusted directions by
        cluster. As G ⪯ AA', tr(G·AA') stands in for tr(G²). That is exact for a mean, and else low.
        """
        plain, inflated = sampling.sums(directions**2), sampling.sums(adjusted**2)
        shares = plain / plain.sum(axis=0).clip(np.finfo(float).tiny)
        bound = np.sum(shares * inflated, axis=0)
        freedom = np.divide(plain.sum(axis=0), bound, out=np.ones(len(bound)), where=bound > 0)
        influence = sampling.sums(adjusted * residuals[:, None])
        return cls(
            source, values, influence, freedom.clip(1), cumulants(directions, residuals, sampling)
        )
