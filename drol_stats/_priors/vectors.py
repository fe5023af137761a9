"""Checks on Γ, and on vectors with one entry per source, given in order or by name."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from drol_stats._errors import DrolValueError, listing
from drol_stats._inputs import arrays
from drol_stats._inputs.labels import label_key, plain_label
from drol_stats._types import Array, Names, read_only
from drol_stats._weights.geometry import ROUNDING, project_psd

_SLOPPY = 1e-7  # how far, as a share of its size, rounding may take Γ or a mixture from what it is


@dataclass(frozen=True, eq=False)
class BySource:
    """Rows of numbers with a column per source. NaN marks a source that a row does not name."""

    values: Array
    names: Names | None
    argument: str

    @classmethod
    def of(cls, given: Any, argument: str, many: bool = False) -> "BySource":
        """Read one vector or, if `many`, any number of them."""
        names, rows = None, given
        if isinstance(given, Mapping | pd.Series):
            rows = [given]
        elif isinstance(given, pd.DataFrame):
            rows = [row for _, row in given.iterrows()]
        if (
            isinstance(rows, list | tuple)
            and rows
            and all(isinstance(r, Mapping | pd.Series) for r in rows)
        ):
            named = [cls._entries(row, argument) for row in rows]
            names = tuple(dict.fromkeys(name for row in named for name in row))
            values = np.array([[row.get(name, np.nan) for name in names] for row in named])
        else:
            values = np.array(arrays.as_numbers(given, argument), ndmin=2)
            arrays.require_finite(values.ravel(), argument)
        if values.ndim != 2 or not values.size or (len(values) > 1 and not many):
            shape = "a row or rows" if many else "a vector"
            raise DrolValueError(f"{argument} must be {shape} with one entry per source.")
        return cls(read_only(values), names, argument)

    @staticmethod
    def _entries(row: Any, argument: str) -> dict[Hashable, float]:
        names = [label_key(plain_label(name)) for name, _ in row.items()]
        if len(set(names)) < len(names):
            raise DrolValueError(f"{argument} names a source twice, perhaps in two spellings.")
        values = arrays.as_outcome([value for _, value in row.items()], argument)
        return dict(zip(names, values, strict=True))

    def aligned(self, names: Names, default: float | None = None) -> Array:
        """Return the rows with columns in the order of `names`. `default` fills unnamed sources."""
        if self.names is None:
            if self.values.shape[1] != len(names):
                raise DrolValueError(
                    f"{self.argument} has the wrong length: {self.values.shape[1]} entries for "
                    f"{len(names)} sources."
                )
            return self.values
        names = tuple(map(label_key, names))
        if unknown := [name for name in self.names if name not in names]:
            raise DrolValueError(
                f"{self.argument} names {listing(unknown)}, but the sources are {listing(names)}."
            )
        values = np.full((len(self.values), len(names)), np.nan)
        values[:, [names.index(name) for name in self.names]] = self.values
        if default is None and np.isnan(values).any():
            absent = [names[j] for j in np.flatnonzero(np.isnan(values).any(axis=0))]
            raise DrolValueError(f"{self.argument} has no entry for source {listing(absent)}.")
        return np.nan_to_num(values, nan=default or 0.0)

    def on_simplex(self) -> "BySource":
        """Check that each row is a mixture, and return the rows with rounding error removed."""
        totals = np.nansum(self.values, axis=1, keepdims=True)
        fault = None
        if np.nanmin(self.values) < -_SLOPPY:
            fault = f"it has the negative entry {np.nanmin(self.values):g}"
        elif np.abs(totals - 1).max() > _SLOPPY:
            fault = f"its entries sum to {totals.flat[np.argmax(np.abs(totals - 1))]:.9g}, not 1"
        if fault:
            raise DrolValueError(f"{self.argument} is off the simplex: {fault}.")
        values = self.values.clip(0)
        values = values / np.nansum(values, axis=1, keepdims=True)
        return BySource(read_only(values), self.names, self.argument)

    def __repr__(self) -> str:
        rows = [[f"{value:.4g}" for value in row] for row in self.values]
        if self.names is None:
            texts = ["[" + ", ".join(row) + "]" for row in rows]
        else:
            pairs = [zip(self.names, row, strict=True) for row in rows]
            texts = [
                "{" + ", ".join(f"{k!r}: {v}" for k, v in row if v != "nan") + "}" for row in pairs
            ]
        return texts[0] if len(texts) == 1 else "[" + ", ".join(texts) + "]"


def as_gamma(gamma: Any) -> tuple[Array, Names | None]:
    """Check Γ, and return it with the sources' names, which are None unless it is a data frame."""
    names = None
    if isinstance(gamma, pd.DataFrame):
        names = tuple(plain_label(name) for name in gamma.columns)
        if set(gamma.index) == set(names) and gamma.index.is_unique:
            gamma = gamma.loc[gamma.columns]
        elif not isinstance(gamma.index, pd.RangeIndex) or len(set(names)) < len(names):
            raise DrolValueError(
                "`gamma` must have the same sources as rows and columns, once each."
            )
    matrix = arrays.as_numbers(gamma, "`gamma`")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise DrolValueError(f"`gamma` must be a square matrix, but its shape is {matrix.shape}.")
    size = np.abs(matrix).max()
    if not size < np.inf:
        raise DrolValueError("`gamma` has missing or infinite entries.")
    if skew := (matrix - matrix.T).max():
        if skew > _SLOPPY * size:
            raise DrolValueError(f"`gamma` is not symmetric: entries differ by up to {skew:.3g}.")
        matrix = (matrix + matrix.T) / 2
    if lapack.dpotrf(matrix)[1]:  # no Cholesky factor, so look closer
        values = np.linalg.eigvalsh(matrix)
        if values[0] < -_SLOPPY * size:
            raise DrolValueError(
                f"`gamma` is not positive semidefinite: it has the eigenvalue {values[0]:.3g}, and "
                f"its largest is {values[-1]:.3g}. From a fit, use `gamma`, not `gamma_raw`."
            )
        if values[0] < -ROUNDING * size:
            matrix = project_psd(matrix)
    return matrix, names


def as_noise(noise_variance: Any, names: Names) -> Array:
    if noise_variance is None:
        raise DrolValueError("The squared-error loss needs `noise_variance`.")
    shared = not isinstance(noise_variance, Mapping) and np.ndim(noise_variance) == 0
    given = [noise_variance] * len(names) if shared else noise_variance
    noise = BySource.of(given, "`noise_variance`").aligned(names)[0]
    if noise.min() < 0:
        raise DrolValueError("`noise_variance` cannot be negative.")
    return noise
