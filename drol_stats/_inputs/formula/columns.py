"""The columns that a formula reads, with the type and levels that the sources gave them."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from drol_stats._errors import DrolTypeError, DrolValueError
from drol_stats._inputs import tables
from drol_stats._inputs.arrays import LARGEST
from drol_stats._inputs.formula.factors import levels_of, with_levels
from drol_stats._inputs.formula.values import Text
from drol_stats._inputs.formula.variables import MOST_SINGLE_LEVELS
from drol_stats._inputs.labels import factorized
from drol_stats._types import Array

Locate = Callable[[int], str]
"""This function describes a row's location for messages, such as "source 'A', row 17"."""
Use = Literal["outcome", "number", "factor", "term"]
"""A formula uses a column as the outcome, in `as.numeric` or `.dt`, in `factor`, or otherwise."""

TIME_TYPES: dict[str, tuple[type, ...]] = {
    "date": (datetime.date, np.datetime64),
    "duration": (datetime.timedelta,),
}
_MOST_TEXT_LEVELS = 30  # beyond this, text with a new value in most rows is taken for an ID


@dataclass(frozen=True, eq=False)
class Column:
    """This records the type that a column has in the sources, so that all rows are read alike.

    `kind` is "number", "code" (integers too long for a float), "boolean", "date", "duration",
    "text" or "category". The last two have `levels`. A category keeps the levels that no row has.
    """

    name: str
    kind: str
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    is_named_factor: bool = False
    """This says whether the formula itself makes a factor of the column, as `C(x)` does."""
    zone: Any = None
    """This is the time zone of the sources' dates, in which all other dates are read."""

    def read(self, column: pd.Series, locate: Locate) -> pd.Series:
        """Convert a column with no missing values to the form in which expressions use it."""
        if self.kind in ("date", "duration"):
            return self._times(column, locate)
        if self.kind in ("text", "category"):
            factor = with_levels(column, self.levels, self.ordered)
            return Text(factor) if self.kind == "text" else factor
        values = self.numbers(column, locate)
        if self.kind == "boolean":
            if not np.isin(values, (0, 1)).all():
                raise DrolValueError(
                    f"Column {self.name!r} is true or false in the sources, but not in "
                    f"{locate(int(np.argmin(np.isin(values, (0, 1)))))}."
                )
            return pd.Series(values.astype(bool))
        if self.kind == "code" and column.dtype.kind == "f" and _too_long(values):
            raise DrolTypeError(
                f"Column {self.name!r} holds long whole numbers in the sources, but floats in "
                f"{locate(0)}, which have lost digits. Read it as integers or text."
            )
        if self.kind == "code" or (column.dtype.kind == "f" and column.dtype.itemsize < 8):
            codes, found = factorized(column)  # so that a float32's 0.1 equals the formula's
            return pd.Series(np.array(found, dtype=None if self.kind == "code" else float)[codes])
        return pd.Series(values)

    def _times(self, column: pd.Series, locate: Locate) -> pd.Series:
        """Read the column as durations or as dates."""
        values = column.to_numpy(dtype=object)
        if not all(isinstance(value, TIME_TYPES[self.kind]) for value in values):
            raise DrolTypeError(
                f"Column {self.name!r} must hold {self.kind}s, but {locate(0)} is {values[0]!r}. "
                "Convert it, with `pd.to_datetime`, `pd.to_timedelta` or `.dt.to_timestamp()`."
            )
        if self.kind == "duration":
            return pd.Series(pd.to_timedelta(values))
        try:
            times = pd.DatetimeIndex(values)
        except ValueError as error:
            raise DrolValueError(
                f"Column {self.name!r} must hold dates in one time zone, or in none ({error}). "
                "`pd.to_datetime(..., utc=True)` converts them."
            ) from None
        return pd.Series(times.tz_convert(self.zone) if times.tz and self.zone else times)

    def numbers(self, column: pd.Series, locate: Locate) -> Array:
        column = column.astype(object) if tables.kind_of(column) == "category" else column
        if tables.kind_of(column) not in ("number", "boolean"):
            raise _not_numbers(self.name, column, locate, "it must hold numbers")
        values = tables.as_floats(column)
        if not np.all(np.abs(values) < LARGEST):
            raise infinite(f"Column {self.name!r}", values, locate)
        return values


def learn_column(name: str, column: pd.Series, locate: Locate, use: Use) -> Column:
    """Decide what a source column is, refusing what would be misread."""
    kind, is_named_factor = tables.kind_of(column), use == "factor"
    if kind == "date" and use == "number":
        first = column.iloc[0]
        kind = "duration" if isinstance(first, datetime.timedelta) else "date"
        return Column(name, kind, zone=getattr(first, "tzinfo", None))
    if kind in ("number", "boolean"):
        whole = column.dtype.kind != "f" and _too_long(tables.as_floats(column))
        return Column(name, "code" if whole else kind)
    if use == "outcome":
        raise _not_numbers(name, column, locate, "the outcome must be numeric, or have two levels")
    if kind == "other":
        raise _not_numbers(name, column, locate, "a covariate must be a number or a label")
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = factorized(column.cat.categories)[1]
        return Column(name, kind, tuple(declared), bool(column.cat.ordered), is_named_factor)
    variable = Column(name, "text", levels_of(column), is_named_factor=is_named_factor)
    if is_named_factor or kind == "category":
        return variable
    hidden = tables.disguised(column) if kind == "text" else None
    if kind == "date" or (hidden and hidden[0] == "dates"):
        raise DrolTypeError(
            f"Column {name!r} holds dates ({locate(0)} is {str(column.iloc[0])!r}). Turn them into "
            f"numbers, as as.numeric({_quoted(name)}) does after `pd.to_datetime`, or leave the "
            "column out of the formula."
        )
    if hidden:
        raise DrolTypeError(
            f"Column {name!r} holds numbers stored as text ({locate(hidden[1])} is "
            f"{column.iloc[hidden[1]]!r}). Convert it, with `pd.to_numeric` or the `decimal` and "
            f"`na_values` options of `pd.read_csv`, or write C({_quoted(name)}) if it is a factor."
        )
    if len(variable.levels) > max(_MOST_TEXT_LEVELS, len(column) / 2):
        raise DrolValueError(
            f"Column {name!r} is text with {len(variable.levels)} different values in "
            f"{len(column)} rows, like an identifier. Leave it out, or pass it as `cluster`."
            + f" To keep it as a factor, write C({_quoted(name)})."
            * (len(variable.levels) <= MOST_SINGLE_LEVELS)
        )
    return variable


def infinite(subject: str, values: Any, locate: Locate) -> DrolValueError:
    bad = np.flatnonzero(~(np.abs(values) < LARGEST))
    value = values[bad[0]]
    what = "not a number" if np.isnan(value) else "too large" if np.isfinite(value) else "infinite"
    return DrolValueError(
        f"{subject} is {what} in {locate(int(bad[0]))} ({len(bad)} such rows in all). "
        "Remove or replace those values."
    )


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _too_long(values: Array) -> bool:
    return bool(np.abs(values).max(initial=0) >= 2**53)


def _not_numbers(name: str, column: pd.Series, locate: Locate, rule: str) -> DrolTypeError:
    kind = tables.kind_of(column)
    hidden = tables.disguised(column) if kind == "text" else None
    held = {"date": "dates", "category": "categories", "text": "text"}.get(kind, "objects")
    held, row = (f"{hidden[0]} stored as text", hidden[1]) if hidden else (held, 0)
    return DrolTypeError(
        f"Column {name!r} holds {held} ({locate(row)} is {column.iloc[row]!r}), but {rule}."
    )
