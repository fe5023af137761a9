"""R's functions that make factors. Each remembers the levels that it found in the sources."""

import inspect
import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from drol_stats._errors import DrolTypeError, DrolValueError, listing
from drol_stats._inputs import labels as label_tools
from drol_stats._inputs.formula import bases
from drol_stats._inputs.formula.values import (
    as_text,
    holds_labels,
    is_factor,
    known_levels,
    numbers,
)

_MOST_COMBINATIONS = 2_000_000


def levels_of(x: Any) -> tuple[Any, ...]:
    """Return the distinct values of `x`, in level order if it is a factor and otherwise sorted."""
    codes, found = label_tools.factorized(x)
    if not is_factor(x):
        return label_tools.sorted_labels(found)
    return tuple(
        found[j]
        for j in np.argsort(x.dtype.categories.get_indexer(pd.unique(pd.Series(x).dropna())))
    )


def with_levels(x: Any, levels: Sequence[Any], ordered: bool = False) -> pd.Series:
    """Return `x` as a factor whose first levels are `levels`. Any others follow, marked as new."""
    codes, found = label_tools.factorized(x)
    places = label_tools.positions(found, levels)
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
        known = [label_tools.plain_label(level) for level in levels]
        made = with_levels(as_text(x), list(as_text(known)), ordered)
        _require_declared(made, len(known))
    names = known if labels is None else list(labels)
    if len(names) != len(known):
        raise DrolValueError(f"`labels` has {len(names)} entries for {len(known)} levels")
    codes, merged = label_tools.factorized([*names, *made.cat.categories[len(known) :]])
    return _factor(np.append(codes, -1)[made.cat.codes], merged, ordered, made.attrs["new"])


@stateful_transform
def as_factor(x: Any, _state: Any = None) -> Any:
    return x if is_factor(x) else factor(x, _state=_state)


@stateful_transform
def ordered(x: Any, levels: Any = None, labels: Any = None, _state: Any = None) -> Any:
    return factor(x, levels, labels, ordered=True, _state=_state)


def coded(x: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    """Make a factor with its own contrasts, which formulaic supplies. Formulas call this `C`."""
    if inspect.isbuiltin(contrasts) or contrasts is bases.poly:
        name = contrasts.__name__
        raise DrolValueError(f"write the contrasts in full, as contr.{name} in place of {name}")
    if levels is not None:
        levels = [label_tools.plain_label(level) for level in levels]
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
    merged, levels = label_tools.factorized(list(names))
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
