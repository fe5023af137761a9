"""A formula's variables and columns, each with what it learnt from the sources."""

import datetime
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.transforms import TRANSFORMS

from drol_stats._data import tables
from drol_stats._data.alignment import LabelledRows
from drol_stats._data.arrays import LARGEST
from drol_stats._data.formula.evaluation import Evaluation
from drol_stats._data.formula.functions import levels_of, with_levels
from drol_stats._data.formula.terms import Expression
from drol_stats._data.formula.values import Text, holds_labels, is_factor, is_logical, is_time
from drol_stats._data.options import suggestion
from drol_stats._data.tables import factorized
from drol_stats._messages import DrolError, DrolTypeError, DrolValueError, listing
from drol_stats._types import Array

# A formula's variables: each expression, with what it learnt from the sources.

MOST_LEVELS = 5000
MOST_SINGLE_LEVELS = 500
"""This lower limit on a factor's levels applies if it averages under two rows per level."""
_PROBED_ROWS = 100

Data = Mapping[str, pd.Series]


@dataclass(frozen=True, eq=False)
class Coding:
    """This turns a variable's values into columns of the design matrix.

    A factor has a coding `matrix` with a row for each level. A numeric variable keeps its own
    columns, or only those at the positions `kept`.
    """

    names: tuple[str, ...]
    matrix: Array | None = None
    kept: Array | None = None

    def columns(self, values: Array) -> Array:
        if self.matrix is None:
            return values if self.kept is None else values[:, self.kept]
        codes = values[:, 0]
        coded = self.matrix[np.nan_to_num(codes).astype(int) % len(self.matrix)]
        return np.where(np.isnan(values), np.nan, coded) if np.isnan(codes).any() else coded


@dataclass(frozen=True, eq=False)
class Variable:
    """This is an expression of a formula, with the state and codings learnt from the sources.

    `reduced` is None unless the `full` coding spans the intercept, as a factor's does.
    """

    expression: Expression
    memory: dict[Any, Any]
    full: Coding
    reduced: Coding | None = None
    levels: tuple[Any, ...] = ()
    ordered: bool = False

    def values(self, data: Data, scope: Mapping[str, Any], count: int) -> tuple[Array, list[Any]]:
        """Return the variable's values, of shape (count, k), and the levels that no source has.

        A factor gives its code: NaN if it is missing, and past the last level if it is new.
        """
        raw, foreign = evaluate(self.expression, data, scope, self.memory, count)
        values, new = self._numbers(raw, count)
        if foreign:
            self._require_row_by_row(data, scope, values, new)
        return values, new

    def _numbers(self, raw: Any, count: int) -> tuple[Array, list[Any]]:
        raw = getattr(raw, "__wrapped__", raw)
        if not self.levels:
            values = _table(self.expression, raw, count)[1]
            if values.shape[1] != len(self.full.names):
                raise _depends_on_others(self.expression)
            return values, []
        _require_rows(self.expression, raw, count)
        factor = with_levels(raw, self.levels)
        codes = factor.cat.codes.to_numpy(dtype=float)[:, None]
        return np.where(codes < 0, np.nan, codes), list(factor.cat.categories[len(self.levels) :])

    def _require_row_by_row(
        self, data: Data, scope: Mapping[str, Any], values: Array, new: list[Any]
    ) -> None:
        """Refuse a term whose value in one row depends on other rows.

        The term is computed again on subsets of the most extreme rows, where such a value changes.
        """
        columns = {name: data[name] for name in self.expression.columns}
        keys = [c.cat.codes if holds_labels(c) else c for c in columns.values()]
        keys.append(values.sum(axis=1))
        size = np.abs(np.where(np.isfinite(values), values, 0)).max(axis=0)
        knowing = replace(self, levels=(*self.levels, *new))
        for rows in telling_subsets(keys):
            some = {name: type(c)(c.array[rows]) for name, c in columns.items()}
            try:
                raw = evaluate(self.expression, some, scope, self.memory, len(rows))[0]
            except DrolError as error:
                raise DrolValueError(
                    f"{error} That happened on a subset of the rows: every covariate must be a "
                    "column of `data`, and every term must be computable row by row."
                ) from None
            alone = knowing._numbers(raw, len(rows))[0]
            if not np.isclose(alone, values[rows], 1e-9, 1e-9 * size, equal_nan=True).all():
                raise _depends_on_others(self.expression)


def learn_variable(
    expression: Expression, data: Data, scope: Mapping[str, Any], count: int
) -> Variable:
    memory: dict[Any, Any] = {}
    name, made = expression.name, evaluate(expression, data, scope, memory, count)[0]
    raw, about = getattr(made, "__wrapped__", made), getattr(made, "__formulaic_metadata__", None)
    encoder = getattr(about, "encoder", None)
    if encoder is None and is_logical(raw) and np.ndim(raw) == 1:
        full = Coding((f"{name}[False]", f"{name}[True]"), np.eye(2))
        return Variable(expression, memory, full, Coding((name,), np.eye(2)[:, 1:]), (False, True))
    if encoder is None and not (holds_labels(raw) and np.ndim(raw) == 1):
        fields = _table(expression, raw, count)[0]
        fields = getattr(about, "column_names", None) or fields
        full = Coding(tuple(f"{name}[{field}]" for field in fields) or (name,))
        if about is None or not about.spans_intercept:
            return Variable(expression, memory, full)
        kept = np.flatnonzero([field != about.drop_field for field in fields])
        reduced = Coding(tuple(full.names[j] for j in kept), kept=kept)
        return Variable(expression, memory, full, reduced)

    _require_rows(expression, raw, count)
    levels = levels_of(raw := tables.as_series(raw))
    _require_few_levels(name, len(levels), count)
    if about is None or encoder is None:
        about = TRANSFORMS["C"](raw).__formulaic_metadata__
    each = pd.Series(levels, dtype=float) if raw.dtype.kind == "f" else with_levels(levels, levels)
    full, reduced = (_contrasts(name, about.encoder, each, flag) for flag in (False, True))
    ordered = is_factor(raw) and raw.dtype.ordered
    return Variable(
        expression, memory, full, reduced if about.spans_intercept else None, levels, ordered
    )


