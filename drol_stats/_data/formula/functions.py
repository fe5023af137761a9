"""The functions that a formula can use: R's everyday ones, and formulaic's."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from drol_stats._data.formula.values import (
    as_text,
    factor_codes,
    holds_labels,
    is_factor,
    is_time,
    known_levels,
    logical,
    numbers,
)
from drol_stats._data.tables import factorized, plain_label, positions, sorted_labels
from drol_stats._messages import DrolTypeError, DrolValueError, listing
from drol_stats._types import Array

# Polynomials and splines with R's arguments. Each remembers what it found in the sources.

_MOST_COLUMNS = 1000


@stateful_transform
def poly(x: Any, *given: Any, degree: Any = 1, raw: bool = False, _state: Any = None) -> Any:
    """Return a polynomial basis, as R's `poly` does. `degree` and `raw` may be positional."""
    x = np.asarray(numbers(x), dtype=float)
    if any(map(np.ndim, (*given, degree))) or x.ndim != 1 or len(given) > 2:
        raise DrolTypeError("`poly` takes one variable; write poly(a, 2) * poly(b, 2)")
    degree = given[0] if given else degree
    raw = given[1] if len(given) > 1 else raw
    if not raw and not _state and degree >= (distinct := len(np.unique(x))):
        raise DrolValueError(
            f"degree {degree} needs more than the {distinct} distinct values it has"
        )
    return TRANSFORMS["poly"](x, _count(degree, "degree"), raw, _state=_state)


@stateful_transform
def bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
    *,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    _state: Any = None,
) -> Any:
    """Return a B-spline basis, which is extrapolated past the boundary knots as in R's `bs`.

    The last four options are formulaic's.
    """
    x, intercept = np.asarray(numbers(x), dtype=float), bool(intercept or include_intercept)
    df = None if df is None else _count(df, "df")
    if np.ndim(Boundary_knots):
        lower_bound, upper_bound = sorted(Boundary_knots)
        if knots is None and df is not None and not _state:
            df, knots = None, _quantiles(x, lower_bound, upper_bound, df - degree - intercept)
    elif Boundary_knots is not None:
        lower_bound = Boundary_knots
    if knots is not None and not _state:
        low = np.nanmin(x) if lower_bound is None else lower_bound
        knots = _inner(knots, low, np.nanmax(x) if upper_bound is None else upper_bound)
    return TRANSFORMS["bs"](
        x, df, knots, _count(degree, "degree", 0), intercept, lower_bound, upper_bound,
        extrapolation, _state=_state,
    )  # fmt: skip


