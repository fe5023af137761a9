"""Factor levels that no source has, in the target or in rows to predict for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drol_stats._errors import DrolValueError, listing
from drol_stats._inputs.formula.columns import Locate
from drol_stats._inputs.formula.terms import Expression
from drol_stats._inputs.options import suggestion
from drol_stats._types import Array

REMEDY = (
    "Recode it, or pass unseen='missing' to leave such rows out or unseen='average' to give them "
    "the mean of the known levels."
)


@dataclass(frozen=True, eq=False)
class Unseen:
    """The new levels of one column or computed factor."""

    name: str
    levels: Sequence[Any]
    """This is empty if the levels have no label, as beyond the breaks of `cut`."""
    rows: Array
    """This marks the rows that have a new level."""
    parts: Sequence[Expression]
    """These are the variables that have no value in those rows."""
    known: Sequence[Any] = ()

    def __str__(self) -> str:
        if not self.levels:
            return f"{self.name!r} has a level that no source has"
        return f"{self.name!r} has level {listing(self.levels)}, which no source has"

    def refusal(self, locate: Locate, remedy: str = REMEDY) -> DrolValueError:
        close = suggestion(self.levels[0], self.known) if self.levels else ""
        return DrolValueError(f"{self} ({locate(int(np.argmax(self.rows)))}).{close} {remedy}")


def affected(found: Sequence[Unseen], count: int) -> Array:
    """Mark which of the `count` rows have any of these unseen levels."""
    return np.any([np.zeros(count, dtype=bool), *(unseen.rows for unseen in found)], axis=0)


def report(found: Sequence[Unseen], rule: str, argument: str, total: int) -> str:
    count = affected(found, len(found[0].rows)).sum()
    more = f"; and {len(found) - 3} more" if len(found) > 3 else ""
    done = (
        "count as missing and have no prediction"
        if rule == "missing"
        else "were given the mean of the known levels"
    )
    return (
        f"Unseen levels in {count} of the {total} rows of `{argument}`: "
        f"{'; '.join(map(str, found[:3]))}{more}. Such rows {done}."
    )
