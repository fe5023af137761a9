"""The first-order error of a doubly robust mean: mean_Q(a) + the reweighted source's mean of b."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from drol_stats._assessment.checked_ratio import CheckedRatio
from drol_stats._assessment.columns import ComparedColumns
from drol_stats._assessment.held_out import HeldOutSource, HeldOutTarget
from drol_stats._sampling import Sampling
from drol_stats._types import Array

_MOST_LEVERAGE = 0.9


@dataclass(frozen=True, eq=False)
class MeanErrors:
    target: HeldOutTarget
    columns: ComparedColumns
    n_clusters: int
    """The number of clusters in all the sources and the target."""

    def influence(
        self, source: HeldOutSource, ratio: CheckedRatio, on_target: Array, on_source: Array
    ) -> Array:
        """Return each cluster's part in the error, by the clusters' common codes.

        `on_target` is a and `on_source` is b. They may have a column for each of several means.

        The balanced features' means are the target's. So the part of b that they explain varies
        with the target's rows, and only the rest with the source's. That rest is a residual, so it
        is divided by one less its leverage, as in the HC3 standard errors of a regression.
        """
        a, b = (values.reshape(len(values), -1) for values in (on_target, on_source))
        slopes, sampling = ratio.slopes(b), ratio.sampling
        leverages = sampling.sums(ratio.leverages)[sampling.codes].clip(max=_MOST_LEVERAGE)
        rest = sampling.centred(b - ratio.gaps @ slopes)
        of_source = rest * (sampling.shares / (1 - leverages))[:, None]

        powers, sample = len(ratio.moment_scales), self.columns.sample
        of_moments = self.target.moments[:, :powers] * ratio.moment_scales @ slopes[:powers]
        of_target = _of_mean(self.target.sampling, a + of_moments)
        if ratio.terms is not None:
            of_terms = ratio.terms.at(self.columns.target.z) @ slopes[powers:]
            of_target[sample.positions] += _of_mean(sample.rows.sampling, of_terms)
        by_cluster = self._summing(source.cluster_codes) @ of_source
        by_cluster += self._summing_target @ of_target
        return by_cluster.reshape(-1, *on_target.shape[1:])

    @cached_property
    def _summing_target(self) -> sparse.csr_array:
        return self._summing(self.target.cluster_codes)

    def _summing(self, codes: Array) -> sparse.csr_array:
        entries = np.ones(len(codes)), (codes, np.arange(len(codes)))
        return sparse.csr_array(entries, shape=(self.n_clusters, len(codes)))

    def degrees_of_freedom(self, ratio: CheckedRatio) -> float:
        of_source = ratio.sampling.effective_count - ratio.leverages.sum()
        return min(of_source, self.target.sampling.effective_count - 1)


def _of_mean(sampling: Sampling, values: Array) -> Array:
    """Return each row's influence on the mean, times the small-sample factor √(n / (n − 1))."""
    n = sampling.effective_count
    return sampling.shares[:, None] * sampling.centred(values) * np.sqrt(n / max(n - 1, 1))
