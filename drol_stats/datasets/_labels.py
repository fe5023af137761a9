"""Match labelled values to a design's columns and sources."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from drol_stats._inputs import arrays
from drol_stats._types import Names

INTERCEPT = "(Intercept)"


def default_sources(count: int) -> tuple[str, ...]:
    """Name the sources "s1", "s2", and so on, padded so that they sort."""
    return tuple(f"s{k:0{len(str(count))}}" for k in range(1, count + 1))


def has_labels(index: pd.Index) -> bool:
    """Say whether an index differs from the unnamed 0, 1, … that pandas makes by default."""
    return index.name is not None or not index.equals(pd.RangeIndex(len(index)))


def column_positions(names: Sequence[Any], columns: tuple[str, ...]) -> list[int] | None:
    """Find each name among the columns, or return None if some are not there.

    A full set of the names that an array's columns are given, x0, x1, … or 0, 1, …, is found too.
    """
    p, texts = len(columns), [str(name) for name in names]
    numberings = [arrays.default_columns(p), tuple(map(str, range(p)))] if len(names) == p else []
    for known in (columns, *numberings):
        places = {name: j for j, name in enumerate(known)}
        if all(text in places for text in texts):
            return [places[text] for text in texts]
    return None


def source_positions(names: Names, sources: Names) -> list[int]:
    """Find the sources by name if these are their names, and otherwise take them in order."""
    if set(names) != set(sources):
        return list(range(len(sources)))
    return [sources.index(name) for name in names]


def in_source_order(values: Any, sources: Names) -> Any:
    """Put values that are labelled by the sources in their order, and leave others as they are."""
    is_labelled = isinstance(values, Mapping | pd.Series | pd.DataFrame)
    if not is_labelled or set(values.keys()) != set(sources):
        return values
    if isinstance(values, pd.DataFrame):
        return values[list(sources)]
    return [values[name] for name in sources]
