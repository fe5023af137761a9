"""The held-out rows of all the sources, weighted towards the target, and the errors of their means.

A doubly robust mean is mean_Q(a) + the reweighted source's mean of b. The bound and the effects are
such means.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.held_data import HeldData
from drol_stats._inference.held_out import HeldOutSource, HeldOutTarget
from drol_stats._inference.imbalance import ComparedColumns
from drol_stats._inference.influence import Clusters
from drol_stats._inference.overlap import Overlap
from drol_stats._ratios.balanced import BalancedRatio
from drol_stats._sampling import Sampling
from drol_stats._types import Array

MOST_LEVERAGE = 0.9


class Influence(NamedTuple):
    own: Array
    """That of the source's residuals, with a row for each of its clusters."""
    common: Array
    """That of the target and of the mean m, with a row for every cluster."""


@dataclass(frozen=True, eq=False)
class Reweighted:
    """Each part is computed when it is first needed, and is then kept."""

    nuisance: NuisanceEstimates
    sources: list[HeldOutSource]
    target: HeldOutTarget
    clusters: Clusters
    data: HeldData
    terms: Sequence[str]

    @cached_property
    def columns(self) -> ComparedColumns:
        return ComparedColumns.of(self.sources, self.target, self.data.target_rows, self.terms)

    @cached_property
    def ratios(self) -> list[list[BalancedRatio]]:
        """The weights, by source and then by split."""
        return [overlap.ratios for overlap in self.overlaps]

    @cached_property
    def overlaps(self) -> list[Overlap]:
        shared = self.columns, self.nuisance, self.clusters
        return [Overlap(s, source, *shared) for s, source in enumerate(self.sources)]

    @property
    def has_target(self) -> bool:
        return self.data.target is not None

    def influence(self, s: int, a: Array, b: Sequence[Array]) -> Influence:
        """`a` is on the target, and `b` on source s in each split. Each has a column for each mean.

        The balanced features' means are the target's. So the part of b that they explain varies
        with the target's rows, and only the rest with the source's. That rest is a residual, so it
        is divided by one less its leverage, as in the HC3 standard errors of a regression.
        """
        own, explained, sample = [], [], self.columns.sample
        for ratio, values in zip(self.ratios[s], b, strict=True):
            slopes, sampling = ratio.slopes(values), ratio.sampling
            rest = sampling.centred(values - ratio.gaps @ slopes) * sampling.shares[:, None]
            leverages = sampling.sums(ratio.leverages).clip(max=MOST_LEVERAGE)
            own.append(sampling.sums(rest) / (1 - leverages[:, None]))
            explained.append(ratio.on_target(self.columns.target) @ slopes)
        of_target = _of_mean(self.target.sampling, a)
        of_target[sample.positions] += _of_mean(sample.rows.sampling, np.mean(explained, axis=0))
        common = self.clusters.placed(-1, self.target.sampling.sums(of_target))
        return Influence(np.mean(own, axis=0), common)

    def degrees_of_freedom(self, s: int) -> float:
        """The reweighted source's effective size, less what balancing has used."""
        return float(
            np.mean([r.sampling.effective_count - r.leverages.sum() for r in self.ratios[s]])
        )

    def for_common_mean(self, s: int, terms: Array) -> tuple[Array | float, Array | float]:
        """Return what `demean` adds to an estimate of cov_Q(t, f̃_s), and to its common influence.

        `terms` holds t on the target. The derivative of that covariance in the mean m is
        g = E_Q[t V(f̃_s)] / E_Q[V(f̃_s)], for centred t. The estimate gains g times the shortfall of
        m. Its error gains g times that of m, less that of the target's mean of f̃_s.
        """
        if not self.nuisance.has_moved_slopes:
            return 0.0, 0.0
        sampling, moved = self.target.sampling, self.target.models[:, [s]]
        g = sampling.reweighted(self.nuisance.family.variance(moved[:, 0])).mean(
            sampling.centred(terms)
        )
        shortfall, of_guess = self._guess
        of_model = self.clusters.placed(-1, sampling.sums(_of_mean(sampling, moved)))
        return g * shortfall, (of_guess - of_model) * g

    @cached_property
    def _guess(self) -> tuple[float, Array]:
        """The doubly robust estimate of Σ q̄_l E_Q[f_l] less m, and its influence."""
        mean = self.nuisance.common_mean
        assert mean is not None
        residuals, influence = np.zeros(len(self.sources)), np.zeros((self.clusters.count, 1))
        for s, share in enumerate(() if mean.is_known else self.nuisance.row_shares):
            real = [own.real[:, None] for own in self.sources[s].residuals]
            pairs = zip(self.ratios[s], real, strict=True)
            residuals[s] = np.mean([ratio.sampling.mean(own) for ratio, own in pairs])
            own, common = self.influence(s, mean.by_row[:, None], real)
            influence += share * (self.clusters.placed(s, own) + common)
        return self.nuisance.guess_shortfall(residuals), influence


def _of_mean(sampling: Sampling, values: Array) -> Array:
    """Return each row's influence on the mean, times the small-sample factor √(n / (n − 1))."""
    n = sampling.effective_count
    return sampling.centred(values) * (sampling.shares * np.sqrt(n / max(n - 1, 1)))[:, None]
