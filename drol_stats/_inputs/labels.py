"""Labels of sources, clusters and levels, which stay the same however they were stored."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._inputs.tables import as_series, from_bytes, plain_label
from drol_stats._types import Array


def factorized(values: Any) -> tuple[Array, list[Any]]:
    """Return an integer code for each value, and the distinct labels in order of appearance.

    A missing value has the code −1. The labels are built-in Python values.
    """
    column = as_series(values)
    codes, found = pd.factorize(column)
    if column.dtype.kind == "f":  # pandas would widen a float32, and 0.1 would not be 0.1
        found = np.asarray(found, dtype=getattr(column.dtype, "numpy_dtype", column.dtype))
    return codes, [plain_label(label) for label in found]


def sorted_labels(labels: Iterable[Any]) -> tuple[Any, ...]:
    """Sort the distinct labels. As in R, numbers that agree to 15 digits are one label."""
    plain = list({_key(label): label for label in map(plain_label, labels)}.values())
    try:
        return tuple(sorted(plain))
    except TypeError:
        return tuple(sorted(plain, key=str))


def positions(labels: Sequence[Any], levels: Sequence[Any]) -> Array:
    """Return the position of each label among the `levels`, or −1 if it is not among them."""
    place = {_key(level): j for j, level in enumerate(levels)}
    found = np.array([place.get(_key(label), -1) for label in labels], dtype=int)
    if (found < 0).any():  # one side may have been through float32 on its way to float64
        narrow = {_narrowed(level): j for j, level in enumerate(levels)}
        for k in np.flatnonzero(found < 0).tolist():
            found[k] = narrow.get(_narrowed(labels[k]), -1)
    return found


def written(label: Any) -> str:
    """Format a label as R writes it."""
    label = from_bytes(plain_label(label))
    if isinstance(label, bool):
        return str(label).upper()
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def look_alikes(labels: Sequence[Any]) -> list[Any]:
    """Return the labels that differ from another label only in case or spaces."""
    keys = pd.Index(["".join(str(label).split()).casefold() for label in labels])
    return [label for label, twin in zip(labels, keys.duplicated(keep=False), strict=True) if twin]


def _key(label: Any) -> Any:
    return float(f"{label:.15g}") if isinstance(label, float) else label


def _narrowed(label: Any) -> Any:
    exact = isinstance(label, float) and abs(label) < 1e38 and float(np.float32(label)) == label
    return _key(plain_label(np.float32(label)) if exact else label)
