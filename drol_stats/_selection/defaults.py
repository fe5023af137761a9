"""The candidates that are tried unless the user names others."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from drol_stats._crossfit.settings import Settings
from drol_stats._inputs.outcomes import as_family
from drol_stats._inputs.sources import Source, binary_levels
from drol_stats._learners.outcome import binomial_name
from drol_stats._selection.candidates import Candidate
from drol_stats._selection.pooled_baselines import has_ample_rows
from drol_stats._types import Borrow

_RADII = (0, 0.1, 0.2, 0.4, None)
_WORDS: dict[str, dict[Any, str]] = {
    "borrow": {False: "", True: "borrow", "shared": "shared"},
    "correction": {"none": "plug-in", "onestep": "one-step", "calibrated": "calibrated"},
    "prior": {radius: "simplex" if radius is None else f"radius {radius}" for radius in _RADII},
}
_EVERY = ("none", "onestep", "calibrated")
_PLUG_IN = ("none",)  # it needs no fold models, and so a sixth of the time


class _Group(NamedTuple):
    """Candidates that share their models."""

    learner: str
    borrow: Borrow
    corrections: tuple[str, ...] = _PLUG_IN


_TUNED_LASSOS = [_Group("lasso_cv", "shared"), _Group("lasso_post", True)]


def _groups(common: Settings, sources: Sequence[Source]) -> list[_Group]:
    """Return the default groups of candidates for this outcome and these sources.

    For each pooled baseline, some group reduces to that model when the sources agree.
    """
    family, is_ample = as_family(common.family), has_ample_rows(sources)
    if family is not None:
        return _of_linear_models(is_ample) if family.is_linear else _of_glms(is_ample, ridge=True)
    logistic = [
        group._replace(learner=binomial_name(group.learner))
        for group in _of_glms(is_ample, ridge=False)
    ]
    if sources[0].levels is not None:
        return logistic
    is_binary = binary_levels(sources) is not None and sources[0].x.offset is None
    return _of_linear_models(is_ample) + (logistic if is_binary else [])


def _of_linear_models(is_ample: bool) -> list[_Group]:
    groups = [
        _Group("lasso", False, _EVERY),
        _Group("lasso", True, _EVERY),
        _Group("ridge", False, _EVERY),
        _Group("ridge", True, _EVERY),
        _Group("ridge", "shared"),
    ]
    return groups if is_ample else groups + _TUNED_LASSOS


def _of_glms(is_ample: bool, ridge: bool) -> list[_Group]:
    """Return the default groups for generalised linear models.

    Ridge has no closed form here, and is slow, so it is tried only as a plug-in.
    """
    groups = [_Group("lasso", False, _EVERY), _Group("lasso", True, _EVERY)]
    if is_ample:
        return [*groups, _Group("glm", "shared")]
    return groups + _TUNED_LASSOS + ([_Group("ridge", "shared")] if ridge else [])


def _are_too_small_to_correct(sources: Sequence[Source]) -> bool:
    """Whether the median source has fewer effective clusters n than there are sources L.

    A source's n clusters correct L entries of Γ̂, which adds noise of order √(L / n) to it.
    """
    typical_clusters = np.median([source.x.sampling.effective_count for source in sources])
    return bool(typical_clusters < len(sources))


def default_candidates(
    common: Settings, fixed: Mapping[str, Any], sources: Sequence[Source]
) -> list[Candidate]:
    """Return a candidate for each group, correction and radius.

    An option that the user has `fixed` holds for all of them.
    """
    can_borrow = all(
        learner.can_borrow for learner in common.learners(tuple(s.name for s in sources))
    )
    found: dict[str, Candidate] = {}
    for group in _groups(common, sources):
        if group.borrow and not can_borrow:
            continue
        if "correction" in fixed:
            corrections: tuple[str, ...] = (common.correction,)
        elif _are_too_small_to_correct(sources):
            corrections = _PLUG_IN
        else:
            corrections = group.corrections
        for correction, radius in product(corrections, _RADII):
            if radius == 0 and correction == "onestep" and "correction" not in fixed:
                continue  # the weights are fixed, so it is the plug-in
            values = (group.learner, group.borrow, correction, radius)
            tried = dict(zip(("learner", "borrow", "correction", "prior"), values, strict=True))
            candidate = _candidate({k: v for k, v in tried.items() if k not in fixed}, common)
            found.setdefault(candidate.name, candidate)
    return list(found.values())


def _candidate(tried: Mapping[str, Any], common: Settings) -> Candidate:
    """Build and name the candidate with the options `tried`, whose "prior" entry is a radius."""
    words = [
        _WORDS[option][value] if option in _WORDS else value for option, value in tried.items()
    ]
    name = ", ".join(filter(None, words)) or "DRoL"
    chosen = {option: value for option, value in tried.items() if option != "prior"}
    return Candidate(name, replace(common, **chosen), chosen, tried.get("prior"))
