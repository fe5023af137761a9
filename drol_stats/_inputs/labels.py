"""Labels of sources, clusters and levels, which stay the same however they were stored."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._inputs.tables import as_series
from drol_stats._types import Array


def plain_label(value: Any) -> Any:
    """Convert a label to a built-in Python value, so that 1, 1.0 and np.int64(1) are one label."""
    if isinstance(value, tuple):
        return tuple(map(plain_label, value))
    if isinstance(value, np.datetime64 | datetime.date):
        return pd.Timestamp(value)
    if isinstance(value, np.float32 | np.float16) and not value.is_integer():
        return float(str(value))  # the shortest decimal that it stands for
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Decimal) and value.is_finite():
        value = int(value) if value == int(value) else float(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def factorized(values: Any) -> tuple[Array, list[Any]]:
    """Return an integer code for each value, and the distinct labels in order of appearance.

    A missing value has the code −1. The labels are built-in Python values. Two Unicode spellings
    of one text are one label.
    """
    column = as_series(values)
    codes, found = pd.factorize(column)
    if column.dtype.kind == "f":  # pandas would widen a float32, and 0.1 would not be 0.1
        found = np.asarray(found, dtype=getattr(column.dtype, "numpy_dtype", column.dtype))
    labels = list(map(plain_label, found))
    if column.dtype.kind in "fiub" or all(map(str.isascii, map(str, labels))):
        return codes, labels
    merged = pd.factorize(pd.Series(list(map(label_key, labels)), dtype=object))[0]
    first = np.unique(merged, return_index=True)[1].tolist()
    return np.append(merged, -1)[codes], [labels[k] for k in first]


def sorted_labels(labels: Iterable[Any]) -> tuple[Any, ...]:
    """Sort the distinct labels. As in R, numbers that agree to 15 digits are one label."""
    plain = list({label_key(label): label for label in map(plain_label, labels)}.values())
    try:
        return tuple(sorted(plain, key=label_key))
    except TypeError:
        return tuple(sorted(plain, key=str))


def positions(labels: Sequence[Any], levels: Sequence[Any]) -> Array:
    """Return the position of each label among the `levels`, or −1 if it is not among them."""
    place = {label_key(level): j for j, level in enumerate(levels)}
    found = np.array([place.get(label_key(label), -1) for label in labels], dtype=int)
    if (found < 0).any():  # one side may have been through float32 on its way to float64
        narrow = {_narrowed(level): j for j, level in enumerate(levels)}
        for k in np.flatnonzero(found < 0).tolist():
            found[k] = narrow.get(_narrowed(labels[k]), -1)
    return found


def written(label: Any) -> str:
    """Format a label as R writes it."""
    label = plain_label(label)
    if isinstance(label, bool):
        return str(label).upper()
    return f"{label:.15g}" if isinstance(label, float) else label_key(str(label))


def look_alikes(labels: Sequence[Any]) -> list[Any]:
    """Return the labels that differ from another label only in case or spaces."""
    texts = (unicodedata.normalize("NFKC", str(label)) for label in labels)
    keys = pd.Index([re.sub(r"[\s\u200b-\u200d\ufeff]", "", text).casefold() for text in texts])
    return [label for label, twin in zip(labels, keys.duplicated(keep=False), strict=True) if twin]


def label_key(label: Any) -> Any:
    """Return a value that is equal for all the ways in which one label may be stored."""
    if isinstance(label, tuple):
        return tuple(map(label_key, label))
    if isinstance(label, str):
        return unicodedata.normalize("NFC", label)
    return float(f"{label:.15g}") if isinstance(label, float) else label


def _narrowed(label: Any) -> Any:
    exact = isinstance(label, float) and abs(label) < 1e38 and float(np.float32(label)) == label
    return label_key(plain_label(np.float32(label)) if exact else label)
