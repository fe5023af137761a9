"""Check sampling weights, and rescale them to a mean of 1."""

from collections.abc import Callable
from typing import Any

import numpy as np

from drol_stats._errors import DrolValueError
from drol_stats._inputs import arrays
from drol_stats._types import Array, read_only


def as_weights(
    given: Any, where: str, count: int, locate: Callable[[int], str] = "row {}".format
) -> Array:
    """Return one weight for each row. They must be finite, non-negative and not all zero."""
    if isinstance(given, str):
        raise DrolValueError(f"{where} must be a vector. Only `drol` takes a column's name.")
    values = arrays.as_numbers(given, where)
    values = values[:, 0] if values.shape == (count, 1) else values
    if values.shape != (count,):
        raise DrolValueError(f"{where} has shape {values.shape} for {count} rows.")
    if len(bad := np.flatnonzero(~((values >= 0) & (values < np.inf)))):
        value = values[bad[0]]
        what = "missing" if np.isnan(value) else "negative" if value < 0 else "infinite"
        raise DrolValueError(
            f"{where} is {what} in {locate(int(bad[0]))} ({len(bad)} bad rows in all). Weights "
            "must be finite and at least 0."
        )
    if count and not values.any():
        raise DrolValueError(f"{where} is zero in every row.")
    return values


def rescaled(weights: Array | None) -> Array | None:
    """Rescale positive weights to a mean of 1, or return None if they are absent or all equal."""
    if weights is None or not len(weights) or weights.min() == weights.max():
        return None
    relative = np.maximum(weights / weights.max(), 1e-100)
    return read_only(relative / relative.mean())
