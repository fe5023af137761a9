"""Compute an expression from the columns of some rows, and from the caller's names."""

import ast
import builtins
import difflib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, cast

import numpy as np
import pandas as pd

from drol_stats._data.alignment import LabelledRows, index_of, require_in_order
from drol_stats._data.formula import values
from drol_stats._data.formula.functions import (
    ABOUT_MISSING,
    ROW_BY_ROW,
    STANDARD,
    failure_of_call,
    sequence,
)
from drol_stats._data.formula.terms import Expression, Formula
from drol_stats._data.options import suggestion
from drol_stats._data.tables import instead_of
from drol_stats._messages import DrolError, DrolTypeError, DrolValueError

# Resolve the names in a formula that are not columns.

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


# Compute an expression from the columns of some rows.

_OURS = {id(function) for function in ROW_BY_ROW.values()}
_TAKE_TABLES = ("map", "replace", "isin", "reindex", "get")  # methods whose argument is not by row


@dataclass
class Evaluation:
    """This evaluates the syntax tree of an expression on some rows.

    Every vector of rows has the index 0, 1, … here, so that pandas pairs vectors by position.
    """

    columns: Mapping[str, pd.Series]
    scope: Mapping[str, Any]
    memory: dict[Any, Any]
    """This holds what each call learnt from the sources. The first evaluation fills it."""
    count: int
    rows: LabelledRows | None = None
    """This identifies the rows in the user's frame.

    It is set only for the outcome, since only the outcome may use the caller's vectors as rows.
    """
    foreign: bool = False
    """This says whether the expression used anything that is not known to work row by row."""

    def value(self, node: ast.expr) -> Any:
        try:
            return self._value(node)
        except DrolError:
            raise
        except Exception as error:
            raise DrolValueError(
                f"the parts of {ast.unparse(node)} do not fit together, in kind or in length"
            ) from error

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name) if name in self.columns:
                return self.columns[name]
            case ast.Name(name):
                self.foreign |= not np.isscalar(self.scope[name])
                return self.scope[name]
            case ast.BinOp(left, ast.MatMult() as sign, right):
                self.foreign = True
                return values.binary(sign, self.beside(left, node), self.value(right))
            case ast.BinOp(left, sign, right):
                return values.binary(sign, self.beside(left, node), self.beside(right, node))
            case ast.UnaryOp(sign, operand):
                return values.unary(sign, self.value(operand))
            case ast.Compare(left, [ast.In() as test], [right]):
                self.foreign = True
                members = self.value(left)
                return _labelled(values.compare(test, members, self.value(right)), [members])
            case ast.Compare(left, [test], [right]):
                operands = [self.beside(left, node), self.beside(right, node)]
                return _labelled(values.compare(test, *operands), operands)
            case ast.Slice(ast.expr() as start, ast.expr() as stop):
                self.foreign = True
                return sequence(self.value(start), self.value(stop))
            case ast.Call():
                return self.call(node) if self.rows is None else self.in_outcome(node)
        self.foreign = True
        match node:
            case ast.Attribute(owner, name):
                if not hasattr(found := self.value(owner), name):
                    raise DrolValueError(f"{ast.unparse(owner)} has no attribute {name!r}")
                self.require_no_index(node)
                return getattr(_own_copy(found), name)
            case ast.Subscript(owner, index):
                self.require_no_index(index)
                found = self.value(owner)[self.by_python(ast.Subscript(_INDEX, index, ast.Load()))]
                return _by_position(found) if self.reads_rows(index) else found
            case ast.List(items) | ast.Tuple(items):
                found = self.each(items, lambda item: self.beside(item, node))
                return found if isinstance(node, ast.List) else tuple(found)
        return self.by_python(node)

    def reads_rows(self, node: ast.expr) -> bool:
        return any(getattr(part, "id", None) in self.columns for part in ast.walk(node))

    def require_no_index(self, node: ast.expr) -> None:
        """Refuse `column.index`, which gives 0, 1, … where the user means the frame's index."""
        if self.rows is None or not self.rows.has_labels:
            return
        for part in ast.walk(node):
            if getattr(part, "attr", None) == "index" and self.reads_rows(cast(ast.expr, part)):
                raise DrolValueError(
                    "a column has no index inside a formula. Use your vector as it is, or make it "
                    "a column of the frame"
                )

    def beside(self, node: ast.expr, whole: ast.expr) -> Any:
        """Evaluate `node` as an operand of the expression `whole`.

        If it is a vector of the caller's and `whole` reads the rows, it is aligned with the rows.
        """
        value = self.value(node)
        if self.reads_rows(node) or not self.reads_rows(whole):
            return value
        return self.placed(value, ast.unparse(node))

    def placed(self, value: Any, name: str) -> Any:
        if self.rows is None or index_of(value) is None:
            return value
        placed = self.rows.place(value, f"`{name}`")
        return _by_position(placed) if len(placed) == self.count else placed

    def in_outcome(self, node: ast.Call) -> Any:
        """Evaluate a call. A summary of the rows, such as a median, stays the sources'."""
        if node in self.memory:
            return self.memory[node]
        value = self.call(node)
        shape = () if pd.api.types.is_scalar(value) else getattr(value, "shape", None)
        if self.reads_rows(node) and shape is not None and shape[:1] != (self.count,):
            self.memory[node] = value
        return value

    def call(self, node: ast.Call) -> Any:
        name = ast.unparse(node.func)
        function = self.function(node)
        remembers = getattr(function, "__is_stateful_transform__", False)

        def argument(item: ast.expr) -> Any:
            return self.value(item) if _takes_table(node) else self.beside(item, node)

        setting = self.remembered if remembers else argument
        given = self.each(node.args[:1], argument) + self.each(node.args[1:], setting)
        options: dict[str, Any] = {}
        for item in node.keywords:
            value = setting(item.value)
            options |= {item.arg.replace(".", "_"): value} if item.arg else value
        if id(function) not in _OURS:
            self.foreign = True
            given = [_own_copy(value) for value in given]
            options = {name: _own_copy(value) for name, value in options.items()}
        if isinstance(function, np.ufunc) and len(given) > function.nin:
            raise DrolTypeError(f"NumPy's {function.__name__} takes {function.nin} argument(s)")
        if isinstance(function, np.ufunc) and any(map(values.holds_labels, given)):
            given = [values.numbers(value) for value in given]
        if remembers:
            options["_state"] = self.memory.setdefault((node, "state"), {})
            if not given and "x" in options:
                given = [options.pop("x")]
        try:
            result = function(*given, **options)
        except DrolError:
            raise
        except Exception as error:
            raise DrolValueError(failure_of_call(name, function, error)) from error
        if not self.reads_rows(node):
            return _labelled(result, given)
        if index_of(result) is None or len(result) != self.count:
            return result
        require_in_order(result, None)
        is_opaque = id(function) not in _OURS and not _is_method_of_vector(function)
        if self.rows and is_opaque and isinstance(node.func, ast.Name):
            self.rows.require_independent_of_index(name, function, given, options, result)
        return _by_position(result)

    def function(self, call: ast.Call) -> Any:
        match call.func:
            case ast.Name(name):
                function = self.scope[f"{name}("]
                if (
                    _is_method_of_vector(function)
                    and self.reads_rows(call)
                    and not _takes_table(call)
                ):
                    vector_name, _, method = name.rpartition(".")
                    vector = self.placed(function.__self__, vector_name or name)
                    return getattr(_own_copy(vector), method if vector_name else function.__name__)
                return function
            case ast.Attribute(owner, name) if not (_takes_table(call) or self.reads_rows(owner)):
                self.foreign = True
                return getattr(_own_copy(self.beside(owner, call)), name)
        return self.value(call.func)

    def remembered(self, node: ast.expr) -> Any:
        """Evaluate a setting, such as `knots=quantile(x, 0.5)`, on the sources, and reuse it."""
        if node in self.memory:
            return self.memory[node]
        foreign, value = self.foreign, self.value(node)
        if not (hasattr(value, "shape") and value.shape[:1] == (self.count,)):
            self.memory[node], self.foreign = value, foreign
        return value

    def each(self, nodes: list[ast.expr], value: Callable[[ast.expr], Any]) -> list[Any]:
        found = []
        for node in nodes:
            found += list(value(node.value)) if isinstance(node, ast.Starred) else [value(node)]
        return found

    def by_python(self, node: ast.expr) -> Any:
        """Evaluate a node by Python's own rules, as is done for lambdas, dicts and the like."""
        names = {name.removesuffix("("): value for name, value in self.scope.items()}
        names |= {name: _own_copy(column) for name, column in self.columns.items()}
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, names | {_INDEX.id: np.s_})


_INDEX = ast.Name("<index>", ast.Load())


def _takes_table(call: ast.Call) -> bool:
    name = getattr(call.func, "attr", None) or getattr(call.func, "id", "").rpartition(".")[2]
    return name in _TAKE_TABLES


def _is_method_of_vector(function: Any) -> bool:
    """Recognise a method such as `before.sub`, which R's syntax reads as one name."""
    return index_of(getattr(function, "__self__", None)) is not None


def _by_position(value: Any) -> Any:
    index = index_of(value)
    if index is None or index.equals(pd.RangeIndex(len(index))):
        return value
    return value.reset_index(drop=True)


def _labelled(result: Any, operands: Sequence[Any]) -> Any:
    """Give a result that was computed row by row from a caller's vector that vector's index."""
    index, found = index_of(*operands), index_of(result)
    if index is None or type(result) not in (np.ndarray, pd.Series) or result.shape != index.shape:
        return result
    has_lost_it = found is None or found.equals(pd.RangeIndex(len(index)))
    return pd.Series(result).set_axis(index) if has_lost_it else result


def _own_copy(value: Any) -> Any:
    """Copy a Series, since a function from outside the package may write to its arguments."""
    return pd.Series(value, copy=True) if isinstance(value, pd.Series) else value
