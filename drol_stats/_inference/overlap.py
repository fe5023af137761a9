"""One source's record of overlap with the target, which every result reads.

A result asks it for *doubts*: the ways in which the source's reweighted rows fail to stand for the
target's, each with the amount by which it could move that result.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.overlap import has_poor_overlap
from drol_stats._estimator.pieces import SourceCorrection, is_wide
from drol_stats._inference.held_out import HeldOutSource
from drol_stats._inference.imbalance import (
    Binned,
    ComparedColumns,
    Imbalance,
    Side,
    differing_directions,
    spread_ratios,
)
from drol_stats._inference.influence import Clusters
from drol_stats._messages import figure, listing, percent
from drol_stats._ratios.balanced import BalancedRatio, Terms, balance, tilt
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._types import Array

# Balance a source's rows against the target's, starting from the fit's own density ratio.
#
# That ratio leaves part of the models' bias in place, which is the mean of û times a model's error.
# So the balanced ratio here matches û and û² exactly, and the direction in which very many columns'
# means differ. Each costs effective rows, so a small source balances û alone.

FEWEST_EFFECTIVE = 5
_CLUSTERS_FOR_MORE = 90


def balanced(
    source: HeldOutSource, columns: ComparedColumns, split: int, is_tilted: bool
) -> BalancedRatio:
    given = sampling = source.x.sampling.reweighted(source.w[split])
    target, here, there = columns.sample.rows, source.deviations[split], columns.deviations
    exact = [(here, there)] * is_tilted
    if is_tilted and given.effective_count >= _CLUSTERS_FOR_MORE:
        variance = target.sampling.mean(there**2)
        exact.append((here**2 - variance, there**2 - variance))
        exact.append(_along_shift(source.x.rows, given, target))
    gaps, on_target = np.zeros((len(here), 0)), np.zeros((len(there), 0))
    for count, (own, theirs) in enumerate(exact):
        if (scale := np.sqrt(given.mean(own**2))) <= 1e-9 * np.abs(here).max() ** 2 * (count == 1):
            continue
        more = np.column_stack([gaps, own / scale])
        found = tilt(given.shares, more, np.zeros(more.shape[1]))
        if found is None or not is_usable(given.with_weights(found.shares)):
            ratio = BalancedRatio.exact(sampling, gaps, on_target)
            return replace(ratio, failed=count)
        sampling, gaps = given.with_weights(found.shares), more
        on_target = np.column_stack([on_target, theirs / scale])
    ratio = BalancedRatio.exact(sampling, gaps, on_target)
    if not is_tilted:
        return ratio
    return balance(
        ratio, Terms(columns.on(source, split), sampling), columns.target, columns.n_plain
    )


def is_tilted(correction: SourceCorrection) -> bool:
    """A user's own ratio, or none, stays as it is."""
    return correction.built_in_ratio and correction.ratio != "none"


def is_usable(sampling: Sampling) -> bool:
    """Whether enough rows can stand for the target to give a standard error."""
    return round(sampling.without_exposure.effective_count) >= FEWEST_EFFECTIVE


def _along_shift(rows: Rows, sampling: Sampling, target: Rows) -> tuple[Array, Array]:
    """Score both sides' rows along the gap between their standardised means.

    The squared gap is the true one plus sampling noise. The source's scores are to close twice the
    true one's share of the gap, or all of it.
    """
    scales = np.hypot(rows.moments.scale, target.moments.scale) / np.sqrt(2)
    per_scale = np.divide(1.0, scales, out=np.zeros(rows.width), where=rows.moments.scale > 0)
    gap = (target.moments.mean - rows.cross(sampling.shares[None])[0]) * per_scale
    noise = np.count_nonzero(per_scale) * (
        1 / sampling.effective_count + 1 / target.sampling.effective_count
    )
    if gap @ gap <= noise:
        return np.zeros(len(rows)), np.zeros(len(target))
    closed = min(2 * (1 - noise / (gap @ gap)), 1) * (gap @ gap)
    here, there = rows.times(gap * per_scale), target.times(gap * per_scale)
    return sampling.centred(here) - closed, target.sampling.centred(there)


_UNEVEN, _FEWEST_IN_VARIANCE = 0.3, 15  # heavy tails: effective sizes of the weights, and of w²
_HEAVY_TAIL_ERRORS = 3.0  # standard errors by which a mean under such weights may be too high
_SURPRISE, _LEAST_SHARE, _NEAREST_ROWS = 12.0, 0.03, 10  # for a lack of support
_SHOWN = 3
_SEE_BALANCE = "See fit.balance()."


