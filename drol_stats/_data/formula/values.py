"""R's kinds of vector as pandas Series, and its operators on them.

Numbers are floats, logicals are booleans, and factors are categoricals. NaN or NA is R's NA.
"""

import ast
import operator
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._data import tables
from drol_stats._data.tables import factorized
from drol_stats._messages import DrolTypeError, DrolValueError
from drol_stats._types import Array

_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Pow: operator.pow,
    ast.Div: operator.truediv, ast.Mod: operator.mod, ast.FloorDiv: operator.floordiv,
    ast.MatMult: operator.matmul,
}  # fmt: skip
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip


class Text(pd.Series):
    """A column of text. It is stored as a factor is, but has no codes that a formula may use."""


def is_factor(x: Any) -> bool:
    return isinstance(getattr(x, "dtype", None), pd.CategoricalDtype) and not isinstance(x, Text)


def known_levels(x: Any) -> list[Any]:
    """Return a factor's levels, without the new ones at the end that no source has."""
    levels = list(x.dtype.categories)
    return levels[: len(levels) - getattr(x, "attrs", {}).get("new", 0)]


def factor_codes(x: Any) -> pd.Series:
    """Number the levels from 1, as R does. A level that no source has gets NaN."""
    codes = 1.0 + pd.Series(x).cat.codes
    return codes.where(codes.between(1, len(known_levels(x))))


def is_logical(x: Any) -> bool:
    return isinstance(x, bool) or getattr(getattr(x, "dtype", None), "kind", "") == "b"


def is_time(x: Any) -> bool:
    """Say whether `x` holds dates or durations."""
    return getattr(getattr(x, "dtype", None), "kind", "f") in "Mm"


def holds_labels(x: Any) -> bool:
    return isinstance(x, str) or getattr(getattr(x, "dtype", None), "kind", "f") in "OUST"


def numbers(x: Any) -> Any:
    """Prepare `x` for arithmetic: a logical becomes 0 or 1, and a factor is an error."""
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise DrolTypeError("it does arithmetic on text or a factor")
    return x.astype(float) if is_logical(x) and np.ndim(x) else x


def logical(x: Any) -> Any:
    """Convert `x` to a logical as R does: a non-zero number is true, and NaN is NA."""
    if holds_labels(x):
        raise DrolTypeError("it uses text or a factor as true or false")
    return x if is_logical(x) else _with_missing(x != 0, x)


def binary(sign: ast.operator, left: Any, right: Any) -> Any:
    if isinstance(sign, ast.BitAnd):
        return logical(left) & logical(right)
    if isinstance(sign, ast.BitOr):
        return logical(left) | logical(right)
    left, right = numbers(left), numbers(right)
    if isinstance(sign, ast.Mult | ast.Pow) and isinstance(left, pd.Series):
        left = left.astype(float) if left.dtype.kind in "iu" else left  # integers would overflow
    return _ARITHMETIC[type(sign)](left, right)


def unary(sign: ast.unaryop, x: Any) -> Any:
    if isinstance(sign, ast.USub | ast.UAdd):
        return -numbers(x) if isinstance(sign, ast.USub) else numbers(x)
    return ~logical(x) if np.ndim(x) else not x


def compare(sign: ast.cmpop, left: Any, right: Any) -> Any:
    if isinstance(sign, ast.In):
        return _is_in(left, right)
    test = _COMPARISONS[type(sign)]
    if not (holds_labels(left) or holds_labels(right)):
        return _with_missing(test(numbers(left), numbers(right)), left, right)
    if isinstance(sign, ast.Eq | ast.NotEq):
        return _with_missing(test(as_text(left), as_text(right)), left, right)
    ordered = [x for x in (left, right) if is_factor(x) and x.dtype.ordered]
    if not ordered:
        raise DrolTypeError("only numbers and ordered factors can be larger or smaller")
    levels = known_levels(ordered[0])
    if not all(
        np.ndim(x) == 0 or (is_factor(x) and known_levels(x) == levels) for x in (left, right)
    ):
        raise DrolTypeError("it compares an ordered factor with something that has other levels")
    return compare(sign, _rank(left, levels), _rank(right, levels))


def as_text(x: Any) -> Any:
    """Convert `x` to text as R's `as.character` does. Labels are compared in this form."""
    if np.ndim(x) == 0 and not isinstance(x, set | frozenset | dict):
        return tables.written(x)
    codes, found = factorized(list(x) if np.ndim(x) == 0 else x)
    return pd.Series(
        np.array([*map(tables.written, found), None], dtype=object)[codes], dtype=object
    )


def _is_in(x: Any, table: Any) -> pd.Series:
    """Match as R does: if neither side holds labels, a logical is 0 or 1."""
    x = pd.Series(x if np.ndim(x) else [x])
    items = list(table) if np.ndim(table) or isinstance(table, set | frozenset | dict) else [table]
    if not holds_labels(x) and all(isinstance(item, Real | np.bool_) for item in items):
        x, items = numbers(x), [int(item) if is_logical(item) else item for item in items]
    return as_text(x).isin(as_text(items))


def _rank(x: Any, levels: Sequence[Any]) -> Any:
    if np.ndim(x):
        return factor_codes(x)
    if (written := tables.written(x)) not in (known := list(map(tables.written, levels))):
        raise DrolValueError(f"{x!r} is not a level of the ordered factor")
    return 1 + known.index(written)


def _with_missing(result: Any, *operands: Any) -> Any:
    missing: Array = np.zeros((), dtype=bool)
    for operand in operands:
        missing = missing | np.asarray(pd.isna(operand))
    if np.ndim(result) != 1 or not missing.any():
        return result
    return pd.Series(result, dtype="boolean").mask(np.broadcast_to(missing, len(result)))
