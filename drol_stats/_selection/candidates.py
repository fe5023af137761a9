"""The candidates that are compared, and the pooled models that they are compared with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from drol_stats._api.updating import SETTINGS
from drol_stats._crossfit.settings import Settings, each_of
from drol_stats._errors import DrolTypeError, DrolValueError, listing
from drol_stats._inputs import options
from drol_stats._inputs.sources import Source
from drol_stats._learners.outcome import is_classifier
from drol_stats._learners.plugins import name_of
from drol_stats._priors.sets import Ball, Box
from drol_stats._types import Names

_UPDATABLE = ("loss", "prior", "correction")
_SHARED = ("seed", "n_jobs", "progress")

# Each option's default values, with the words that they add to a candidate's name.
_GRID: dict[str, dict[Any, str]] = {
    "learner": {"lasso": "lasso", "ridge": "ridge"},
    "borrow": {False: "", True: "borrow"},
    "correction": {"none": "plug-in", "onestep": "one-step", "calibrated": "calibrated"},
    "prior": {radius: f"radius {radius}" for radius in (0, 0.1, 0.2, 0.4)} | {None: "simplex"},
}


@dataclass(frozen=True, eq=False)
class Candidate:
    """`options` are those that set it apart. A `radius` is about the sources' shares of rows."""

    name: str
    settings: Settings
    options: Mapping[str, Any]
    radius: float | None = None
    pooled: bool = False

    def on(self, sources: Sequence[Source]) -> Settings:
        """The settings for these sources."""
        if self.radius is None:
            return self.settings
        total = sum(len(source.y) for source in sources)
        shares = {source.name: len(source.y) / total for source in sources}
        if self.settings.loss != "regret":
            return replace(self.settings, prior=Ball(shares, self.radius))
        lower = {name: max(share - self.radius, 0.0) for name, share in shares.items()}
        upper = {name: min(share + self.radius, 1.0) for name, share in shares.items()}
        return replace(self.settings, prior=Box(lower, upper))


def default_candidates(common: Settings, fixed: Mapping[str, Any]) -> list[Candidate]:
    """Every combination of the grid's options that the user has not `fixed`."""
    free = [option for option in _GRID if option not in fixed]
    if any(map(is_classifier, each_of(common.learner))) and "borrow" in free:
        free.remove("borrow")
    found = []
    for values in product(*(_GRID[option] for option in free)):
        chosen = dict(zip(free, values, strict=True))
        name = ", ".join(filter(None, (_GRID[option][chosen[option]] for option in free)))
        radius = chosen.pop("prior", None)
        if radius == 0 and chosen.get("correction") == "onestep":
            continue  # the weights are fixed, so it is the plug-in
        found.append(Candidate(name or "DRoL", replace(common, **chosen), chosen, radius))
    return found


def given_candidates(given: Any, common: Settings, fixed: Mapping[str, Any]) -> list[Candidate]:
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and isinstance(chosen, Mapping) for name, chosen in given.items()
    ):
        raise DrolTypeError(
            "`candidates` must map names to dicts of options, as {'dense': {'learner': 'ridge'}}."
        )
    if not given:
        raise DrolValueError("`candidates` is empty. Leave it out to try the default ones.")
    allowed = [option for option in SETTINGS if option not in _SHARED]
    found = []
    for name, chosen in given.items():
        for option in chosen:
            if option not in allowed:
                raise DrolTypeError(
                    f"Candidate {name!r} sets {option!r}, but candidates can differ only in "
                    f"{listing(allowed, len(allowed))}.{options.suggestion(option, allowed)}"
                )
            if option in fixed:
                raise DrolValueError(
                    f"Candidate {name!r} sets `{option}`, which the call fixes for all candidates. "
                    "Give it in one place."
                )
        try:
            options.whole_number(chosen.get("folds", 1), "folds")
            found.append(Candidate(name, replace(common, **chosen), dict(chosen)))
        except (DrolTypeError, DrolValueError) as error:
            raise type(error)(f"Candidate {name!r}: {error}") from None
    return found


def pooled_rivals(
    candidates: Sequence[Candidate], common: Settings, names: Names
) -> list[Candidate]:
    """One for each learner that some candidate uses, with that candidate's unpenalised terms."""
    rivals: list[Candidate] = []
    for candidate in candidates:
        for learner in candidate.settings.learners(names):
            settings = replace(common, learner=learner, unpenalized=candidate.settings.unpenalized)
            if any(_same_fit(settings, rival.settings) for rival in rivals):
                continue
            name = stem = f"pooled {name_of(learner)}"
            taken = {other.name for other in (*candidates, *rivals)}
            for count in range(2, len(taken) + 2):
                name = f"{stem} ({count})" if name in taken else name
            rivals.append(Candidate(name, settings, {}, pooled=True))
    return rivals


def families(candidates: Sequence[Candidate]) -> list[list[Candidate]]:
    """Groups that differ only in what `update` can change, and so share their models."""
    groups: list[list[Candidate]] = []
    for candidate in candidates:
        for group in groups:
            if _same_fit(candidate.settings, group[0].settings):
                group.append(candidate)
                break
        else:
            groups.append([candidate])
    return groups


def _same_fit(one: Settings, other: Settings) -> bool:
    kept = (option for option in SETTINGS if option not in _UPDATABLE)
    return all(options.same(getattr(one, option), getattr(other, option)) for option in kept)
