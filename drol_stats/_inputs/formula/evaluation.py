"""Compute an expression from the columns of some rows."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._inputs.formula import values
from drol_stats._inputs.formula.functions import ROW_BY_ROW, sequence

_OURS = {id(function) for function in ROW_BY_ROW.values()}


@dataclass
class Evaluation:
    columns: Mapping[str, pd.Series]
    scope: Mapping[str, Any]
    memory: dict[Any, Any]
    """What each call learnt from the sources. The first evaluation fills it."""
    count: int
    foreign: bool = False
    """Whether it met something that is not known to work row by row."""

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name) if name in self.columns:
                return self.columns[name]
            case ast.Name(name):
                self.foreign |= not np.isscalar(self.scope[name])
                return self.scope[name]
            case ast.BinOp(left, sign, right):
                self.foreign |= isinstance(sign, ast.MatMult)
                return values.binary(sign, self.value(left), self.value(right))
            case ast.UnaryOp(sign, operand):
                return values.unary(sign, self.value(operand))
            case ast.Compare(left, [test], [right]):
                self.foreign |= isinstance(test, ast.In)
                return values.compare(test, self.value(left), self.value(right))
            case ast.Slice(ast.expr() as start, ast.expr() as stop):
                self.foreign = True
                return sequence(self.value(start), self.value(stop))
            case ast.Call():
                return self.call(node)
        self.foreign = True
        match node:
            case ast.Attribute(owner, name):
                return getattr(_own_copy(self.value(owner)), name)
            case ast.Subscript(owner, index):
                return self.value(owner)[self.by_python(ast.Subscript(_INDEX, index, ast.Load()))]
            case ast.List(items) | ast.Tuple(items):
                return (list if isinstance(node, ast.List) else tuple)(self.each(items))
        return self.by_python(node)

    def call(self, node: ast.Call) -> Any:
        named = isinstance(node.func, ast.Name)
        function = self.scope[f"{ast.unparse(node.func)}("] if named else self.value(node.func)
        remembers = getattr(function, "__is_stateful_transform__", False)
        argument = self.remembered if remembers else self.value
        given = self.each(node.args[:1]) + self.each(node.args[1:], argument)
        options: dict[str, Any] = {}
        for item in node.keywords:
            value = argument(item.value)
            options |= {item.arg.replace(".", "_"): value} if item.arg else value
        if id(function) not in _OURS:
            self.foreign = True
            given = [_own_copy(value) for value in given]
            options = {name: _own_copy(value) for name, value in options.items()}
        if isinstance(function, np.ufunc) and len(given) > function.nin:
            raise TypeError(f"NumPy's {function.__name__} takes {function.nin} argument(s)")
        if remembers:
            options["_state"] = self.memory.setdefault((node, "state"), {})
            if not given and "x" in options:
                given = [options.pop("x")]
        return function(*given, **options)

    def remembered(self, node: ast.expr) -> Any:
        """A setting, such as `knots=quantile(x, 0.5)`, keeps the value it had in the sources."""
        if node in self.memory:
            return self.memory[node]
        foreign, value = self.foreign, self.value(node)
        if not (hasattr(value, "shape") and value.shape[:1] == (self.count,)):
            self.memory[node], self.foreign = value, foreign
        return value

    def each(self, nodes: list[ast.expr], value: Any = None) -> list[Any]:
        value, found = value or self.value, []
        for node in nodes:
            found += list(value(node.value)) if isinstance(node, ast.Starred) else [value(node)]
        return found

    def by_python(self, node: ast.expr) -> Any:
        """Lambdas, dicts and the like mean what they mean in Python."""
        names = {name.removesuffix("("): value for name, value in self.scope.items()}
        names |= {name: _own_copy(column) for name, column in self.columns.items()}
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, names | {_INDEX.id: np.s_})


_INDEX = ast.Name("<index>", ast.Load())


def _own_copy(value: Any) -> Any:
    """Other people's functions may write to their arguments."""
    return pd.Series(value, copy=True) if isinstance(value, pd.Series) else value
