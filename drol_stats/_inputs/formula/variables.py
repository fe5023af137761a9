"""A formula's variables: each expression, with what it learnt from the sources."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.transforms import TRANSFORMS

from drol_stats._errors import DrolError, DrolValueError, listing
from drol_stats._inputs import tables
from drol_stats._inputs.alignment import LabelledRows
from drol_stats._inputs.formula.evaluation import Evaluation
from drol_stats._inputs.formula.factors import levels_of, with_levels
from drol_stats._inputs.formula.terms import Expression
from drol_stats._inputs.formula.values import holds_labels, is_factor, is_logical, is_time
from drol_stats._types import Array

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
