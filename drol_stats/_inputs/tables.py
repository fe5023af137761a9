"""Read any kind of table as pandas, and its columns as plain NumPy types."""

import datetime
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._errors import DrolTypeError, DrolValueError, listing
from drol_stats._inputs.options import suggestion
from drol_stats._types import Array

_NUMBER_AS_TEXT = re.compile(r"[<>]?\s*[-+−]?[$€£]?\s*[.,]?\d[\d.,' \xa0]*([eE][-+]?\d+)?\s*[%€]?")
_DATE_AS_TEXT = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?")
_BLANK_WORDS = {"", "na", "n/a", "nan", "null", "none", "-", "--", "?", ".", "#n/a", "missing"}
_MOST_GATHERED_ROWS = 1000  # A longer column takes more time to copy than pandas takes to visit it.


def is_table(data: Any) -> bool:
    return isinstance(data, pd.DataFrame) or _from_library(data, "polars", "pyarrow")


def as_frame(data: Any, argument: str) -> pd.DataFrame:
    """Return a pandas view of `data` with text column names. It must not be written to."""
    if _from_library(data, "polars"):
        data = data.collect() if hasattr(data, "collect") else data
        data = pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    elif _from_library(data, "pyarrow"):
        data = data.to_pandas(integer_object_nulls=True)
    elif not isinstance(data, pd.DataFrame):
        records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
        named = isinstance(data, np.ndarray) and data.dtype.names is not None
        if not (isinstance(data, Mapping) or records or named):
            raise DrolTypeError(
                f"`{argument}` must be a data frame, a dict of columns or a list of dicts, "
                f"not {type(data).__name__}. For arrays, use `drol_fit`."
            )
        try:
            scalars = isinstance(data, Mapping) and all(np.ndim(v) == 0 for v in data.values())
            data = _from_python([data] if scalars else data)
        except (ValueError, TypeError) as error:
            raise DrolValueError(f"`{argument}` does not form a table: {error}.") from None
    if views := [j for j, dtype in enumerate(data.dtypes) if _is_view(dtype)]:
        data = data.copy(deep=False)
        for j in views:
            data.isetitem(j, as_series(data.iloc[:, j]))
    names = data.columns.tolist()
    if all(isinstance(name, str) for name in names):
        return data
    return data.set_axis([str(from_bytes(name)) for name in names], axis=1)


def as_series(values: Any) -> pd.Series:
    """Convert any vector to a Series that pandas can compute with, without rounding integers."""
    library = type(values).__module__.partition(".")[0]
    if library == "polars":
        return pd.Series(_from_polars(values))
    if library == "pyarrow":
        return values.to_pandas(integer_object_nulls=True)
    if _is_view(getattr(values, "dtype", None)):
        return pd.Series(values.tolist(), getattr(values, "index", None), dtype=object).mask(
            values.isna()
        )
    if isinstance(values, list | tuple):
        return pd.Series(values, dtype=object)
    return pd.Series(values)


def decoded(column: pd.Series) -> pd.Series:
    """Decode any bytes in the column to text. pandas reads the text of SAS files as bytes."""
    if column.dtype.kind in "OS" and any(isinstance(value, bytes) for value in column.to_numpy()):
        return column.astype(object).map(from_bytes)
    return column


def from_bytes(value: Any) -> Any:
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode("utf-8")
    except UnicodeDecodeError:
        return value.decode("latin-1")  # SAS's usual encoding, in which all bytes are letters


def require_columns(frame: pd.DataFrame, names: Sequence[str], where: str) -> None:
    """Check that each name is exactly one column."""
    columns = frame.columns.tolist()
    present = set(columns)
    absent = [name for name in names if name not in present]
    if absent:
        wanted = set(names)
        hint = suggestion(absent[0], [name for name in columns if name not in wanted])
        raise DrolValueError(f"{where} has no column {listing(absent)}.{hint}")
    twice = set(frame.columns[frame.columns.duplicated()]).intersection(names)
    if twice:
        raise DrolValueError(f"{where} has more than one column named {listing(sorted(twice))}.")


def gathered(frame: pd.DataFrame, needed: Sequence[str]) -> pd.DataFrame:
    """Store the columns of each type together, if the frame is short and most of it is `needed`.

    pandas may hold every column apart, as after `pd.read_csv`, and then visits each of them
    whenever rows or columns are selected. A copy holds them together.
    """
    is_short = len(frame) <= _MOST_GATHERED_ROWS
    is_mostly_needed = 2 * len(needed) > frame.shape[1]
    return frame.copy() if is_short and is_mostly_needed else frame


