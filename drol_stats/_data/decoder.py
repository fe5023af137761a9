"""Recover a formula's variables from its design matrix, for estimators that code factors.

Models see only the design, wherever they are called. A factor can be read back from its columns,
so no table has to travel with them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Factor:
    """This describes how the main effect of one factor is coded in the design matrix.

    Row k of `coding` holds the values that the factor's `columns` take at the level `labels[k]`.
    """

    name: str
    columns: range
    coding: Array
    labels: Any

    def read(self, x: Array) -> Any:
        """Return the factor's level in each row of the design matrix `x`.

        The level is missing in a row that matches no level's coding, such as a row that holds the
        average of the codings.
        """
        coded = x[:, self.columns]
        codes = np.argmin(np.sum(self.coding**2, axis=1) - 2 * coded @ self.coding.T, axis=1)
        exact = np.isclose(coded, self.coding[codes]).all(axis=1)
        return pd.api.extensions.take(self.labels, np.where(exact, codes, -1), allow_fill=True)

    def other_indicators(self, coded: Array) -> dict[str, Array]:
        """Return by name the indicators that are not among the factor's `coded` columns."""
        each = np.eye(len(self.coding))
        is_coded = np.any(np.all(np.isclose(self.coding[:, None], each[..., None]), axis=0), axis=1)
        inverse = np.linalg.pinv(np.insert(self.coding, 0, 1, axis=1))
        values = (np.insert(coded, 0, 1, axis=1) @ inverse).round(10)
        return {f"{self.name}[{self.labels[k]}]": values[:, k] for k in np.flatnonzero(~is_coded)}


@dataclass(frozen=True, eq=False)
class Decoder:
    """This converts a design matrix back to a data frame in which each factor is one column.

    `types` holds the dtypes of the columns that were integer or boolean in the data.
    """

    columns: Sequence[str]
    factors: Sequence[Factor]
    types: dict[str, Any]

    def frame(self, x: Array) -> pd.DataFrame:
        """Return the design matrix `x` as a data frame with a single column for each factor.

        Computed terms and interactions keep their columns and names from the design matrix.
        """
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
