"""From a design's columns back to the formula's variables, for estimators that do their own coding.

Models see only the design, wherever they are called. A factor can be read back from its columns, so
no table has to travel with them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Factor:
    """A main effect: row k of `coding` is what its `columns` hold for level k of `labels`."""

    name: str
    columns: range
    coding: Array
    labels: Any

    def read(self, x: Array) -> Any:
        """Rows that match no level, as the average of them does not, are missing."""
        coded = x[:, self.columns]
        codes = np.argmin(np.sum(self.coding**2, axis=1) - 2 * coded @ self.coding.T, axis=1)
        exact = np.isclose(coded, self.coding[codes]).all(axis=1)
        return pd.api.extensions.take(self.labels, np.where(exact, codes, -1), allow_fill=True)


@dataclass(frozen=True, eq=False)
class Decoder:
    """`types` are those of the columns that the data held as whole numbers or logicals."""

    columns: Sequence[str]
    factors: Sequence[Factor]
    types: dict[str, Any]

    def frame(self, x: Array) -> pd.DataFrame:
        """A column for each factor. Computed terms and interactions keep the design's names."""
        parts: list[tuple[float, str, Any]] = [
            (factor.columns.start - 0.5, factor.name, factor.read(x)) for factor in self.factors
        ]
        coded = {j for factor in self.factors for j in factor.columns}
        for j, name in enumerate(self.columns):
            if j not in coded:
                parts.append((j, name, _retyped(x[:, j], self.types.get(name))))
        return pd.DataFrame({name: values for _, name, values in sorted(parts, key=lambda p: p[0])})


def _retyped(values: Array, dtype: Any) -> Array:
    with np.errstate(invalid="ignore"):
        cast = values.astype(dtype or float)
    return cast if np.array_equal(cast, values) else values
