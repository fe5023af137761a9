"""Find the scores that the weights leave unlike the target's, and the bias that each may cause.

A score is cut into bins at the target's quantiles. If a mean of g is wanted on the target, then

    bias = Σ_b (the weighted source's share of bin b − the target's) · (the source's mean of g in b)

estimates the part of the weighted mean's error that is due to that score.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, kl_div

from drol_stats._sampling import Sampling
from drol_stats._types import Array

_SIZE = 0.05  # of the tests of all the scores in all the sources together
_LOWER, _UPPER = (0.05, 0.2, 0.35), (0.5, 0.65, 0.8, 0.95)
_N_BINS = 1 + len(_LOWER) + len(_UPPER)


class Imbalance(NamedTuple):
    score: str
    bins: Array
    """The bin of each of the source's rows."""
    gaps: Array
    """The weighted source's share of each bin, less the target's."""

    def bias(self, values: Array, sampling: Sampling) -> tuple[Array, Array]:
        """Estimate the bias of the weighted mean of each column of `values`, and its error.

        A bin's mean is shrunk by one row towards the mean of all, so an empty bin has that mean.
        """
        in_bin = (self.bins == np.arange(_N_BINS)[:, None]) * sampling.shares
        deviations, row = sampling.centred(values), sampling.shares @ sampling.shares
        totals = in_bin.sum(axis=1) + row
        means = in_bin @ deviations / totals[:, None]
        variances = in_bin**2 @ (deviations - means[self.bins]) ** 2
        variances += row**2 * sampling.variance(values)
        return self.gaps @ means, np.sqrt((self.gaps / totals) ** 2 @ variances)


class Binned(NamedTuple):
    """The cuts of some scores, and the target's share of each bin."""

    cuts: Array
    shares: Array
    size: float

    @classmethod
    def of(cls, scores: Array, sampling: Sampling) -> "Binned":
        cuts = np.quantile(scores, [*_LOWER, *_UPPER], axis=0, method="higher")
        return cls(cuts, _shares(_bins(scores, cuts), sampling), sampling.effective_count)

    def imbalances(
        self, scores: Array, sampling: Sampling, names: Sequence[str], n_tests: int
    ) -> list[Imbalance]:
        """Return the scores whose bins' shares differ by a χ² test for two samples."""
        bins = _bins(scores, self.cuts)
        shares, n = _shares(bins, sampling), sampling.effective_count
        # A bin of heavy rows has a noisier share. This is its mean weight, over that of all rows.
        heavier = _shares(bins, sampling.reweighted(sampling.shares)) / np.where(shares, shares, 1)
        n, gaps = n / heavier.clip(1), shares - self.shares
        pooled = self.shares + gaps * n / (n + self.size)
        pearson = gaps**2 / (pooled.clip(1e-300) * (1 / n + 1 / self.size))
        deviance = 2 * (n * kl_div(shares, pooled) + self.size * kl_div(self.shares, pooled))
        squares = np.fmin(pearson, deviance)  # each is too large for some bins with few rows
        p_values = chdtrc((np.count_nonzero(pooled, axis=1) - 1).clip(1), squares.sum(axis=1))
        found = np.flatnonzero(p_values < _SIZE / n_tests).tolist()
        return [Imbalance(names[j], bins[:, j], gaps[j]) for j in found]


def _bins(scores: Array, cuts: Array) -> Array:
    """Number the bins. A value that is tied with several cuts gets a bin of its own."""
    bins = np.zeros(scores.shape, dtype=np.int8)
    for k, cut in enumerate(cuts):
        bins += scores >= cut - 1e-9 if k < len(_LOWER) else scores > cut + 1e-9
    return bins


def _shares(bins: Array, sampling: Sampling) -> Array:
    count = bins.shape[1]
    cells = (bins + _N_BINS * np.arange(count)).ravel()
    totals = np.bincount(cells, np.repeat(sampling.shares, count), _N_BINS * count)
    return totals.reshape(count, _N_BINS)
