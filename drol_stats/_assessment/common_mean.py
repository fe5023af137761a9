"""The errors of the common mean m and of the shifts c_l, as they reach a covariance with f̃_l.

For centred terms t, let g = E_Q[t V(f̃_l)] / E_Q[V(f̃_l)], the derivative of cov_Q(t, f̃_l) in m. The
estimate of that covariance gains g times the shortfall of m. Its error gains g times the error of
m, less that of the target's mean of f̃_l. In the Gaussian family g = 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from drol_stats._assessment.checked_ratio import CheckedRatio
from drol_stats._assessment.held_out import HeldOutSource, HeldOutTarget
from drol_stats._assessment.mean_errors import MeanErrors
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._families import Family
from drol_stats._types import Array


class Additions(NamedTuple):
    """What is added to some estimates, to their terms on the target, and to their influence."""

    estimate: Any = 0.0
    on_target: Any = 0.0
    influence: Any = 0.0


@dataclass(frozen=True, eq=False)
class CommonMeanErrors:
    family: Family
    target: HeldOutTarget
    shortfall: float
    """The doubly robust estimate of Σ q̄_l E_Q[f_l], less m. It is 0 if m is known."""
    influence: Array
    """Each cluster's part in the error of that estimate."""

    @classmethod
    def of(
        cls,
        nuisance: NuisanceEstimates,
        sources: Sequence[HeldOutSource],
        ratios: Sequence[Sequence[CheckedRatio]],
        errors: MeanErrors,
    ) -> "CommonMeanErrors":
        mean = nuisance.common_mean
        assert mean is not None
        residuals, influence = np.zeros(len(sources)), np.zeros(errors.n_clusters)
        for s, share in enumerate(() if mean.is_known else nuisance.row_shares):
            for ratio, own in zip(ratios[s], sources[s].residuals, strict=True):
                residuals[s] += ratio.sampling.mean(own.real) / len(ratios[s])
                of_source = errors.influence(sources[s], ratio, mean.by_row, own.real)
                influence += share * of_source / len(ratios[s])
        return cls(nuisance.family, errors.target, nuisance.guess_shortfall(residuals), influence)

    def of_covariance(self, s: int, terms: Array) -> Additions:
        """`terms` holds t on the target's rows, as a vector or with a column for each estimate."""
        sampling, moved = self.target.sampling, self.target.models[:, s]
        g = sampling.reweighted(self.family.variance(moved)).mean(sampling.centred(terms))
        return Additions(
            g * self.shortfall, -np.multiply.outer(moved, g), np.multiply.outer(self.influence, g)
        )
