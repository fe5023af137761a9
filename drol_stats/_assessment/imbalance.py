"""Find the columns that the weights leave unlike the target's, and the bias that each may cause.

A column is cut into bins at the target's quantiles. If a mean of g is wanted on the target, then

    bias = Σ_b (the weighted source's share of bin b − the target's) · (the source's mean of g in b)

estimates the part of the weighted mean's error that is due to that column.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from drol_stats._assessment.checked_ratio import CheckedRatio
from drol_stats._assessment.columns import ComparedColumns
from drol_stats._assessment.held_out import HeldOutSource
from drol_stats._learners.second_order import Terms
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._types import Array

_SIZE = 0.1  # of the tests of all of a source's columns together
_LOWER, _UPPER = (0.05, 0.2, 0.35), (0.5, 0.65, 0.8, 0.95)
_N_BINS = 1 + len(_LOWER) + len(_UPPER)
_ROWS_FOR_QUANTILES = 500
_MOST_PRODUCTS = 5
_SIZE_OF_SUPPORT = 0.02
_CLEAR_SURPRISE, _CLEAR_SHARE = 12.0, 0.03
_NEAREST_ROWS, _BEYOND_NEAREST = 10, 2.0


class Bias(NamedTuple):
    estimate: Array
    standard_error: Array


class Imbalance(NamedTuple):
    column: str
    bins: Array
    """The bin of each of the source's rows."""
    gaps: Array
    """The weighted source's share of each bin, less the target's."""

    def bias(self, values: Array, sampling: Sampling) -> Bias:
        """Estimate the bias of the weighted mean of each column of `values`.

        A bin's mean is shrunk by one row towards the mean of all, so an empty bin has that mean.
        """
        in_bin = (self.bins == np.arange(_N_BINS)[:, None]) * sampling.shares
        deviations, row = sampling.centred(values), sampling.shares @ sampling.shares
        totals = in_bin.sum(axis=1) + row
        means = in_bin @ deviations / totals[:, None]
        variances = in_bin**2 @ (deviations - means[self.bins]) ** 2
        variances += row**2 * sampling.variance(values)
        return Bias(self.gaps @ means, np.sqrt((self.gaps / totals) ** 2 @ variances))


class BeyondSupport(NamedTuple):
    """A part of the target in which the source has no rows."""

    column: str
    share: float
    is_near: Array
    """This marks the source's rows that lie nearest to it."""
    is_clear: bool
    """Whether it is too large to be the mere tail of a mild shift."""

    def plausible_bias(self, values: Array, sampling: Sampling) -> float:
        """Nothing shows the mean of `values` there. In a tail, the nearest rows give its scale."""
        if self.is_clear:
            return np.inf
        nearest = sampling.centred(values)[self.is_near]
        return float(self.share * _BEYOND_NEAREST * np.sqrt(np.mean(nearest**2)))


