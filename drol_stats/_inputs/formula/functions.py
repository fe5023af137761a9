"""The functions that a formula can use: R's everyday ones, and formulaic's."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from drol_stats._errors import DrolTypeError, DrolValueError
from drol_stats._inputs.formula import bases, factors
from drol_stats._inputs.formula.values import (
    as_text,
    factor_codes,
    holds_labels,
    is_factor,
    is_time,
    logical,
    numbers,
)

_EPOCH = pd.Timestamp("1970-01-01", tz="UTC")


def _of_one(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Allow one argument only, since NumPy would write its result into a second."""

    def of_one(x: Any) -> Any:
        return function(numbers(x))

    return of_one


def _log(x: Any, base: Any = None) -> Any:
    if np.ndim(base) == 0 and base in (None, 2, 10):  # these are exact at whole powers
        return {None: np.log, 2: np.log2, 10: np.log10}[base](numbers(x))
    return np.log(numbers(x)) / np.log(numbers(base))


def _round(x: Any, digits: int = 0) -> Any:
    return np.round(numbers(x), int(digits))


def _extreme(pick: np.ufunc) -> Callable[..., Any]:
    def extreme(*values: Any, na_rm: bool = False) -> Any:
        if na_rm:
            raise DrolValueError(ABOUT_MISSING)
        return reduce(pick, map(numbers, values))

    return extreme


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test = logical(test)
    if not np.ndim(test):
        raise DrolValueError("its test must have a value for each row")
    if any(holds_labels(x) and not is_factor(x) for x in (yes, no)):
        yes, no = as_text(yes), as_text(no)
    elif is_factor(yes) or is_factor(no):
        raise DrolTypeError("R would take the factor's codes; write as.character() or as.numeric()")
    test = pd.Series(test, dtype="boolean")
    chosen = pd.Series(np.where(test.fillna(False), yes, no))
    if not test.hasnans:
        return chosen
    return (chosen.astype("boolean") if chosen.dtype == bool else chosen).mask(test.isna())


def _as_numeric(x: Any) -> Any:
    if is_factor(x):
        return factor_codes(x)
    if is_time(x):  # in days, and for a date since 1970, as R's Date
        since = pd.to_datetime(x, utc=True) - _EPOCH if x.dtype.kind == "M" else x
        return since / pd.Timedelta(days=1)
    return pd.to_numeric(as_text(x)) * 1.0 if holds_labels(x) else 1.0 * numbers(x)


def _combine(*values: Any) -> Any:
    items = [item for value in values for item in (value if np.ndim(value) else [value])]
    return np.array(items, dtype=object if any(map(holds_labels, items)) else None)


def sequence(*ends: Any, length_out: int | None = None, **named: Any) -> Any:
    given = dict(zip(("from", "to", "by"), ends, strict=False)) | named
    start, stop = given.pop("from"), given.pop("to")
    step = given.pop("by", 1 if stop >= start else -1)
    count = int((stop - start) / step + 1e-10) + 1 if length_out is None else length_out
    if given or not 0 < count <= 10**6:
        raise DrolValueError(
            "`seq` takes from, to, and by or length.out, for up to a million values"
        )
    return (
        start + step * np.arange(count) if length_out is None else np.linspace(start, stop, count)
    )


def _summary(function: Callable[..., Any], **fixed: Any) -> Callable[..., Any]:
    def summary(x: Any, *, na_rm: bool = False) -> Any:
        return function(numbers(x), **fixed)

    return summary


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = False) -> Any:
    return np.quantile(numbers(x), probs)


ABOUT_MISSING = (
    "missing values are dropped or filled before any term is computed, so make such a column in "
    "the frame first"
)
_SAME_NAME = "abs sqrt exp expm1 exp2 log2 log10 log1p sin cos tan sinh cosh tanh floor trunc sign"
_RENAMED = {
    "ceiling": "ceil",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "asinh": "arcsinh",
}

ROW_BY_ROW: dict[str, Any] = {
    **{name: _of_one(getattr(np, name)) for name in _SAME_NAME.split()},
    **{name: _of_one(getattr(np, theirs)) for name, theirs in _RENAMED.items()},
    "exp10": _of_one(lambda x: 10.0**x),
    "log": _log,
    "round": _round,
    "pmax": _extreme(np.maximum),
    "pmin": _extreme(np.minimum),
    "ifelse": _ifelse,
    "xor": lambda x, y: logical(x) ^ logical(y),
    "I": lambda x: x,
    "offset": lambda x: 1.0 * numbers(x),
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "as.logical": logical,
    "as.character": as_text,
    "C": factors.coded,
    "factor": factors.factor,
    "as.factor": factors.as_factor,
    "ordered": factors.ordered,
    "as.ordered": factors.ordered,
    "relevel": factors.relevel,
    "cut": factors.cut,
    "interaction": factors.interaction,
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
    "scale": bases.scale,
}
"""With these functions, a row's value depends only on that row and on what the sources fixed."""

STANDARD: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name != "Q"},
    **ROW_BY_ROW,
    "c": _combine,
    "seq": sequence,
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "sd": _summary(np.std, ddof=1),
    "var": _summary(np.var, ddof=1),
    "quantile": _quantile,
    **{
        "pi": np.pi,
        "Inf": np.inf,
        "NULL": None,
        "TRUE": True,
        "FALSE": False,
        "T": True,
        "F": False,
    },
}