def kind_of(column: pd.Series) -> str:
    """Classify a column as "number", "boolean", "category", "text", "date" or "other"."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary"):
        return "category"
    kinds = {"f": "number", "i": "number", "u": "number", "b": "boolean", "M": "date", "m": "date"}
    if dtype.kind in kinds:
        return kinds[dtype.kind]
    types = {type(value) for value in column.dropna()}
    for kind, accepted in (
        ("boolean", (bool, np.bool_)),
        ("number", (Real, Decimal)),
        ("date", (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64)),
        ("text", (str, Real)),
    ):
        if all(issubclass(found, accepted) for found in types):
            return kind if types else "number"
    return "other"


def as_floats(column: pd.Series) -> Array:
    """Convert a number or boolean column to doubles, with NaN where it is missing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float)
    return column.astype(object).where(column.notna(), np.nan).to_numpy(dtype=float)


def float_matrix(frame: pd.DataFrame, positions: Array) -> Array:
    """Read the number or boolean columns at `positions` as doubles, with NaN for what is missing.

    The result may be a view of the frame, so it must not be written to.
    """
    columns = frame.take(positions, axis=1)
    if all(isinstance(dtype, np.dtype) for dtype in columns.dtypes):
        return columns.to_numpy(dtype=float)  # With `na_value`, pandas would make a copy.
    return columns.to_numpy(dtype=float, na_value=np.nan)


def missing_cells(frame: pd.DataFrame, names: Sequence[str]) -> Array:
    """Say whether each row lacks a value in each of the named columns.

    Numbers are tested as one matrix. `isna` is slow on nullable columns, and passes over a NaN
    in them.
    """
    positions = positions_of(frame, names)
    dtypes = frame.dtypes.to_numpy()[positions]
    is_number = np.array([dtype.kind in "fiub" for dtype in dtypes], dtype=bool)
    is_whole = np.array([isinstance(d, np.dtype) and d.kind in "iub" for d in dtypes], dtype=bool)
    may_be_nan = is_number & ~is_whole
    missing = np.zeros((len(frame), len(names)), dtype=bool, order="F")
    if may_be_nan.any():
        missing[:, may_be_nan] = np.isnan(float_matrix(frame, positions[may_be_nan]))
    if not is_number.all():
        others = frame.take(positions[~is_number], axis=1)
        missing[:, ~is_number] = others.isna().to_numpy(dtype=bool)
    return missing


def positions_of(frame: pd.DataFrame, names: Sequence[str]) -> Array:
    """Find each name among the columns. It must be exactly one of them."""
    position = {name: j for j, name in enumerate(frame.columns.tolist())}
    return np.array([position[name] for name in names], dtype=int)


def disguised(column: pd.Series) -> tuple[str, int] | None:
    """Detect a text column whose distinct values are mostly numbers or dates.

    Return "numbers" or "dates" with the position of a value to quote in an error, preferably one
    that is not a plain number. Return None for any other column.
    """
    words = {value: str(value).strip() for value in column.dropna().unique()}
    filled = [word for word in words.values() if word.casefold() not in _BLANK_WORDS]
    for kind, pattern in (("dates", _DATE_AS_TEXT), ("numbers", _NUMBER_AS_TEXT)):
        if 2 * sum(bool(pattern.fullmatch(word)) for word in filled) > len(filled):
            text = [value for value in words if isinstance(value, str)]
            odd = [value for value in text if not re.fullmatch(r"-?\d+(\.\d+)?", value)]
            return kind, int(np.argmax(column.isin((odd or text)[:1]).to_numpy(dtype=bool)))
    return None


def plain_label(value: Any) -> Any:
    """Convert a label to a built-in Python value, so that 1, 1.0 and np.int64(1) are one label."""
    if isinstance(value, np.datetime64 | datetime.date):
        return pd.Timestamp(value)
    if isinstance(value, np.float32 | np.float16) and not value.is_integer():
        return float(str(value))  # the shortest decimal that it stands for
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Decimal) and value.is_finite():
        value = int(value) if value == int(value) else float(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _from_library(data: Any, *libraries: str) -> bool:
    tabular = type(data).__name__ in ("DataFrame", "LazyFrame", "Table")
    return tabular and type(data).__module__.partition(".")[0] in libraries


def _from_polars(column: Any) -> Any:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if type(column.dtype).__name__ == "Categorical":
        return pd.Categorical(column.to_list())
    if column.dtype.is_integer() and (column.null_count() or str(column.dtype).endswith("128")):
        return pd.Series(column.to_list(), dtype=object)  # NumPy would make them floats
    return column.to_list() if column.dtype.is_nested() else column.to_numpy()


def _from_python(data: Any) -> pd.DataFrame:
    """Build a data frame from Python containers without rounding large integers.

    pandas converts integers among missing values to floats, so a column with a magnitude of 2⁵³ or
    more is read again as objects.
    """
    frame = pd.DataFrame(data)
    long = [name for name in frame.select_dtypes(float) if frame[name].abs().max() >= 2**53]
    if long and not isinstance(data, np.ndarray):
        frame[long] = pd.DataFrame(data, dtype=object)[long]
    return frame


def _is_view(dtype: Any) -> bool:
    """Say whether this is an Arrow view type, such as `string_view`, which pandas cannot index."""
    return isinstance(dtype, pd.ArrowDtype) and "_view" in str(dtype)
