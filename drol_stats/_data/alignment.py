"""Pair the entries of a pandas vector with the rows of the data, and refuse ambiguous pairings.

A vector can be read by position, if it has as many entries as there are rows, and by its index, if
that has the rows' labels. Where only one reading is possible, or the two agree, it is taken. Where
they differ, either could be meant, and the vector is refused.

An index that counts from 0 is *fresh*: pandas makes one whenever it is given none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._messages import DrolValueError
from drol_stats._types import Array


def index_of(*values: Any) -> pd.Index | None:
    """Return the index of the first Series or data frame among `values`, or None without one."""
    return next((v.index for v in values if isinstance(v, pd.Series | pd.DataFrame)), None)


def aligned(values: Any, rows: pd.Index | None, where: str, strict: bool = False) -> Any:
    """Return `values` with its entries in the order of `rows`. The caller checks its length.

    Labels that are partly the rows' are read by position, as for a lagged series, unless `strict`.
    """
    labels = index_of(values)
    if labels is None or rows is None or labels.equals(rows):
        return values
    if len(labels) != len(rows):
        # Fresh labels would match the first entries of any longer vector, whatever rows they mean.
        can_match = labels.is_unique and not _is_fresh(rows) and rows.isin(labels).all()
        return values.iloc[labels.get_indexer(rows)] if can_match else values
    if _reorders(labels, rows):
        raise DrolValueError(
            f"{where} has the same index as the rows that it goes with, but in another order. To "
            "match them by index, reorder it with `.loc[rows.index]`; to match them by position, "
            "pass `.to_numpy()`."
        )
    if strict and not (_is_fresh(labels) or _is_fresh(rows)) and rows.isin(labels).any():
        raise DrolValueError(
            f"{where} has only some of the rows' labels in its index. To match them by index, "
            "make it a column of the frame; to match them by position, pass `.to_numpy()`."
        )
    return values


def require_in_order(result: Any, rows: pd.Index | None) -> None:
    """Refuse a function's `result` if its index has the rows' labels in another order.

    `rows` is the index of the rows that the function was given, or None if it was given an array. A
    result with a fresh index is read by position, and is always accepted.
    """
    labels = index_of(result)
    if labels is None or _is_fresh(labels) or (rows is not None and labels.equals(rows)):
        return
    positions = pd.RangeIndex(len(labels))
    if _reorders(labels, positions) or (rows is not None and _reorders(labels, rows)):
        raise DrolValueError(
            "it returned its values under the rows' index, but in another order. To match them by "
            "index, return `result.loc[rows.index]`; to match them by position, return "
            "`result.to_numpy()`."
        )


@dataclass(frozen=True, eq=False)
class LabelledRows:
    """This identifies the rows in use by their frame's `index` and their positions `kept` in it."""

    index: pd.Index
    kept: Array

    @property
    def has_labels(self) -> bool:
        return not _is_fresh(self.index[self.kept])

    def place(self, vector: Any, where: str) -> Any:
        """Return the entries of `vector` that belong to the kept rows.

        The vector may have an entry for each kept row, or for each row of the whole frame.
        """
        if len(vector) != len(self.kept):
            vector = aligned(vector, self.index, where, strict=True)
            if len(vector) == len(self.index):
                return vector.iloc[self.kept]
        return aligned(vector, self.index[self.kept], where, strict=True)

    def require_independent_of_index(
        self,
        name: str,
        function: Any,
        given: Sequence[Any],
        options: Mapping[str, Any],
        result: Any,
    ) -> None:
        """Refuse a function whose `result` depends on the index of the rows that it is given.

        `result` was computed from rows with a fresh index, so the function is called again with the
        rows' own index. The results differ if the function pairs the rows with a Series that it
        holds itself.
        """
        rows = self.index[self.kept]
        if not self.has_labels or not rows.is_unique:
            return

        def labelled(value: Any) -> Any:
            has_rows = index_of(value) is not None and len(value) == len(rows)
            return value.set_axis(rows) if has_rows else value

        try:
            other = function(*map(labelled, given), **{k: labelled(v) for k, v in options.items()})
        except (KeyError, ValueError):
            return  # The function needs the fresh index, so there is no ambiguity.
        if index_of(other) is None or not rows.isin(other.index).all() or not other.index.is_unique:
            return
        if _same_values(result, other.loc[rows]) or _same_values(result, other):
            return
        if _same_values(result, function(*given, **options)):  # Otherwise the function is random.
            raise DrolValueError(
                f"`{name}` pairs the rows with a Series of its own, and by index that gives other "
                "values than by position. Make that Series a column of the frame, or to match by "
                "position, use its `.to_numpy()`"
            )


def _is_fresh(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _same_values(one: Any, other: Any) -> bool:
    return bool(one.reset_index(drop=True).equals(other.reset_index(drop=True)))


def _reorders(labels: pd.Index, rows: pd.Index) -> bool:
    """Say whether `labels` is a reordering of `rows`, ignoring any keys that a groupby added."""
    if labels.nlevels > rows.nlevels:
        labels = labels.droplevel(list(range(labels.nlevels - rows.nlevels)))
    if len(labels) != len(rows) or labels.nlevels != rows.nlevels or labels.equals(rows):
        return False
    return bool(rows.isin(labels).all() and labels.isin(rows).all())
