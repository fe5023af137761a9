"""Reasons to doubt that a source's reweighted rows stand for the target's, with their causes."""

from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from drol_stats._assessment.checked_ratio import is_heavy_tailed
from drol_stats._assessment.imbalance import Bias
from drol_stats._assessment.reweighted import Reweighted
from drol_stats._crossfit.overlap import has_poor_overlap
from drol_stats._errors import listing
from drol_stats._numbers import percent
from drol_stats._types import Array

_HEAVY_TAIL_ERRORS = 3.0  # standard errors by which a mean under such weights may be too high
_SHOWN = 3
_SEE_BALANCE = "See fit.balance()."


class WeightDoubt(NamedTuple):
    source: Hashable
    cause: str
    excess: float
    """How much too high the reweighted mean may be. It is infinite if that is unknown."""
    remedy: str = _SEE_BALANCE


def doubts(reweighted: Reweighted, s: int, values: Array, error: float) -> Iterator[WeightDoubt]:
    """Yield the doubts about source s's weighted mean of `values`, of standard error `error`.

    A vector of values is for a bound, which only too high a mean can harm. A matrix has a column
    for each of several estimates, on the scale of their standard errors.
    """
    source, ratios = reweighted.sources[s], reweighted.ratios[s]
    sampling, nuisance = ratios[0].sampling, reweighted.nuisance
    is_complete = all(ratio.is_complete for ratio in ratios)
    if not is_complete or has_poor_overlap(nuisance.fits[s], nuisance.corrections[s]):
        cause = f"overlaps the target poorly, most of all in {reweighted.most_shifted(s)}"
        yield WeightDoubt(source.name, cause, np.inf)
        return
    if is_heavy_tailed(sampling, source.x.sampling):
        cause = (
            f"has weights too heavy-tailed for a standard error ({sampling.effective_count:.0f} "
            f"effective {sampling.noun} of {sampling.count}), most of all from a shift in "
            f"{reweighted.most_shifted(s)}"
        )
        yield WeightDoubt(source.name, cause, _HEAVY_TAIL_ERRORS * error)
    for part in reweighted.beyond_support(s):
        cause = f"has no rows where {percent(part.share)} of the target lies, in {part.column}"
        yield WeightDoubt(source.name, cause, part.plausible_bias(values, sampling))
    remedy = _SEE_BALANCE
    if not reweighted.is_tilted(s):
        remedy += ' Your `ratio` is used as given, and ratio="auto" would balance more.'
    for imbalance in reweighted.imbalances(s):
        bias = imbalance.bias(values.reshape(len(values), -1), sampling)
        excess = (
            bias.estimate.item() + bias.standard_error.item()
            if values.ndim == 1
            else _of_many(bias)
        )
        cause = f"is still imbalanced after reweighting, in {imbalance.column}"
        yield WeightDoubt(source.name, cause, excess, remedy)


def _of_many(bias: Bias) -> float:
    """Return the largest bias that exceeds chance, or the root mean square if that is larger."""
    by_chance = np.sqrt(2 * np.log(len(bias.estimate))) * bias.standard_error
    typical = np.sqrt(np.mean(bias.estimate**2 + bias.standard_error**2))
    return float(max(typical, np.max(np.abs(bias.estimate) - by_chance + bias.standard_error)))


def in_words(found: Iterable[WeightDoubt]) -> str:
    """Describe the gravest doubt about each of the first few sources."""
    gravest: dict[Hashable, WeightDoubt] = {}
    for doubt in sorted(found, key=lambda doubt: -doubt.excess):
        gravest.setdefault(doubt.source, doubt)
    shown = list(gravest.values())[:_SHOWN]
    sentences = [f"Source {doubt.source!r} {doubt.cause}." for doubt in shown]
    if others := list(gravest)[_SHOWN:]:
        sentences.append(f"There are such doubts about {listing(others)} too.")
    return " ".join([*sentences, max((doubt.remedy for doubt in shown), key=len)])
