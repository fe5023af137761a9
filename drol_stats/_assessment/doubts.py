"""Reasons to doubt that a source's reweighted rows stand for the target's, with their causes."""

from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from drol_stats._assessment.checked_ratio import is_heavy_tailed
from drol_stats._assessment.reweighted import Reweighted
from drol_stats._crossfit.overlap import has_poor_overlap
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
    """Yield the doubts about source s's weighted mean of `values`, of standard error `error`."""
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
        bias = imbalance.bias(values, sampling)
        cause = f"is still imbalanced after reweighting, in {imbalance.column}"
        yield WeightDoubt(source.name, cause, bias.estimate + bias.standard_error, remedy)


def in_words(found: Iterable[WeightDoubt]) -> str:
    """Describe the gravest doubt about each of the first few sources."""
    gravest: dict[Hashable, WeightDoubt] = {}
    for doubt in sorted(found, key=lambda doubt: -doubt.excess):
        gravest.setdefault(doubt.source, doubt)
    shown = list(gravest.values())[:_SHOWN]
    sentences = [f"Source {doubt.source!r} {doubt.cause}." for doubt in shown]
    if more := len(gravest) - len(shown):
        sentences.append(f"There are such doubts about {more} more.")
    return " ".join([*sentences, max((doubt.remedy for doubt in shown), key=len)])
