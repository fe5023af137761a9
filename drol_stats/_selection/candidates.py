"""The candidates: read the user's own, and group those that can share their fits."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from drol_stats._crossfit.settings import OPTIONS, Settings
from drol_stats._errors import DrolTypeError, DrolValueError, listing
from drol_stats._families import Family
from drol_stats._inputs import options
from drol_stats._inputs.sources import Source, source_shares
from drol_stats._priors.sets import Ball, Box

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
                    f"{listing(allowed, len(allowed))}.{options.suggestion(option, allowed)}"
                )
            if option in fixed:
                raise DrolValueError(
                    f"Candidate {name!r} sets `{option}`, which the call fixes for all candidates. "
                    "Give it in one place."
                )
        try:
            options.whole_number(chosen.get("folds", 1), "folds")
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
