"""The columns that a formula reads, with the type and levels that the sources gave them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._errors import DrolTypeError, DrolValueError, listing
from drol_stats._inputs import tables
from drol_stats._inputs.arrays import LARGEST
from drol_stats._inputs.options import suggestion

Locate = Callable[[int], str]
"""Says where a row is, such as "source 'A', row 17"."""

_MOST_TEXT_LEVELS = 30  # beyond this, text with a new value in most rows is taken for an ID


@dataclass(frozen=True, eq=False)
class Variable:
    """A "number", "boolean" or "factor" column. A number that `C()` expands also has `levels`."""

    name: str
    kind: str
    levels: tuple[Any, ...] = ()

    def read(self, column: pd.Series, locate: Locate) -> Any:
        """The values of a column that has none missing, as formulaic should see them."""
        if self.kind != "factor" and tables.kind_of(column) not in ("number", "boolean"):
            column = _categories_as_values(column)
            if tables.kind_of(column) not in ("number", "boolean"):
                raise _not_numbers(self.name, column, locate, "it must hold numbers")
        if self.levels:
            codes, found = pd.factorize(column)
            found = [tables.plain_label(level) for level in found]
            position = {level: j for j, level in enumerate(self.levels)}
            if new := [level for level in found if level not in position]:
                raise DrolValueError(
                    f"Column {self.name!r} has level {listing(new)}, which no source has "
                    f"({locate(int(np.argmax(codes == found.index(new[0]))))})."
                    f"{suggestion(new[0], self.levels)} Recode it or drop those rows."
                )
            if self.kind == "factor":
                recoded = np.array([position[level] for level in found], dtype=int)[codes]
                return pd.Categorical.from_codes(recoded, pd.Index(self.levels, dtype=object))
        values = tables.as_floats(column)
        if not np.all(np.abs(values) < LARGEST):
            raise infinite(f"Column {self.name!r}", values, locate)
        if self.kind == "boolean" and not np.isin(values, (0, 1)).all():
            raise DrolValueError(
                f"Column {self.name!r} is true or false in the sources, but not in "
                f"{locate(int(np.argmin(np.isin(values, (0, 1)))))}."
            )
        return values.astype(bool) if self.kind == "boolean" else values


def learn_variable(
    name: str, column: pd.Series, locate: Locate, forced_factor: bool, is_outcome: bool
) -> Variable:
    """Decide what a source column is, refusing what would be misread."""
    kind = tables.kind_of(column)
    if kind in ("number", "boolean"):
        return Variable(name, kind, levels_of(column) if forced_factor else ())
    if is_outcome:
        raise _not_numbers(name, column, locate, "the outcome must be numeric")
    if kind == "other":
        raise _not_numbers(name, column, locate, "a covariate must be a number or a label")
    variable = Variable(name, "factor", levels_of(column))
    if forced_factor or kind == "category":
        return variable
    hidden = tables.disguised(column) if kind == "text" else None
    if kind == "date" or (hidden and hidden[0] == "dates"):
        raise DrolTypeError(
            f"Column {name!r} holds dates ({locate(0)} is {str(column.iloc[0])!r}). Turn them into "
            "numbers, such as days since a start, or leave the column out of the formula."
        )
    if hidden:
        raise DrolTypeError(
            f"Column {name!r} holds numbers stored as text ({locate(hidden[1])} is "
            f"{column.iloc[hidden[1]]!r}). Convert it, with `pd.to_numeric` or the `decimal` and "
            f"`na_values` options of `pd.read_csv`, or write C({name}) if it really is a factor."
        )
    if len(variable.levels) > max(_MOST_TEXT_LEVELS, len(column) / 2):
        raise DrolValueError(
            f"Column {name!r} is text with {len(variable.levels)} different values in "
            f"{len(column)} rows, like an identifier. Leave it out, or write C({name}) to keep it."
        )
    return variable


def levels_of(column: pd.Series) -> tuple[Any, ...]:
    """The values that occur, in a categorical's own order or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return tuple(map(tables.plain_label, column.cat.remove_unused_categories().cat.categories))
    return sorted_labels(column.unique())


def sorted_labels(labels: Any) -> tuple[Any, ...]:
    plain = list(dict.fromkeys(tables.plain_label(label) for label in labels))
    try:
        return tuple(sorted(plain))
    except TypeError:
        return tuple(sorted(plain, key=str))


def infinite(subject: str, values: Any, locate: Locate) -> DrolValueError:
    bad = np.flatnonzero(~(np.abs(values) < LARGEST))
    value = values[bad[0]]
    what = "not a number" if np.isnan(value) else "too large" if np.isfinite(value) else "infinite"
    return DrolValueError(
        f"{subject} is {what} in {locate(int(bad[0]))} ({len(bad)} such rows in all). "
        "Remove or replace those values."
    )


def _categories_as_values(column: pd.Series) -> pd.Series:
    return column.astype(object) if tables.kind_of(column) == "category" else column


def _not_numbers(name: str, column: pd.Series, locate: Locate, rule: str) -> DrolTypeError:
    kind = tables.kind_of(column)
    hidden = tables.disguised(column) if kind == "text" else None
    held = {"date": "dates", "category": "categories", "text": "text"}.get(kind, "objects")
    held, row = (f"{hidden[0]} stored as text", hidden[1]) if hidden else (held, 0)
    return DrolTypeError(
        f"Column {name!r} holds {held} ({locate(row)} is {column.iloc[row]!r}), but {rule}."
    )
