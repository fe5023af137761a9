"""Checks on matrices, outcomes, labels and weights."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._data import tables
from drol_stats._data.tables import factorized, label_key
from drol_stats._messages import DrolTypeError, DrolValueError
from drol_stats._rows import Rows
from drol_stats._types import Array, read_only

_USE_A_FORMULA = "Convert it to numbers. If it is a factor, `drol` expands it."
LARGEST = 1e60  # the variance of Γ̂ is a fourth power, which must not overflow

Columns = tuple[str, ...] | None


def default_columns(width: int) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(width))


def as_rows(
    x: Any, where: str, columns: Columns = None, width: int | None = None
) -> tuple[Rows, Columns]:
    """Return `x` as finite covariates, together with their names if `x` is a table.

    A table's `columns`, if given, are picked by name. An array must have `width` columns.
    """
    matrix, names = as_matrix(x, where, columns, width)
    if matrix.shape[0] == 0:
        raise DrolValueError(f"{where} has no rows.")
    return checked_rows(matrix, names, where), names


def checked_rows(matrix: Any, names: Columns, where: str, numbers: Array | None = None) -> Rows:
    """Return the matrix as `Rows`, and refuse values that are not finite or are too large.

    `numbers` holds the rows' positions in the user's data, which an error reports.
    """
    rows = Rows(matrix)
    if not len(rows):
        return rows
    with np.errstate(all="ignore"):
        size = np.abs(rows.moments.mean) + np.sqrt(np.abs(rows.moments.squares))
    for j in np.flatnonzero(~(size < LARGEST)):
        label = repr(names[j]) if names else j
        require_finite(rows.columns(np.array([j]))[:, 0], f"{where}, column {label},", numbers)
    return rows


def as_matrix(
    x: Any, where: str, columns: Columns = None, width: int | None = None
) -> tuple[Any, Columns]:
    """Return `x` as a two-dimensional array or CSC array, and its column names if it has any.

    The matrix may hold NaN.
    """
    names: Columns = None
    if tables.is_table(x):
        matrix, names = _from_table(x, where, columns)
    elif sparse.issparse(x):
        if x.ndim != 2 or x.dtype.kind not in "fiub":
            raise DrolValueError(f"{where} must be a two-dimensional matrix of real numbers.")
        matrix = sparse.csc_array(x, dtype=float, copy=True)
        matrix.sum_duplicates()
    else:
        # A file-backed matrix keeps its type: converting it would read it all into memory.
        mapped = isinstance(x, np.memmap) and x.dtype.kind in "fiub"
        matrix = read_only(np.asarray(x) if mapped else as_numbers(x, where))
        if matrix.ndim == 1 and width in (None, 1):
            matrix = matrix[:, None]
    if matrix.ndim != 2:
        raise DrolValueError(
            f"{where} must have one row per observation and one column per covariate, "
            f"but its shape is {matrix.shape}."
        )
    if matrix.shape[1] == 0:
        raise DrolValueError(f"{where} has no columns.")
    if width is not None and matrix.shape[1] != width:
        raise DrolValueError(f"{where} has {matrix.shape[1]} columns, but {width} are expected.")
    return matrix, names


def as_outcome(y: Any, where: str, count: int | None = None, allow_nan: bool = False) -> Array:
    """Return a read-only copy of `y` as a vector, whose length must be `count` if that is given.

    Its values must be finite, except that `allow_nan` admits NaN.
    """
    values = as_numbers(y, where, "Code an outcome of two levels as 0 and 1.")
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise DrolValueError(f"{where} must be a vector, but its shape is {values.shape}.")
    if count is not None and len(values) != count:
        raise DrolValueError(f"{where} has {len(values)} values for {count} rows.")
    require_finite(np.where(np.isnan(values), 0, values) if allow_nan else values, where)
    return read_only(values.copy())


def as_numbers(values: Any, where: str, remedy: str = _USE_A_FORMULA) -> Array:
    """Convert `values` of any shape to doubles, with NaN where missing. Text is never parsed."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_numbers(values.data, where))
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise DrolValueError(f"{where} has rows of unequal length.") from None
    if array.dtype.kind in "fiub":
        return array.astype(float, copy=False)
    if array.ndim in (1, 2) and array.size and array.dtype.kind != "V":
        table = pd.DataFrame(array)
        places = [where] if array.ndim == 1 else [f"{where}, column {j}," for j in table]
        numbers = [_numeric_column(table[j], place, remedy) for j, place in enumerate(places)]
        return np.column_stack(numbers).reshape(array.shape)
    raise DrolTypeError(f"{where} must hold numbers, but it is {type(values).__name__}.")


def as_labels(labels: Any, where: str, count: int) -> Array:
    """Return the labels as an object array of plain values. Each of the `count` rows needs one."""
    if not isinstance(labels, list | tuple) and np.ndim(labels) != 1:
        raise DrolValueError(f"{where} must be a vector with one label per row.")
    try:
        codes, distinct = factorized(tables.with_clean_labels(tables.as_series(labels)))
    except TypeError:
        raise DrolValueError(f"{where} must be a vector with one label per row.") from None
    if len(codes) != count:
        raise DrolValueError(f"{where} has {len(codes)} labels for {count} rows.")
    if (codes < 0).any():
        raise DrolValueError(f"{where} has a missing or blank label in row {np.argmax(codes < 0)}.")
    keys = (label_key(label) if isinstance(label, str | tuple) else label for label in distinct)
    return np.fromiter(keys, object, len(distinct))[codes]


def require_finite(values: Array, where: str, numbers: Array | None = None) -> None:
    bad = np.flatnonzero(~(np.abs(values) < LARGEST))
    if len(bad):
        value = values[bad[0]]
        what = "a missing value (NaN)" if np.isnan(value) else "an infinite value"
        what = f"a value too large to work with ({value:g})" if np.isfinite(value) else what
        row = bad[0] if numbers is None else numbers[bad[0]]
        raise DrolValueError(
            f"{where} has {what} in row {row} ({len(bad)} such rows in all). "
            "Remove or replace those values."
        )


def _from_table(x: Any, where: str, columns: Sequence[str] | None) -> tuple[Array, Columns]:
    frame = tables.as_frame(x, where)
    names = tuple(frame.columns if columns is None else columns)
    tables.require_columns(frame, names, where)
    frame = frame if names == tuple(frame.columns) else frame[list(names)]
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in frame.dtypes):
        return read_only(frame.to_numpy(dtype=float)), names
    numbers = [_numeric_column(frame[name], f"{where}, column {name!r},") for name in names]
    return np.column_stack(numbers), names


def _numeric_column(column: pd.Series, where: str, remedy: str = _USE_A_FORMULA) -> Array:
    kind = tables.kind_of(column)
    if kind not in ("number", "boolean"):
        held = {"date": "dates", "category": "categories", "text": "text"}.get(kind, "objects")
        raise DrolTypeError(
            f"{where} holds {held} such as {column.dropna().head(1).tolist()}, not numbers. "
            f"{remedy}"
        )
    return tables.as_floats(column)


# Check sampling weights, and rescale them to a mean of 1.


def as_weights(
    given: Any, where: str, count: int, locate: Callable[[int], str] = "row {}".format
) -> Array:
    """Return one weight for each row. They must be finite, non-negative and not all zero."""
    if isinstance(given, str):
        raise DrolValueError(f"{where} must be a vector. Only `drol` takes a column's name.")
    values = as_numbers(given, where)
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
