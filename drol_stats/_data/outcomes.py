"""Code a binary outcome's labels as 0 and 1, wherever labels or a classifier are read.

As in R's `glm`, the second level of a factor is the event.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._data import arrays, options, tables
from drol_stats._data.tables import factorized, plain_label, positions, sorted_labels
from drol_stats._families import FAMILIES, Family
from drol_stats._messages import DrolTypeError, DrolValueError, listing, warn
from drol_stats._types import Array


@dataclass(frozen=True)
class TwoLevels:
    absent: Any
    event: Any
    doubt: str = field(default="", compare=False)
    """This message says why the user may have meant the other level as the event.

    It is empty if nothing suggests so.
    """

    @property
    def labels(self) -> tuple[Any, Any]:
        return self.absent, self.event

    def codes(self, labels: Sequence[Any], where: str) -> Array:
        """Code each label as 0 or 1. Labels that are 0 and 1 but not the levels stay as given."""
        labels = list(map(plain_label, _as_column(list(labels))))
        for levels in (self.labels, (0, 1)):
            if np.all((found := positions(labels, levels)) >= 0):
                return found.astype(float)
        raise DrolValueError(
            f"{where} has the labels {listing(labels)}, but the fit's outcome has {self.absent!r} "
            f"and {self.event!r}."
        )

    def coded(self, values: Any, where: str = "The outcome") -> Array:
        """Code each value as 0 or 1, and a missing value as NaN."""
        codes, found = factorized(_as_column(values))
        return np.append(self.codes(found, where), np.nan)[codes]


ZERO_AND_ONE = TwoLevels(0, 1)


def two_levels(vectors: Sequence[Any]) -> TwoLevels | None:
    """Return the two levels of a binary outcome that is given as text or categories.

    The result is None unless every vector is of such a type and they have two levels in all.
    """
    if not all(map(_holds_labels, vectors)):
        return None
    columns = list(map(_as_column, vectors))
    levels = sorted_labels(label for column in columns for label in factorized(column)[1])
    declared, is_ordered = _declared_levels(columns[0])
    if len(levels) == 1 and len(declared) == 2 and levels[0] in declared:
        levels = sorted_labels(declared)
    if len(levels) != 2:
        return None
    ordered, *others = (_in_declared_order(levels, column) for column in columns)
    if any(other != ordered for other in others):
        return TwoLevels(*ordered, _doubt_of_order(ordered[1]))
    is_chosen = is_ordered or ordered != tuple(levels)
    return TwoLevels(*ordered, "" if is_chosen else _doubt_of_case(*ordered))


def levels_for(y: Any, family: Family) -> TwoLevels | None:
    """Return the levels of one vector. Outside the binomial family, numbers stay numbers."""
    levels = two_levels([y])
    are_numbers = levels is not None and all(isinstance(label, Real) for label in levels.labels)
    return None if are_numbers and not family.has_event else levels


def warn_unless_probabilities(y: Array, where: str) -> None:
    """Warn of outcomes that a model of 0 and 1 cannot be scored on."""
    if len(others := y[(y < 0) | (y > 1)]):
        warn(
            "event",
            f"The model was fitted to an outcome of 0 and 1, but {where} has {others[0]:g}. Code "
            "it as the fit's outcome was.",
        )


def as_coded_outcome(
    y: Any, where: str, levels: TwoLevels | None, count: int | None = None, allow_nan: bool = False
) -> Array:
    """Return a numeric copy of the outcome.

    If `levels` is given, it codes the labels as 0 and 1.
    """
    needs_coding = levels != ZERO_AND_ONE or _holds_labels(y)
    if levels is not None and needs_coding and np.ndim(y) and np.shape(y)[1:] in ((), (1,)):
        y = levels.coded(y, where)
    return arrays.as_outcome(y, where, count, allow_nan)


def as_family(name: Any) -> Family | None:
    return None if name is None else FAMILIES[options.choice(name, "family", tuple(FAMILIES))]


def require_admitted(
    family: Family, y: Array, levels: TwoLevels | None, model: str, whose: str
) -> None:
    """Refuse an outcome whose values the family does not admit.

    In the error, `model` names what is to be fitted, and `whose` names the owner of the rows.
    """
    if levels is not None and not family.has_event:
        raise DrolTypeError(
            f"The outcome holds the labels {listing(levels.labels)}, and for {model} the outcome "
            "must be numeric. Use family='binomial', or code it as 0 and 1."
        )
    if len(others := y[~family.admits(y)]):
        raise DrolTypeError(
            f"For {model} the outcome must be {family.outcomes}, but {whose} has {others[0]:g}. "
            "For any numbers, `family` must be 'gaussian' and `learner` must be a regressor."
        )


def _as_column(values: Any) -> pd.Series:
    if tables.is_table(values):
        values = tables.as_frame(values, "y").iloc[:, 0]
    elif isinstance(values, np.ndarray):
        values = values.ravel()
    return tables.with_clean_labels(tables.as_series(values))


def _in_declared_order(levels: Sequence[Any], column: pd.Series) -> tuple[Any, Any]:
    first, second = positions(levels, _declared_levels(column)[0])
    return (levels[1], levels[0]) if first > second >= 0 else (levels[0], levels[1])


def _declared_levels(column: pd.Series) -> tuple[list[Any], bool]:
    """Return a factor's levels in the user's order, and whether the factor is ordered.

    A column of text has no declared levels.
    """
    dtype = column.dtype
    if not isinstance(dtype, pd.CategoricalDtype):
        return [], False
    return factorized(dtype.categories)[1], dtype.ordered


def _doubt_of_order(event: Any) -> str:
    return (
        f"The event is {event!r}, as in the first source, but another source has the outcome's "
        "levels in the opposite order. Give all the sources the same levels."
    )


def _doubt_of_case(absent: Any, event: Any) -> str:
    are_text = isinstance(absent, str) and isinstance(event, str)
    if not are_text or absent.casefold() < event.casefold():
        return ""
    return (
        f"The event is {event!r}, because capitals sort first here. R usually ignores case, and "
        f"would take {absent!r}. To choose, make the outcome an ordered `pd.Categorical` whose "
        "second level is the event."
    )


def _holds_labels(vector: Any) -> bool:
    """Whether this is a vector, or a table of one column, of text or categories."""
    if isinstance(vector, list | tuple):  # a list that mixes numbers and text holds no labels
        return pd.api.types.infer_dtype(vector) in ("string", "bytes")
    shape = getattr(vector, "shape", ())
    is_vector = tables.is_foreign_vector(vector) or (bool(shape) and shape[1:] in ((), (1,)))
    if not is_vector or getattr(getattr(vector, "dtype", None), "kind", "O") not in "OUST":
        return False
    return tables.kind_of(_as_column(vector)) in ("text", "category")
