"""What a search compares: the default candidates or the user's own, and the pooled baselines."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from drol_stats._data.options import are_labels, suggestion, whole_number
from drol_stats._data.outcomes import as_family
from drol_stats._data.reading import shown
from drol_stats._data.sources import Source, source_shares
from drol_stats._estimator.settings import NUISANCE_OPTIONS, OPTIONS, Settings, each_of
from drol_stats._families import Family
from drol_stats._messages import DrolTypeError, DrolValueError, listing, name_of
from drol_stats._models.learners import OutcomeLearner
from drol_stats._models.unpenalised import unpenalised_name
from drol_stats._types import Borrow
from drol_stats._weights.sets import Ball, Box

# The candidates: read the user's own, and group those that can share their fits.

_SHARED = ("seed", "n_jobs", "progress")


@dataclass(frozen=True, eq=False)
class Candidate:
    """One set of options that cross-validation tries.

    `options` are those that set it apart from the call. A `radius` is that of an uncertainty set
    centred on the sources' shares of the rows.
    """

    name: str
    settings: Settings
    options: Mapping[str, Any]
    radius: float | None = None
    pooled: bool = False
    by_source: bool = False
    """Whether it stands for its source models alone, before any weights are chosen."""

    def on(self, sources: Sequence[Source]) -> Settings:
        """Return the settings for these sources, with any `radius` made into an uncertainty set."""
        if self.radius is None:
            return self.settings
        shares = dict(zip((s.name for s in sources), source_shares(sources).tolist(), strict=True))
        if self.settings.loss != "regret":
            return replace(self.settings, prior=Ball(shares, self.radius))
        lower = {name: max(share - self.radius, 0.0) for name, share in shares.items()}
        upper = {name: min(share + self.radius, 1.0) for name, share in shares.items()}
        return replace(self.settings, prior=Box(lower, upper))


def given_candidates(
    given: Any, common: Settings, fixed: Mapping[str, Any], family: Family | None
) -> list[Candidate]:
    """The call has settled `demean` for all. The data suggest `family` to built-in learners."""
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and isinstance(chosen, Mapping) for name, chosen in given.items()
    ):
        raise DrolTypeError(
            "`candidates` must map names to dicts of options, as {'dense': {'learner': 'ridge'}}."
        )
    if not given:
        raise DrolValueError("`candidates` is empty. Leave it out to try the default ones.")
    allowed = [option for option in OPTIONS if option not in _SHARED]
    found = []
    for name, chosen in given.items():
        for option in chosen:
            if option not in allowed:
                raise DrolTypeError(
                    f"Candidate {name!r} sets {option!r}, but candidates can differ only in "
                    f"{listing(allowed, len(allowed))}.{suggestion(option, allowed)}"
                )
            if option in fixed:
                raise DrolValueError(
                    f"Candidate {name!r} sets `{option}`, which the call fixes for all candidates. "
                    "Give it in one place."
                )
        try:
            whole_number(chosen.get("folds", 1), "folds")
            own = common.changed(**{"demean": common.demean, **chosen}).with_defaults(family, True)
            found.append(Candidate(name, own, dict(chosen)))
        except (DrolTypeError, DrolValueError) as error:
            raise type(error)(f"Candidate {name!r}: {error}") from None
    return found


def sharing(candidates: Sequence[Candidate], names: Collection[str]) -> list[list[Candidate]]:
    """Group the candidates that agree in all these options."""
    groups: list[list[Candidate]] = []
    for candidate in candidates:
        for group in groups:
            if candidate.settings.agrees_with(group[0].settings, names):
                group.append(candidate)
                break
        else:
            groups.append([candidate])
    return groups


# The pooled models that the candidates are compared with.
#
# Calibration undoes a learner's shrinkage, so a candidate can beat an over-shrunk pooled model even
# on identical sources. That gain is not robustness. So the baselines are the best pooled models
# that a user of the same kind of learner could fit.

_AMPLE_ROWS_PER_COLUMN = 200  # an unpenalised fit's error is then within 0.5% of the least
_FEW_COLUMNS = 10  # shrinking so few gains least squares under a standard error


def _has_ample_rows(sources: Sequence[Source]) -> bool:
    """Whether the pooled rows are so many that no penalty is worth tuning."""
    clusters = sum(source.x.sampling.without_exposure.effective_count for source in sources)
    return clusters >= _AMPLE_ROWS_PER_COLUMN * sources[0].x.rows.width


def pooled_baselines(
    candidates: Sequence[Candidate], common: Settings, sources: Sequence[Source]
) -> list[Candidate]:
    """Return a pooled baseline for each learner that a candidate uses, and for its `_peers`.

    Each has the family and the unpenalised terms of that candidate.
    """
    baselines: list[Candidate] = []
    for candidate in (
        group[0] for group in sharing(candidates, ("family", "learner", "unpenalized"))
    ):
        theirs = candidate.settings
        for own in each_of(theirs.learner):
            for learner in (
                own,
                *_peers(OutcomeLearner.of(own, as_family(theirs.family)), sources),
            ):
                settings = replace(
                    common,
                    learner=learner,
                    family=theirs.family,
                    unpenalized=theirs.unpenalized,
                    borrow="complete",
                    correction="none",
                    refit=True,
                )
                if not any(
                    settings.agrees_with(baseline.settings, NUISANCE_OPTIONS)
                    for baseline in baselines
                ):
                    name = _free_name(f"pooled {name_of(learner)}", [*candidates, *baselines])
                    baselines.append(Candidate(name, settings, {}, radius=0, pooled=True))
    return baselines


def _peers(learner: OutcomeLearner, sources: Sequence[Source]) -> tuple[str, ...]:
    """Name the learners of the same kind with the penalty tuned or removed.

    A user's own learner has none.
    """
    if not learner.is_built_in:
        return ()
    width, is_ample = sources[0].x.rows.width, _has_ample_rows(sources)
    fewest = min(source.x.sampling.without_exposure.effective_rows for source in sources)
    learner = learner.if_ample(fewest / 2, width)  # the folds leave over half
    lassos = (unpenalised_name(learner.family),) if is_ample else ("lasso_cv", "lasso_post")
    ridge = () if is_ample or width <= _FEW_COLUMNS else ("ridge",)
    if learner.spec == "auto":  # it may become either kind
        return *lassos, *ridge
    return lassos if learner.properties.selects else ridge


def _free_name(stem: str, others: Sequence[Candidate]) -> str:
    taken = {other.name for other in others}
    name, count = stem, 1
    while name in taken:
        count += 1
        name = f"{stem} ({count})"
    return name


# What the default search tries: a few kinds of source models, and then a path of radii.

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
    is_ample = _has_ample_rows(sources)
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
