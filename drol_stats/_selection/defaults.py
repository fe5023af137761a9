"""The candidates that are tried unless the user names others."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from drol_stats._crossfit.settings import Settings, each_of
from drol_stats._inputs.sources import Source
from drol_stats._learners.outcome import is_classifier
from drol_stats._selection.candidates import Candidate
from drol_stats._selection.rivals import has_ample_rows
from drol_stats._types import Borrow

_RADII = (0, 0.1, 0.2, 0.4, None)
_WORDS: dict[str, dict[Any, str]] = {
    "borrow": {False: "", True: "borrow", "shared": "shared"},
    "correction": {"none": "plug-in", "onestep": "one-step", "calibrated": "calibrated"},
    "prior": {radius: "simplex" if radius is None else f"radius {radius}" for radius in _RADII},
}
_EVERY = ("none", "onestep", "calibrated")
_PLUG_IN = ("none",)  # it needs no fold models, and so a sixth of the time


class _Family(NamedTuple):
    learner: str
    borrow: Borrow
    corrections: tuple[str, ...] = _PLUG_IN


def _families(sources: Sequence[Source]) -> list[_Family]:
    """For each rival, one of them is that pooled model if the sources agree."""
    linear = [
        _Family("lasso", False, _EVERY),
        _Family("lasso", True, _EVERY),
        _Family("ridge", False, _EVERY),
        _Family("ridge", True, _EVERY),
        _Family("ridge", "shared"),
    ]
    logistic = [_Family("logistic_l1", borrow, _EVERY) for borrow in (False, True)]
    if has_ample_rows(sources):
        logistic += [_Family("logistic", "shared")]
    else:
        linear += [_Family("lasso_cv", "shared"), _Family("lasso_post", True)]
        logistic += [_Family("logistic_cv", "shared"), _Family("logistic_post", True)]
    if sources[0].levels is not None:
        return logistic
    is_binary = all(s.x.offset is None and np.isin(s.y, (0, 1)).all() for s in sources)
    return linear + logistic if is_binary else linear


def _are_too_small_to_correct(sources: Sequence[Source]) -> bool:
    """A source's n units correct L entries of Γ̂, which adds noise of order √(L / n) to it."""
    typical_units = np.median([source.x.units.effective_count for source in sources])
    return bool(typical_units < len(sources))


def default_candidates(
    common: Settings, fixed: Mapping[str, Any], sources: Sequence[Source]
) -> list[Candidate]:
    """Each family at each radius. An option that the user has `fixed` holds for all."""
    cannot_borrow = any(map(is_classifier, each_of(common.learner)))
    found: dict[str, Candidate] = {}
    for family in _families(sources):
        if family.borrow and cannot_borrow:
            continue
        if "correction" in fixed:
            corrections: tuple[str, ...] = (common.correction,)
        elif _are_too_small_to_correct(sources):
            corrections = _PLUG_IN
        else:
            corrections = family.corrections
        for correction, radius in product(corrections, _RADII):
            if radius == 0 and correction == "onestep" and "correction" not in fixed:
                continue  # the weights are fixed, so it is the plug-in
            values = (family.learner, family.borrow, correction, radius)
            tried = dict(zip(("learner", "borrow", "correction", "prior"), values, strict=True))
            candidate = _candidate({k: v for k, v in tried.items() if k not in fixed}, common)
            found.setdefault(candidate.name, candidate)
    return list(found.values())


def _candidate(tried: Mapping[str, Any], common: Settings) -> Candidate:
    """Its "prior" is a radius."""
    words = [
        _WORDS[option][value] if option in _WORDS else value for option, value in tried.items()
    ]
    name = ", ".join(filter(None, words)) or "DRoL"
    chosen = {option: value for option, value in tried.items() if option != "prior"}
    return Candidate(name, replace(common, **chosen), chosen, tried.get("prior"))