class OverlapDoubt(NamedTuple):
    source: Hashable
    cause: str
    excess: float
    """How much too high the reweighted mean may be. It is infinite if that is unknown."""
    remedy: str = _SEE_BALANCE


class Spreads(NamedTuple):
    """Scores along the directions in which the target's spread differs from a source's."""

    on_source: Array
    on_target: Array
    ratios: Array


@dataclass(frozen=True, eq=False)
class Overlap:
    position: int
    source: HeldOutSource
    columns: ComparedColumns
    nuisance: NuisanceEstimates
    clusters: Clusters

    @cached_property
    def ratios(self) -> list[BalancedRatio]:
        """The balanced ratio of each split. The checks take the first."""
        tilts = is_tilted(self.nuisance.corrections[self.position])
        return [balanced(self.source, self.columns, k, tilts) for k in range(len(self.source.w))]

    @property
    def is_usable(self) -> bool:
        """Whether any weights give û the target's mean, and leave enough effective rows."""
        return all(ratio.failed != 0 and is_usable(ratio.sampling) for ratio in self.ratios)

    def doubts(self, values: Array, error: float) -> Iterator[OverlapDoubt]:
        """Yield the doubts about the weighted mean of `values`, of standard error `error`.

        A vector of values is for a bound, which only too high a mean can harm. A matrix has a
        column for each of several estimates, on the scale of their standard errors.
        """
        name, sampling = self.source.name, self.ratios[0].sampling
        part = self.nuisance.corrections[self.position]
        has_failed = any(ratio.failed is not None for ratio in self.ratios)
        if has_failed or has_poor_overlap(self.nuisance.fits[self.position], part):
            yield OverlapDoubt(
                name, f"overlaps the target poorly, most of all in {self.most_shifted}", np.inf
            )
            return
        if self._is_heavy_tailed:
            cause = (
                "has weights too heavy-tailed for a standard error "
                f"({sampling.effective_count:.0f} effective {sampling.noun} of {sampling.count}), "
                f"most of all from a shift in {self.most_shifted}"
            )
            yield OverlapDoubt(name, cause, _HEAVY_TAIL_ERRORS * error)
        yield from self._beyond_support
        remedy = _SEE_BALANCE
        if not is_tilted(part):
            remedy += ' Your `ratio` is used as given, and ratio="auto" would balance more.'
        for imbalance in self._imbalances:
            bias, noise = imbalance.bias(values.reshape(len(values), -1), sampling)
            excess = bias + noise
            if values.ndim > 1:  # the largest that exceeds chance, or else the root mean square
                beyond = np.abs(bias) + (1 - np.sqrt(2 * np.log(len(bias)))) * noise
                excess = np.append(beyond, np.sqrt(np.mean(bias**2 + noise**2)))
            cause = f"is still imbalanced after reweighting, in {imbalance.score}"
            yield OverlapDoubt(name, cause, float(excess.max()), remedy)

    def doubts_about_gamma(self, own_model: Array) -> Iterator[OverlapDoubt]:
        """Yield a doubt if the source's residuals may understate the models' errors on the target.

        Γ̂ has the fit's own ratio, which matches only the means. `own_model` is the source's model
        on the target. With few rows, a signal that it missed can lie along any direction.
        """
        source, columns, target = self.source, self.columns, self.columns.target.sampling
        own = target.centred((own_model - self.nuisance.h)[columns.sample.positions])
        here = self._given.centred(source.u[0] + source.disagreement[0])
        sides = (
            Side(np.c_[source.deviations[0], here], self._given),
            Side(np.c_[columns.deviations, own], target),
        )
        ratios = spread_ratios(*sides, len(self.nuisance.fits)).clip(1)
        if is_wide(self.nuisance.fits[self.position]):
            ratios = np.append(ratios, self.spreads.ratios)
        if (ratio := max(ratios, key=lambda each: abs(np.log(each)))) != 1:
            cause = (
                "overlaps the target poorly: along some direction, the target varies "
                f"{figure(ratio, 2)} times as much"
            )
            yield OverlapDoubt(source.name, cause, np.inf)

    @cached_property
    def spreads(self) -> Spreads:
        """They are compared under the fit's own ratio."""
        (scaling, target), codes = self.columns.spaced, self.clusters.by_row
        source = Side(scaling.standardised(self.source.x.rows)[:, 1:], self._given)
        clusters = codes[self.position], codes[-1][self.columns.sample.positions]
        directions, ratios = differing_directions(source, target, clusters, len(self.nuisance.fits))
        return Spreads(source.z @ directions, target.z @ directions, ratios)

    @cached_property
    def most_shifted(self) -> str:
        """The column, product or offset that differs most from the target's, unweighted."""
        x, names, offset = self.source.x, self.columns.names, self.nuisance.offset
        t = np.abs(Terms(self._z, x.sampling).t_statistics(self.columns.target))[:-2, :-2]
        t[1:] -= np.triu(t, 1)[1:] / 3  # there are many more products, so more are large by chance
        if x.offset is not None and offset is not None:
            here = Terms(np.c_[np.ones(len(x)), x.offset], x.sampling)
            there = Terms(np.c_[np.ones(len(offset)), offset], self.nuisance.target)
            if abs(here.t_statistics(there)[0, 1]) > t.max():
                return "the offset"
        j, k = divmod(int(np.argmax(t)), len(t))
        return names[k or -2] if j in (0, k) else f"the product of {names[j]} and {names[k]}"

    @property
    def _z(self) -> Array:
        return self.columns.on(self.source, 0)

    @cached_property
    def _given(self) -> Sampling:
        return self.source.x.sampling.reweighted(self.source.w[0])

    @property
    def _is_heavy_tailed(self) -> bool:
        """Whether the weights are uneven, and so few make up Σw² that a variance is a guess."""
        sampling = self.ratios[0].sampling
        squares = sampling.sums(np.asarray(sampling.shares)) ** 2
        is_uneven = sampling.effective_count < _UNEVEN * self.source.x.sampling.effective_count
        return is_uneven and squares.sum() ** 2 / (squares @ squares) < _FEWEST_IN_VARIANCE

    @cached_property
    def _imbalances(self) -> list[Imbalance]:
        """Test each column, û, the `spreads`, and the score by which the ratio was tilted."""
        z, ratio, columns = self._z, self.ratios[0], self.columns
        n_tests = (self.source.x.rows.width + 3) * len(self.nuisance.fits)
        found = columns.binned.imbalances(z[:, 1:-1], ratio.sampling, columns.names[1:], n_tests)
        here, there, _ = self.spreads
        names = ["the spread of many columns together"] * here.shape[1]
        if ratio.terms is not None and ratio.coefficients is not None and len(ratio.coefficients):
            here = np.c_[here, ratio.terms.at(z) @ ratio.coefficients]
            there = np.c_[there, ratio.terms.at(columns.target.z) @ ratio.coefficients]
            most = columns.names[ratio.terms.second[np.abs(ratio.coefficients).argmax()]]
            names.append(f"the terms of its density ratio, and most in {most}")
        if names:
            found += Binned.of(there, columns.target.sampling).imbalances(
                here, ratio.sampling, names, n_tests
            )
        return found

    @cached_property
    def _beyond_support(self) -> list[OverlapDoubt]:
        """Find the columns in which more of the target lies beyond the source than chance allows.

        If the two had one distribution, the k largest of n + N values would all be the target's
        with a probability of about (N / (n + N))^k. A shift that the fit's own ratio w has seen
        is no surprise, so n is divided by the mean of w on the nearest rows.
        """
        target, sampling, found = self.columns.target, self.source.x.sampling, []
        w, size = (
            self.source.w[0] / sampling.mean(self.source.w[0]),
            target.sampling.effective_count,
        )
        z = self._z[:, 1:-1]
        for sign in (1, -1):
            here = sign * z
            shares = target.sampling.shares @ (sign * target.z[:, 1:-1] > here.max(axis=0) + 1e-9)
            for j in np.flatnonzero(shares > _LEAST_SHARE).tolist():
                is_near = here[:, j] >= np.sort(here[:, j])[-_NEAREST_ROWS:][0]
                n = sampling.effective_count / max(w[is_near].mean(), 1)
                if shares[j] * size * np.log1p(n / size) > _SURPRISE:
                    share, column = percent(shares[j]), self.columns.names[1 + j]
                    cause = f"has no rows where {share} of the target lies, in {column}"
                    found.append(OverlapDoubt(self.source.name, cause, np.inf))
        return found


def in_words(found: Iterable[OverlapDoubt]) -> str:
    """Describe the gravest doubt about each of the first few sources."""
    gravest: dict[Hashable, OverlapDoubt] = {}
    for doubt in sorted(found, key=lambda doubt: -doubt.excess):
        gravest.setdefault(doubt.source, doubt)
    shown = list(gravest.values())[:_SHOWN]
    sentences = [f"Source {doubt.source!r} {doubt.cause}." for doubt in shown]
    if others := list(gravest)[_SHOWN:]:
        sentences.append(f"There are such doubts about {listing(others)} too.")
    return " ".join([*sentences, max((doubt.remedy for doubt in shown), key=len)])