@stateful_transform
def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any = None,
) -> Any:
    """Return a natural cubic spline basis, as R's `ns` does.

    Cubic B-splines are projected on the splines whose second derivative is zero at the boundary
    knots, and are continued linearly beyond those knots.
    """
    from scipy.interpolate import BSpline

    x = np.asarray(numbers(x), dtype=float)
    if not _state:
        ends = [np.nanmin(x), np.nanmax(x)] if Boundary_knots is None else sorted(Boundary_knots)
        low, high = map(float, ends)
        if knots is None and df is not None:
            knots = _quantiles(x, low, high, _count(df, "df") - 1 - bool(intercept))
        inner = _inner([] if knots is None else knots, low, high)
        if low == high or np.isin(inner, (low, high)).any():
            raise DrolValueError("a knot lies on a boundary knot; lower `df`, or give `knots`")
        _state["knots"] = np.concatenate([[low] * 4, inner, [high] * 4])
    knots = _state["knots"]
    spline = BSpline(knots, np.eye(len(knots) - 4)[:, int(not intercept) :], 3)
    inside = x.clip(knots[0], knots[-1])
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    straight = np.linalg.qr(spline(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    return dict(enumerate((basis @ straight).T, start=1))


@stateful_transform
def scale(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    return TRANSFORMS["scale"](numbers(x), *args, _state=_state, **options)


def _count(value: Any, argument: str, least: int = 1) -> int:
    if value != int(value) or not least <= value <= _MOST_COLUMNS:
        raise DrolValueError(f"`{argument}` must be a whole number from {least} to {_MOST_COLUMNS}")
    return int(value)


def _quantiles(x: Array, low: float, high: float, count: int) -> Array:
    if count < 0:
        raise DrolValueError("`df` is too small")
    return np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])


def _inner(knots: Any, low: float, high: float) -> Array:
    inner = np.sort(np.ravel(knots).astype(float))
    if len(inner) and not low <= inner[0] <= inner[-1] <= high:
        raise DrolValueError(f"`knots` must lie between the boundary knots, {low:g} and {high:g}")
    return inner


# R's functions that make factors. Each remembers the levels that it found in the sources.

_MOST_COMBINATIONS = 2_000_000


def levels_of(x: Any) -> tuple[Any, ...]:
    """Return the distinct values of `x`, in level order if it is a factor and otherwise sorted."""
    codes, found = factorized(x)
    if not is_factor(x):
        return sorted_labels(found)
    return tuple(
        found[j]
        for j in np.argsort(x.dtype.categories.get_indexer(pd.unique(pd.Series(x).dropna())))
    )


def with_levels(x: Any, levels: Sequence[Any], ordered: bool = False) -> pd.Series:
    """Return `x` as a factor whose first levels are `levels`. Any others follow, marked as new."""
    codes, found = factorized(x)
    places = positions(found, levels)
    new = [label for label, place in zip(found, places, strict=True) if place < 0]
    places[places < 0] = len(levels) + np.arange(len(new))
    return _factor(np.append(places, -1)[codes], [*levels, *new], ordered, len(new))


@stateful_transform
def factor(
    x: Any, levels: Any = None, labels: Any = None, ordered: Any = None, _state: Any = None
) -> Any:
    if levels is not None and np.ndim(levels) != 1:
        return coded(x, levels)  # factor(x, contr.sum)
    ordered = is_factor(x) and x.dtype.ordered if ordered is None else ordered
    if levels is None:
        known = _state.setdefault("levels", None) or levels_of(x)
        _state["levels"] = known
        made = with_levels(x, known, ordered)
    else:
        known = [plain_label(level) for level in levels]
        made = with_levels(as_text(x), list(as_text(known)), ordered)
        _require_declared(made, len(known))
    names = known if labels is None else list(labels)
    if len(names) != len(known):
        raise DrolValueError(f"`labels` has {len(names)} entries for {len(known)} levels")
    codes, merged = factorized([*names, *made.cat.categories[len(known) :]])
    return _factor(np.append(codes, -1)[made.cat.codes], merged, ordered, made.attrs["new"])


@stateful_transform
def as_factor(x: Any, _state: Any = None) -> Any:
    return x if is_factor(x) else factor(x, _state=_state)


@stateful_transform
def ordered(x: Any, levels: Any = None, labels: Any = None, _state: Any = None) -> Any:
    return factor(x, levels, labels, ordered=True, _state=_state)


def coded(x: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    """Make a factor with its own contrasts, which formulaic supplies. Formulas call this `C`."""
    if inspect.isbuiltin(contrasts) or contrasts is poly:
        name = contrasts.__name__
        raise DrolValueError(f"write the contrasts in full, as contr.{name} in place of {name}")
    if levels is not None:
        levels = [plain_label(level) for level in levels]
        x = with_levels(x, levels)
        _require_declared(x, len(levels))
    return TRANSFORMS["C"](x, contrasts, levels=levels, **options)


def relevel(x: Any, ref: Any) -> pd.Series:
    """Make `ref` the reference level of a factor.

    As in R, `ref` names a level if it is text, and is otherwise a position counted from 1.
    """
    if not holds_labels(x) or not np.ndim(x):
        raise DrolTypeError("`relevel` needs a factor; wrap numbers in factor()")
    if getattr(x.dtype, "ordered", False):
        raise DrolTypeError(
            "`relevel` cannot reorder an ordered factor; wrap that in factor(f, ordered = FALSE)"
        )
    levels = known_levels(x) if hasattr(x, "cat") else list(levels_of(x))
    names = list(as_text(levels)) if isinstance(ref, str) else list(range(1, len(levels) + 1))
    if ref not in names:
        raise DrolValueError(f"`ref` must be one of {listing(names)}, not {ref!r}")
    first = levels.pop(names.index(ref))
    return with_levels(x, [first, *levels])


@stateful_transform
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
    _state: Any = None,
) -> pd.Series:
    values = np.asarray(numbers(x), dtype=float)
    if "breaks" not in _state:
        _state["breaks"] = _breaks(values, np.sort(np.ravel(breaks).astype(float)))
    ends = _state["breaks"]
    codes = pd.cut(values, ends, right=right, labels=False)
    if include_lowest:
        codes = np.where(values == ends[0 if right else -1], 0 if right else len(ends) - 2, codes)
    if labels is False:
        return pd.Series(codes + 1.0)
    names = _interval_names(ends, right, include_lowest, dig_lab) if labels is None else labels
    if len(names) != len(ends) - 1:
        raise DrolValueError(f"`labels` has {len(names)} entries for {len(ends) - 1} intervals")
    merged, levels = factorized(list(names))
    codes = np.append(merged, -1)[np.nan_to_num(codes, nan=-1).astype(int)]
    return _factor(codes, levels, ordered_result)


@stateful_transform
def interaction(
    *parts: Any, drop: bool = False, sep: str = ".", lex_order: bool = False, _state: Any = None
) -> pd.Series:
    """Return the factor of all combinations of the parts' levels, as R's `interaction` does.

    The first part varies fastest unless `lex_order` is set. Only the combinations that occur get a
    column in the design matrix.
    """
    first, *others = map(as_text, parts)
    combined = first.str.cat(others, sep=sep) if others else first
    if "levels" not in _state:
        each = [list(as_text(known_levels(x) if is_factor(x) else levels_of(x))) for x in parts]
        if math.prod(map(len, each)) > _MOST_COMBINATIONS:
            raise DrolValueError(f"it has over {_MOST_COMBINATIONS:,} combinations of levels")
        rows = product(*each) if lex_order else (row[::-1] for row in product(*each[::-1]))
        occurs = set(combined)
        names = dict.fromkeys(map(sep.join, rows))
        _state["levels"] = [name for name in names if name in occurs or not drop]
    return with_levels(combined, _state["levels"])


def _breaks(values: np.ndarray, given: np.ndarray) -> np.ndarray:
    if len(given) > 1:
        return given
    low, high = np.nanmin(values), np.nanmax(values)
    if not 2 <= given[0] <= len(values) or low == high:
        raise DrolValueError("`breaks` must be from 2 to the number of rows, of values that differ")
    inner = low + np.arange(1, int(given[0])) * ((high - low) / int(given[0]))
    return np.array([low - (high - low) / 1000, *inner, high + (high - low) / 1000])


def _interval_names(ends: np.ndarray, right: bool, closed: bool, digits: int) -> list[str]:
    for shown in range(digits, 18):
        texts = [f"{end:.{shown}g}".replace("inf", "Inf") for end in ends]
        if len(set(texts)) == len(texts):
            break
    last = len(ends) - 2
    return [
        "[("[right and not (closed and j == 0)]
        + f"{texts[j]},{texts[j + 1]}"
        + ")]"[right or (closed and j == last)]
        for j in range(last + 1)
    ]


def _factor(codes: Any, levels: Sequence[Any], ordered: bool, new: int = 0) -> pd.Series:
    index = pd.Index(levels, dtype=object, tupleize_cols=False)
    made = pd.Series(pd.Categorical.from_codes(codes, index, bool(ordered)))
    made.attrs["new"] = new
    return made


def _require_declared(x: pd.Series, count: int) -> None:
    if len(extra := x.cat.categories[count:]):
        raise DrolValueError(f"`levels` lacks {listing(extra)}")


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
    "C": coded,
    "factor": factor,
    "as.factor": as_factor,
    "ordered": ordered,
    "as.ordered": ordered,
    "relevel": relevel,
    "cut": cut,
    "interaction": interaction,
    "poly": poly,
    "bs": bs,
    "ns": ns,
    "scale": scale,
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


# Say why a function in a formula failed, in terms of the formula.

_INSTEAD = {"max": "pmax", "min": "pmin"}


def failure_of_call(name: str, function: Any, error: Exception) -> str:
    if name.startswith("contr."):
        return f"`{name}` takes no count of levels here; name it alone, as in C(f, {name})"
    if any(function is ours for ours in STANDARD.values()):
        return f"`{name}` cannot work with these arguments{_arguments(function)}"
    module = getattr(function, "__module__", None)
    if module in ("builtins", "math") and not inspect.ismethod(function):
        instead = _INSTEAD.get(name, name.removeprefix("math."))
        advice = f"; write {instead}()" if instead in STANDARD else ""
        return f"`{name}` is Python's here, not R's, and does not work on these columns{advice}"
    return f"the function `{name}` raised {type(error).__name__}: {error}"


def _arguments(function: Any) -> str:
    names = [name for name in inspect.signature(function).parameters if name[0] != "_"]
    return f"; it takes {', '.join(name.replace('_', '.') for name in names)}"