class _Binned(NamedTuple):
    """The cuts of some columns, and the target's share of each bin."""

    cuts: Array
    shares: Array
    size: float

    @classmethod
    def of(cls, z: Array, sampling: Sampling) -> "_Binned":
        ordered = np.sort(z[:: 1 + len(z) // _ROWS_FOR_QUANTILES], axis=0)
        cuts = ordered[(np.array([*_LOWER, *_UPPER]) * len(ordered)).astype(int)]
        return cls(cuts, _shares(_bins(z, cuts), sampling), sampling.effective_count)

    def imbalances(
        self, z: Array, sampling: Sampling, names: Sequence[str], size_of_each: float
    ) -> Iterator[Imbalance]:
        """Yield the columns whose bins' shares differ by Pearson's χ² test for two samples."""
        bins = _bins(z, self.cuts)
        shares, n = _shares(bins, sampling), sampling.effective_count
        gaps, pooled = (
            shares - self.shares,
            (n * shares + self.size * self.shares) / (n + self.size),
        )
        # A bin of heavy rows has a noisier share. This is its mean weight, over that of all rows.
        heavier = _shares(bins, sampling.reweighted(sampling.shares)) / np.where(shares, shares, 1)
        variances = pooled * (heavier.clip(1) / n + 1 / self.size)
        squares = np.divide(gaps**2, variances, out=np.zeros(gaps.shape), where=pooled > 0)
        statistics = squares.sum(axis=1)
        degrees_of_freedom = (np.count_nonzero(pooled, axis=1) - 1).clip(1)
        for j in np.flatnonzero(chdtrc(degrees_of_freedom, statistics) < size_of_each).tolist():
            yield Imbalance(names[j], bins[:, j], gaps[j])


def _bins(z: Array, cuts: Array) -> Array:
    """Number the bins. A value that is tied with several cuts gets a bin of its own."""
    bins = np.zeros(z.shape, dtype=np.int8)
    for k, cut in enumerate(cuts):
        bins += z >= cut - 1e-9 if k < len(_LOWER) else z > cut + 1e-9
    return bins


def _shares(bins: Array, sampling: Sampling) -> Array:
    count = bins.shape[1]
    cells = (bins + _N_BINS * np.arange(count)).ravel()
    totals = np.bincount(cells, np.repeat(sampling.shares, count), _N_BINS * count)
    return totals.reshape(count, _N_BINS)


@dataclass(frozen=True, eq=False)
class BalanceCheck:
    columns: ComparedColumns
    terms: Sequence[str]
    """The names of all the data's columns."""

    def imbalances(self, source: HeldOutSource, ratio: CheckedRatio) -> list[Imbalance]:
        """Test each column, û, the most imbalanced products, and three summaries of many."""
        z, target = self.columns.on(source, 0), self.columns.target
        sampling, size = ratio.sampling, _SIZE / z.shape[1]
        found = list(self._binned.imbalances(z[:, 1:-1], sampling, self._names[1:], size))
        others = {
            **self._products(Terms(z, sampling)),
            **self._tilt(z, ratio),
            **self._distance(z),
            **self._mean_shift(source.x.rows, sampling),
        }
        if others:
            here, there = (np.column_stack(side) for side in zip(*others.values(), strict=True))
            binned = _Binned.of(there, target.sampling)
            found += binned.imbalances(here, sampling, list(others), size)
        return found

    def beyond_support(self, source: HeldOutSource) -> Iterator[BeyondSupport]:
        """Yield the columns in which more of the target lies beyond the source than chance allows.

        If the two had one distribution, the k largest of n + N values would all be the target's
        with a probability of about (N / (n + N))^k. A shift that the fit's own ratio w has seen
        is no surprise, so n is divided by the mean of w on the nearest rows.
        """
        z, target = self.columns.on(source, 0)[:, 1:-1], self.columns.target
        n, size = source.x.sampling.effective_count, target.sampling.effective_count
        w = source.w[0] / source.x.sampling.mean(source.w[0])
        least = np.log(2 * z.shape[1] / _SIZE_OF_SUPPORT)
        for sign in (1, -1):
            ordered, there = sign * z, sign * target.z[:, 1:-1]
            shares = target.sampling.shares @ (there > ordered.max(axis=0) + 1e-9)
            for j in np.flatnonzero(shares * size * np.log1p(n / size) > least).tolist():
                is_near = ordered[:, j] >= np.sort(ordered[:, j])[-_NEAREST_ROWS:][0]
                ratio = max(w[is_near].mean(), 1)
                surprise = shares[j] * size * np.log1p(n / ratio / size)
                if surprise > least:
                    is_clear = surprise > _CLEAR_SURPRISE and shares[j] > _CLEAR_SHARE
                    yield BeyondSupport(self._names[1 + j], shares[j], is_near, is_clear)

    def most_shifted(self, source: HeldOutSource, t_of_offset: float) -> str:
        """Name the column, product or offset that differs most from the target's, unweighted."""
        on_source = Terms(self.columns.on(source, 0), source.x.sampling)
        t = np.abs(on_source.t_statistics(self.columns.target))[:-2, :-2]
        t[1:] -= np.triu(t, 1)[1:] / 3  # there are many more products, so more are large by chance
        if abs(t_of_offset) > t.max():
            return "the offset"
        j, k = np.unravel_index(np.argmax(t), t.shape)
        if not k:
            return self._names[-2]
        return self._names[k] if j in (0, k) else self._product(j, k)

    def _product(self, j: Any, k: Any) -> str:
        return f"the product of {self._names[j]} and {self._names[k]}"

    @cached_property
    def _binned(self) -> _Binned:
        return _Binned.of(self.columns.target.z[:, 1:-1], self.columns.target.sampling)

    @cached_property
    def _names(self) -> list[str]:
        plain = [f"column {self.terms[j]!r}" for j in self.columns.scaling.which]
        return ["1", *plain, "the model's predictions", "the squared predictions"]

    def _products(self, source: Terms) -> dict[str, tuple[Array, Array]]:
        target = self.columns.target
        t = np.triu(source.t_statistics(target), 1)
        t[0] = 0
        first, second = np.nonzero(np.abs(t) > -ndtri(_SIZE / t.size))
        order = np.argsort(-np.abs(t[first, second]))
        found = {
            self._product(j, k): (
                source.z[:, j] * source.z[:, k],
                target.z[:, j] * target.z[:, k],
            )
            for j, k in zip(first[order[:_MOST_PRODUCTS]], second[order], strict=False)
        }
        if len(order) > _MOST_PRODUCTS:
            signs = np.zeros(t.shape)
            signs[first, second] = np.sign(t[first, second])
            here, there = (np.sum(z @ signs * z, axis=1) for z in (source.z, target.z))
            found[f"{next(iter(found))}, and {len(order) - 1} more products"] = here, there
        return found

    def _tilt(self, z: Array, ratio: CheckedRatio) -> dict[str, tuple[Array, Array]]:
        """Score the rows by the tilt, to see if the source lacks the rows that it favours."""
        terms, coefficients = ratio.terms, ratio.coefficients
        if terms is None or coefficients is None or not len(coefficients):
            return {}
        here, there = (terms.at(side) @ coefficients for side in (z, self.columns.target.z))
        most = np.argmax(np.abs(coefficients))
        column = self._names[terms.first[most] or terms.second[most]]
        return {f"the terms of its density ratio, and most in {column}": (here, there)}

    def _distance(self, z: Array) -> dict[str, tuple[Array, Array]]:
        if self.columns.n_plain < 2:
            return {}
        here, there = (np.sum(side[:, 1:-2] ** 2, axis=1) for side in (z, self.columns.target.z))
        return {"the spread of all the columns together": (here, there)}

    def _mean_shift(self, rows: Rows, sampling: Sampling) -> dict[str, tuple[Array, Array]]:
        """Score each half of the rows along the gap between the means of the other half."""
        target = self.columns.sample.rows
        scales = np.hypot(rows.moments.scale, target.moments.scale)
        sides = (rows, sampling), (target, target.sampling)
        if np.count_nonzero(scales) < 2 or min(part.count for _, part in sides) < 2:
            return {}
        means = []
        for x, part in sides:
            halves = np.array([part.shares * (part.codes % 2 == half) for half in (1, 0)])
            means.append(x.cross(halves / halves.sum(axis=1, keepdims=True).clip(1e-300)))
        standardised = (means[1] - means[0]) / np.where(scales > 0, scales, np.inf)
        directions = (standardised / np.where(scales > 0, scales, np.inf)).T
        centres = target.moments.mean @ directions
        here, there = (
            (x.times(directions) - centres)[np.arange(len(x)), part.codes % 2] for x, part in sides
        )
        if sampling.mean(here) >= target.sampling.mean(
            there
        ):  # balancing makes the halves disagree
            return {}
        most = self.terms[int(np.argmax(np.abs(standardised.sum(axis=0))))]
        return {f"the means of many columns together, and most of {most!r}": (here, there)}
