"""Resolve the names in a formula that are not columns."""

import ast
import builtins
import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._errors import DrolValueError
from drol_stats._inputs.formula.functions import ABOUT_MISSING, ROW_BY_ROW, STANDARD
from drol_stats._inputs.formula.terms import Expression, Formula
from drol_stats._inputs.options import suggestion
from drol_stats._inputs.tables import instead_of

_PACKAGES = ("base", "stats", "splines")
_NOT_FOR_COLUMNS = ("math", "cmath", "logging")
_ALIKE = 0.75  # one letter in four may differ


def capture(
    expressions: Iterable[Expression], caller: Mapping[str, Any], frame: pd.DataFrame
) -> dict[str, Any]:
    """Record the present value of each name that is no column. A function's key ends in "("."""
    scope = {}
    for expression in expressions:
        for word, is_called in _outside_names(expression):
            scope[word + "(" * is_called] = _find(word, is_called, caller, frame)
    return scope


def unresolved_removals(formula: Formula, caller: Mapping[str, Any]) -> list[str]:
    """List the names after a minus that are no columns. One that looks misspelt is an error."""
    found = []
    for expression in formula.removed:
        is_bare = isinstance(expression.node, ast.Name)
        for word, is_called in _outside_names(expression):
            is_known = "::" in word or word in STANDARD or word.partition(".")[0] in caller
            if is_bare or not (is_known or (is_called and word in vars(builtins))):
                found.append(word)
    for word in found:
        if alike := [column for column in formula.used if _spelt_alike(word, column)]:
            raise DrolValueError(
                f"`formula` removes {word!r}, which is not a column of `data`, so {alike[0]!r} "
                "would stay in the model. Correct the name, or take it out of the formula."
            )
    return list(dict.fromkeys(found))


def _outside_names(expression: Expression) -> Iterator[tuple[str, bool]]:
    """Yield each name that is neither a column nor bound locally, and whether it is called.

    A name is bound locally by a lambda or a comprehension.
    """
    if expression.is_column:
        return
    parts = list(ast.walk(expression.node))
    called = [part.func for part in parts if isinstance(part, ast.Call)]
    names = [part for part in parts if isinstance(part, ast.Name)]
    local = {part.arg for part in parts if isinstance(part, ast.arg)}
    local |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
    for name in names:
        if name.id not in local and (name in called or name.id not in expression.columns):
            yield name.id, name in called


def _spelt_alike(one: str, other: str) -> bool:
    one, other = (re.sub(r"[\W_]", "", name.casefold()) for name in (one, other))
    if one != other and re.sub(r"\d+", "0", one) == re.sub(r"\d+", "0", other):
        return False  # week1 is not a misspelling of week2.
    return (
        sorted(one) == sorted(other) or difflib.SequenceMatcher(None, one, other).ratio() >= _ALIKE
    )


def _find(word: str, is_called: bool, caller: Mapping[str, Any], frame: pd.DataFrame) -> Any:
    if "::" in word:
        return _from_package(word)
    first, *rest = word.split(".")
    for names in (caller, STANDARD, vars(builtins)):
        try:
            value = names[word] if word in names else reduce(getattr, rest, names[first])
        except (KeyError, AttributeError):
            continue
        if not is_called:
            return (
                value.copy() if isinstance(value, np.ndarray | pd.Series | list | dict) else value
            )
        # As in R, a variable called `scale` does not hide the function.
        if callable(value) and not (word in STANDARD and _is_namesake(value, word)):
            return value
    if word in ("is.na", "NA"):
        raise DrolValueError(f"`formula` uses {word!r}, but {ABOUT_MISSING}.")
    if is_called:
        raise DrolValueError(
            f"`formula` calls {word!r}, which is no function that formulas or the caller have."
            + suggestion(word, list(ROW_BY_ROW))
        )
    is_part = any(
        word in re.split(r"\W", name) for name in frame.columns if not name.isidentifier()
    )
    raise DrolValueError(
        f"`formula` uses {word!r}, which is no variable of the caller's, and `data` has no such "
        f"column. {instead_of(word, frame)}"
        + " A name with spaces or signs goes in backticks."
        * is_part
    )


def _is_namesake(function: Any, word: str) -> bool:
    """Say whether this is an import that has the name of R's function but cannot replace it."""
    if getattr(function, "__name__", None) != word:
        return False  # the caller chose to give it this name
    is_scalar = getattr(function, "__module__", None) in _NOT_FOR_COLUMNS
    return is_scalar or isinstance(function, np.ufunc) or function is np.poly


def _from_package(word: str) -> Any:
    package, _, name = word.partition("::")
    if name == "offset":
        raise DrolValueError(
            f"`formula` uses {word!r}, which some versions of R take for an ordinary term. Write "
            "offset()."
        )
    if package not in _PACKAGES or name not in STANDARD:
        raise DrolValueError(
            f"`formula` uses {word!r}. Of R's packages, formulas have only some functions of base, "
            f"stats and splines.{suggestion(name, list(ROW_BY_ROW))}"
        )
    return STANDARD[name]
