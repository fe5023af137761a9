"""Compare a source's reweighted rows with the target's: in spread, and along single scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, kl_div, ndtri

from drol_stats._inference.held_out import HeldOutSource, HeldOutTarget
from drol_stats._ratios.balanced import Standardiser, Terms
from drol_stats._rows import Rows, stack
from drol_stats._sampling import Sampling
from drol_stats._seeds import TARGET_SAMPLE
from drol_stats._types import Array

# Compare a weighted source's spread with the target's, along a few directions.
#
# A change in many small correlations or means shows in no single column. It does show along the
# principal components of either side, or along the gap between their means.

_COMPONENTS = 3
_TOLERATED = 1.5
_SIZE_ALONG_ONE = 0.002  # of the tests along one direction, in all the sources together
_MOST_ROWS = 300  # from which the components are found


class Side(NamedTuple):
    """Some columns or scores on the rows of a source or of the target."""

    z: Array
    sampling: Sampling

    def subset(self, is_kept: Array) -> "Side":
        (rows,) = np.nonzero(is_kept & (self.sampling.shares > 0))
        return Side(self.z[rows], self.sampling.subset(rows))

    def along(self, directions: Array) -> "Side":
        return Side(self.z @ directions, self.sampling)


def spread_ratios(source: Side, target: Side, n_sources: int) -> Array:
    """Return each score's mean square on the target, about the source's mean, over its variance.

    It is 1 unless the two clearly differ, by a factor over 1.5.
    """
    centre, means, squared_cv = source.sampling.mean(source.z), [], []
    with np.errstate(divide="ignore", invalid="ignore"):
        for z, sampling in (source, target):
            means.append(sampling.mean((z - centre) ** 2))
            squared_cv.append(sampling.variance((z - centre) ** 2) / means[-1] ** 2)
        per_row = 1 / source.sampling.effective_count + 1 / target.sampling.effective_count
        by_chance = -ndtri(_SIZE_ALONG_ONE / 2 / n_sources) * np.sqrt(
            np.maximum(*squared_cv) * per_row
        )
        sizes = np.abs(np.log(means[1] / means[0]))
        is_clear = (sizes > np.maximum(np.log(_TOLERATED), by_chance)) & (sizes < np.log(1e12))
        return np.where(is_clear, means[1] / means[0], 1.0)


def differing_directions(
    source: Side, target: Side, clusters: tuple[Array, Array], n_sources: int
) -> tuple[Array, Array]:
    """Return the directions along which the spreads clearly differ, as columns, and their ratios.

    They are found on half of the `clusters`, and are compared on the other half.
    """
    pairs = list(zip((source, target), clusters, strict=True))
    found, held = ([side.subset(codes % 2 == half) for side, codes in pairs] for half in (0, 1))
    if min(len(side.z) for side in (*found, *held)) < 2:
        return np.zeros((source.z.shape[1], 0)), np.zeros(0)
    gap = found[1].sampling.mean(found[1].z) - found[0].sampling.mean(found[0].z)
    directions = np.column_stack([*map(_leading, found), gap / (np.linalg.norm(gap) or 1)])
    ratios = spread_ratios(held[0].along(directions), held[1].along(directions), n_sources)
    return directions[:, ratios != 1], ratios[ratios != 1]


def _leading(side: Side) -> Array:
    z = side.z[:: 1 + len(side.z) // _MOST_ROWS]
    return np.linalg.svd(z - z.mean(axis=0), full_matrices=False)[2][:_COMPONENTS].T


# Find the scores that the weights leave unlike the target's, and the bias that each may cause.
#
# A score is cut into bins at the target's quantiles. If a mean of g is wanted on the target, then
#
#     bias = Σ_b (the weighted source's share of bin b − the target's)·(the source's mean of g in b)
#
# estimates the part of the weighted mean's error that is due to that score.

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


# The standardised columns on which a source's reweighted rows are compared with the target's.

_MOST_CELLS, _FEWEST_ROWS = 2**22, 200


class TargetSample(NamedTuple):
    """The target's rows, or a random sample of them if they are many, and their positions."""

    rows: Rows
    positions: Array

    @classmethod
    def of(cls, target: Rows) -> "TargetSample":
        count = max(len(target) * _MOST_CELLS // max(target.matrix.size, 1), _FEWEST_ROWS)
        if count >= len(target):
            return cls(target, np.arange(len(target)))
        rng = np.random.default_rng(TARGET_SAMPLE)
        positions = np.sort(rng.choice(len(target), count, replace=False))
        return cls(stack([target.subset(positions)]), positions)


@dataclass(frozen=True, eq=False)
class ComparedColumns:
    """A column of ones, then up to 250 of the data's columns, the robust model's û, and û² − 3.

    The product of the last two is the third Hermite polynomial of û.
    """

    scaling: Standardiser
    sample: TargetSample
    deviations: Array
    """û less its mean, on that sample of the target."""
    inverse_sd_of_u: float
    target: Terms
    names: Sequence[str]

    @classmethod
    def of(
        cls,
        sources: Sequence[HeldOutSource],
        target: HeldOutTarget,
        on_target: Rows,
        terms: Sequence[str],
    ) -> "ComparedColumns":
        """Of very many columns, take the most imbalanced and those most correlated with û."""
        sample = TargetSample.of(on_target)
        rows, sampling = sample.rows, sample.rows.sampling
        u = target.deviations[sample.positions]
        sd, scales = np.sqrt(sampling.variance(u)), rows.moments.scale
        (covariances,) = rows.cross((sampling.shares * sampling.centred(u))[None])
        relevance = np.abs(covariances) / np.where(scales > 0, scales, np.inf)
        most_rows = max(len(rows), *(len(source.y) for source in sources))
        moments = [source.x.rows.moments for source in sources]
        scaling = Standardiser.of(moments, rows.moments, most_rows, relevance)
        inverse_sd = 1 / sd if sd else 0.0
        z = scaling.standardised(rows, *_powers(inverse_sd * u))
        plain = [f"column {terms[j]!r}" for j in scaling.which]
        names = ["1", *plain, "the model's predictions", "the squared predictions"]
        return cls(scaling, sample, u, inverse_sd, Terms(z, sampling), names)

    @property
    def n_plain(self) -> int:
        return len(self.scaling.which)

    @cached_property
    def binned(self) -> Binned:
        """The target's bins of each column and of û."""
        return Binned.of(self.target.z[:, 1:-1], self.target.sampling)

    @cached_property
    def spaced(self) -> tuple[Standardiser, Side]:
        """As many columns, evenly spaced, and their values on the target.

        Columns that were chosen for their imbalance would make the spreads seem to differ.
        """
        rows, scaling = self.sample.rows, self.scaling
        (varying,) = np.nonzero(rows.moments.scale)
        if len(varying) > self.n_plain:
            which = varying[np.linspace(0, len(varying) - 1, self.n_plain).astype(int)]
            scaling = Standardiser(which, rows.moments.mean[which], 1 / rows.moments.scale[which])
        return scaling, Side(scaling.standardised(rows)[:, 1:], rows.sampling)

    def on(self, source: HeldOutSource, split: int) -> Array:
        u = self.inverse_sd_of_u * source.deviations[split]
        return self.scaling.standardised(source.x.rows, *_powers(u))


def _powers(u: Array) -> tuple[Array, Array]:
    return u, (u**2 - 3) / 4  # so that the square is winsorised no sooner than û
