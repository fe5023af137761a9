"""Functions of a design's rows, such as its means and users' estimates, and their moments."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._data import arrays
from drol_stats._messages import DrolValueError
from drol_stats._models.users import blame
from drol_stats._types import Array, Names


@dataclass(frozen=True, eq=False)
class RowFunction:
    """A function from rows of shape (n, p) to values of shape (n, k)."""

    at: Callable[[Array], Array]
    coef: Array | None = None
    """These are the intercepts and then the slopes, of shape (1 + p, k).

    They are None unless the function is known to be linear.
    """
    under_normal: Callable[[Array], "BatchMoments"] | None = None
    """This gives the exact moments under N(μ, I), from μ, if they have a closed form."""

    @classmethod
    def linear(cls, coef: Array) -> "RowFunction":
        return cls(partial(_affine, coef), coef)

    def mixed(self, weights: Array) -> "RowFunction":
        """Return the function Σ_k weights_k g_k, where g_k is this one's k-th column."""
        if self.coef is None:
            return RowFunction(lambda x: self.at(x) @ weights[:, None])
        return RowFunction.linear(self.coef @ weights[:, None])

    @classmethod
    def constant(cls, value: float, p: int) -> "RowFunction":
        return cls.linear(np.append(value, np.zeros(p))[:, None])

    def beside(self, other: "RowFunction") -> "RowFunction":
        """Put the other's columns after these, so that both are computed on the same rows."""
        if self.coef is None or other.coef is None:
            return RowFunction(lambda x: np.hstack([self.at(x), other.at(x)]))
        return RowFunction.linear(np.hstack([self.coef, other.coef]))

    def __sub__(self, other: "RowFunction") -> "RowFunction":
        if self.coef is None or other.coef is None:
            return RowFunction(lambda x: self.at(x) - other.at(x))
        return RowFunction.linear(self.coef - other.coef)


def _affine(coef: Array, x: Array) -> Array:
    return coef[0] + x @ coef[1:]


@dataclass(frozen=True, eq=False)
class BatchMoments:
    """The means (B, k) and covariances (B, k, k) of k functions, in B batches of equal size.

    Exact moments are one batch. With several, their spread gives the Monte Carlo error.
    """

    means: Array
    covariances: Array

    @classmethod
    def exact(cls, mean: Array, covariance: Array) -> "BatchMoments":
        return cls(mean[None], covariance[None])

    @classmethod
    def of(cls, function: RowFunction, batches: Iterable[Array]) -> "BatchMoments":
        means, covariances = [], []
        for rows in batches:
            values = function.at(rows)
            means.append(values.mean(axis=0))
            centred = values - means[-1]
            covariances.append(centred.T @ centred / len(rows))
        return cls(np.array(means), np.array(covariances))

    @property
    def mean(self) -> Array:
        return self.means.mean(axis=0)

    def second_moments(self, centre: Array | float) -> tuple[Array, Array]:
        """Return E[(g − centre)(g − centre)'] and its Monte Carlo standard errors, each (k, k)."""
        offsets = self.means - centre
        by_batch = self.covariances + offsets[:, :, None] * offsets[:, None, :]
        by_batch = (by_batch + by_batch.swapaxes(1, 2)) / 2
        count = len(by_batch)
        spread = by_batch.std(axis=0, ddof=1) if count > 1 else np.zeros_like(by_batch[0])
        return by_batch.mean(axis=0), spread / np.sqrt(count)

    def mean_squares(self, demean: bool) -> Array:
        """Return E[g_k²] for each function g_k or, with `demean`, var(g_k)."""
        moments, _ = self.second_moments(self.mean if demean else 0.0)
        return np.diag(moments).clip(0)


def by_row_and_source(function: Any, argument: str, sources: Names | None, x: Array) -> Array:
    """Evaluate a user's function at the rows of `x`, and check its result.

    The values have shape (rows, 1) if it returns a vector, and otherwise (rows, L).
    """
    n_sources = None if sources is None else len(sources)
    with blame(f"`{argument}` failed on an array of rows"):
        returned = function(x.copy())
        if sources is not None and isinstance(returned, pd.DataFrame):
            returned = in_source_order(returned, sources)
        result = arrays.as_numbers(returned, "its result", "Return numbers.")
        values = result[:, None] if result.ndim == 1 else result
        has_rows = values.ndim == 2 and len(values) == len(x) and values.shape[1] > 0
        if not has_rows or (n_sources is not None and values.shape[1] not in (1, n_sources)):
            raise DrolValueError(
                f"it returned shape {result.shape} for {len(x)} rows. It must return shape "
                f"({len(x)}, {n_sources or 'L'}), with a column for each source."
            )
        if bad := np.count_nonzero(~(np.abs(values) < arrays.LARGEST).all(axis=1)):
            raise DrolValueError(f"it returned NaN or infinite values for {bad} of {len(x)} rows.")
    return values


# Match labelled values to a design's columns and sources.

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
