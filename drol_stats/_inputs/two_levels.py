"""An outcome that is a factor of two levels. As in R's `glm`, the second level is the event."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drol_stats._inputs import tables
from drol_stats._inputs.labels import factorized, positions, sorted_labels
from drol_stats._types import Array


class TwoLevels(NamedTuple):
    absent: Any
    event: Any

    def coded(self, values: Any) -> Array:
        """0 or 1, and NaN for a missing label."""
        codes, found = factorized(tables.as_series(values))
        return np.append(positions(found, self), np.nan)[codes]


def two_levels(vectors: Sequence[Any]) -> TwoLevels | None:
    """The levels, if the vectors are all text or categories, and hold two labels between them."""
    if not all(map(_may_hold_labels, vectors)):
        return None
    columns = list(map(tables.as_series, vectors))
    if not all(tables.kind_of(column) in ("text", "category") for column in columns):
        return None
    levels = sorted_labels(label for column in columns for label in factorized(column)[1])
    if len(levels) != 2:
        return None
    if isinstance(dtype := columns[0].dtype, pd.CategoricalDtype):  # its order is the user's
        first, second = positions(levels, factorized(dtype.categories)[1])
        if first > second >= 0:
            return TwoLevels(*reversed(levels))
    return TwoLevels(*levels)


def _may_hold_labels(vector: Any) -> bool:
    if isinstance(vector, list | tuple):
        return bool(vector) and all(isinstance(item, str) for item in vector)
    kind = getattr(getattr(vector, "dtype", None), "kind", "O")
    return len(getattr(vector, "shape", ())) == 1 and kind in "OUST"