def evaluate(
    expression: Expression,
    data: Data,
    scope: Mapping[str, Any],
    memory: dict[Any, Any],
    count: int,
    rows: LabelledRows | None = None,
) -> tuple[Any, bool]:
    """Return the expression's value, and whether a row's value might depend on other rows."""
    columns = {name: data[name] for name in expression.columns}
    evaluation = Evaluation(columns, scope, memory, count, rows)
    try:
        with np.errstate(all="ignore"):
            return evaluation.value(expression.node), evaluation.foreign
    except DrolError as error:
        reason = str(error).rstrip(".")
        raise DrolValueError(
            f"`formula` cannot be evaluated at {expression.name}: {reason}."
        ) from error.__cause__


def outcome_values(expression: Expression, raw: Any, count: int) -> Array:
    raw = getattr(raw, "__wrapped__", raw)
    numeric = expression.columns and np.ndim(raw) and not holds_labels(raw)
    if not numeric or (values := _table(expression, raw, count)[1]).shape[1] != 1:
        raise DrolValueError(
            f"The outcome {expression.name!r} must be one number per row, from columns of `data`."
        )
    return values[:, 0]


def _contrasts(name: str, encoder: Any, each: pd.Series, reduced: bool) -> Coding:
    """Return formulaic's full or `reduced` coding of a factor. `each` holds every level once."""
    try:
        coded = encoder(each, reduced, [], {}, ModelSpec(formula=[], output="numpy"))
    except Exception as error:
        raise DrolValueError(
            f"`formula` cannot code the factor {name}, whose levels are {listing(each)}. Name the "
            "contrasts without a count, as in C(f, contr.sum). The argument of contr.treatment is "
            "the reference level."
        ) from error
    about = coded.__formulaic_metadata__
    names = [about.format.format(name=name, field=field) for field in about.column_names]
    if each.dtype.kind == "f":
        names = [re.sub(r"(\[(?:T\.)?-?\d+)\.0\]$", r"\1]", name) for name in names]
    return Coding(tuple(names), np.asarray(coded.__wrapped__))


def _table(expression: Expression, raw: Any, count: int) -> tuple[list[Any], Array]:
    """Return a value's column labels (none for a vector) and its numbers, of shape (count, k)."""
    if isinstance(raw, dict):
        raw = pd.DataFrame({key: np.asarray(column) for key, column in raw.items()})
    _require_rows(expression, raw, count)
    try:
        if np.iscomplexobj(raw) or np.ndim(raw) > 2 or is_time(raw):
            raise TypeError
        if np.ndim(raw) == 1:
            return [], tables.as_floats(pd.Series(raw))[:, None]
        return list(getattr(raw, "columns", range(np.shape(raw)[1]))), np.asarray(raw, dtype=float)
    except (TypeError, ValueError):
        raise DrolValueError(f"Term {expression.name!r} does not give real numbers.") from None


def _require_rows(expression: Expression, raw: Any, count: int) -> None:
    if np.shape(raw)[:1] != (count,):
        hint = "" if expression.columns else " It names no column of `data`."
        raise DrolValueError(
            f"Term {expression.name!r} does not give one value for each row.{hint}"
        )


def _require_few_levels(name: str, levels: int, rows: int) -> None:
    if not levels:
        raise DrolValueError(f"Factor {name!r} is missing in every row.")
    if levels > MOST_LEVELS or levels > max(MOST_SINGLE_LEVELS, rows / 2):
        raise DrolValueError(
            f"Factor {name!r} has {levels:,} levels in {rows:,} rows, like an identifier. The "
            f"limit is {MOST_LEVELS:,} levels, or {MOST_SINGLE_LEVELS} with under two rows for "
            "each. Leave it out, or pass it as `cluster`."
        )


def telling_subsets(keys: list[Any]) -> Iterator[Array]:
    for key in keys:
        order = np.argsort(np.asarray(key), kind="stable")
        few = min(_PROBED_ROWS, len(order) // 3 + 1)
        yield from (order[[0, 0]], order[[-1, -1]], order[:few][::-1], order[-few:][::-1])


def _depends_on_others(expression: Expression) -> DrolValueError:
    return DrolValueError(
        f"Term {expression.name!r} depends on other rows, so it would mean something else on the "
        "target. Use `center`, `scale`, `cut`, `poly`, `bs` or `ns`, which remember the sources, "
        "or compute the column beforehand."
    )


# The columns that a formula reads, with the type and levels that the sources gave them.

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


# Factor levels that no source has, in the target or in rows to predict for.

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
