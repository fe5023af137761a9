"""What the default search tries: a few kinds of source models, and then a path of radii."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from drol_stats._crossfit.settings import Settings, each_of
from drol_stats._data.origin import shown
from drol_stats._folds.assignment import are_labels
from drol_stats._inputs.sources import Source
from drol_stats._learners.plugins import name_of
from drol_stats._selection.candidates import Candidate
from drol_stats._selection.pooled_baselines import has_ample_rows
from drol_stats._types import Borrow

RADII = (0, 0.1, 0.2, 0.4, None)
"""None stands for the whole simplex."""
_MANY_SOURCES = 30  # beyond which a mixed model learns when the sources need no pooling
_POOLING_NAMES: dict[Borrow, str] = {False: "", "shared": "shared", True: "borrow"}
_LEARNER_WORDS = {
    "ols": "least squares",
    "glm": "maximum likelihood",
    "lasso": "the Lasso",
    "lasso_cv": "the cross-validated Lasso",
    "lasso_post": "the post-Lasso",
    "ridge": "ridge regression",
    "elastic_net": "the elastic net",
}
_POOLING_WORDS: dict[Borrow, str] = {
    False: "fitted to each source alone",
    "shared": "partially pooled by a mixed model",
    True: "with common slopes and a deviation for each source",
    "complete": "with common slopes",
}


def source_model_candidates(
    common: Settings, fixed: Mapping[str, Any], sources: Sequence[Source], must_pool: bool
) -> list[Candidate]:
    """Return the source models to try. An option that the user has `fixed` holds for all."""
    names = tuple(source.name for source in sources)
    pairs = _learners_and_pooling(common, sources)
    if "learner" in fixed:
        can_pool_partially = all(learner.can_pool_partially for learner in common.learners(names))
        pairs = [(None, borrow) for borrow in _POOLING_NAMES if can_pool_partially or not borrow]
    if must_pool:
        pairs = [(learner, borrow) for learner, borrow in pairs if borrow] or pairs
    found: dict[str, Candidate] = {}
    for learner, borrow in pairs:
        tried = {"learner": learner, "borrow": borrow}
        chosen = {option: value for option, value in tried.items() if option not in fixed}
        words = [chosen.get("learner"), _POOLING_NAMES[chosen.get("borrow", False)]]
        name = ", ".join(filter(None, words)) or "the call's models"
        settings = replace(common, **chosen, correction="none", loss="reward", prior=None)
        found.setdefault(name, Candidate(name, settings, chosen, by_source=True))
    return list(found.values())


def models_of(candidate: Candidate) -> Candidate:
    """Return the candidate that stands for the source models of one of the user's."""
    settings = replace(
        candidate.settings, correction="none", loss="reward", prior=None, demean=True
    )
    return Candidate(f"{candidate.name} (its source models)", settings, {}, by_source=True)


def _learners_and_pooling(common: Settings, sources: Sequence[Source]) -> list[tuple[Any, Borrow]]:
    """For each pooled baseline, some pair reduces to that model when the sources agree."""
    is_ample = has_ample_rows(sources)
    lassos: list[tuple[Any, Borrow]] = [("lasso_cv", "shared"), ("lasso_post", True)]
    if is_ample:
        lassos = [("lasso", True)]
    if not common.family_of(tuple(source.name for source in sources)).is_linear:
        return [("glm", "shared"), *lassos] if is_ample else [*lassos, ("ridge", "shared")]
    separate: list[tuple[Any, Borrow]] = [("ridge", False)] if len(sources) <= _MANY_SOURCES else []
    return [*separate, ("ridge", "shared"), *lassos]


def with_scaled_lassos(models: Sequence[Candidate]) -> list[Candidate]:
    """Put the scaled Lasso before each refitted one, so that it is among the pooled baselines."""
    return [
        replace(each, settings=replace(each.settings, learner="lasso"))
        for each in models
        if each.options.get("learner") == "lasso_post"
    ] + list(models)


def needs_partial_pooling(sources: Sequence[Source], cv: int, folds: Any) -> bool:
    """Whether some source would have too few clusters for models of its own, in some fold."""
    counts = [source.x.sampling.count for source in sources]
    return not are_labels(folds) and min(count + count // -cv for count in counts) < folds


def path_candidates(
    models: Candidate, common: Settings, fixed: Mapping[str, Any]
) -> list[Candidate]:
    """Return a candidate with these source models for each radius, unless the `prior` is fixed."""
    chosen = dict(models.options)
    if "correction" not in fixed:
        chosen["correction"] = "none"
    settings = replace(common, **chosen)
    if "prior" in fixed:
        return [Candidate("DRoL", settings, chosen)]
    names = ["simplex" if radius is None else f"radius {radius}" for radius in RADII]
    return [
        Candidate(name, settings, chosen, radius) for name, radius in zip(names, RADII, strict=True)
    ]


def in_words(settings: Settings, sources: Sequence[Source]) -> str:
    """Describe the source models, and give the options that ask for them."""
    names = dict.fromkeys(map(name_of, each_of(settings.learner)))
    is_named = all(isinstance(spec, str) for spec in each_of(settings.learner))
    family = settings.family_of(tuple(source.name for source in sources))
    known = _LEARNER_WORDS if is_named else {}
    known = known if family.is_linear else known | {"ols": _LEARNER_WORDS["glm"]}
    learners = " or ".join(known.get(name, name) for name in names)
    models = "" if family.is_linear else f"{family.models} models by "
    options = f'learner="{next(iter(names))}", ' if is_named and len(names) == 1 else ""
    borrow = shown(settings.borrow)
    return f"{models}{learners}, {_POOLING_WORDS[settings.borrow]} ({options}borrow={borrow})"
