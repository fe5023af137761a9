"""Read any kind of table as pandas, through narwhals, and its columns as numbers or labels."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from drol_stats._data.options import suggestion
from drol_stats._messages import DrolTypeError, DrolValueError, listing
from drol_stats._types import Array

_NUMBER_AS_TEXT = re.compile(r"[<>]?\s*[-+−]?[$€£]?\s*[.,]?\d[\d.,' \xa0]*([eE][-+]?\d+)?\s*[%€]?")
_DATE_AS_TEXT = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?")
_NO_VALUE = {"na", "n/a", "nan", "null", "none", "-", "--", "?", ".", "#n/a", "missing"}
_MOST_GATHERED_ROWS = 1000  # A longer column takes more time to copy than pandas takes to visit it.
_KINDS = {
    "number": ("floating", "integer", "mixed-integer-float", "decimal", "empty"),
    "boolean": ("boolean",),
    "category": ("categorical",),
    "text": ("string", "bytes"),
    "date": ("datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"),
}


def is_table(data: Any) -> bool:
    return isinstance(data, pd.DataFrame) or isinstance(_wrapped(data), nw.DataFrame | nw.LazyFrame)


def as_frame(data: Any, argument: str) -> pd.DataFrame:
    """Return a pandas view of `data` with text column names. It must not be written to."""
    if not isinstance(data, pd.DataFrame):
        data = _from_narwhals(_wrapped(data)) if is_table(data) else _from_python(data, argument)
    if odd := [j for j, dtype in enumerate(data.dtypes) if _needs_pyarrow(dtype)]:
        data = data.copy(deep=False)
        for j in odd:
            data.isetitem(j, as_series(data.iloc[:, j]))
    names = data.columns.tolist()
    if all(isinstance(name, str) for name in names):
        return data
    texts = [name.decode(errors="replace") if isinstance(name, bytes) else name for name in names]
    return data.set_axis(list(map(str, texts)), axis=1)


def as_series(values: Any) -> pd.Series:
    """Convert any vector to a Series that pandas can compute with, without rounding integers."""
    if _needs_pyarrow(getattr(values, "dtype", None)):
        values = pd.Series(values)
        return as_series(values.array.__arrow_array__()).set_axis(values.index)
    if isinstance(values, pd.Series | list | tuple | np.ndarray):
        return pd.Series(values, dtype=object if isinstance(values, list | tuple) else None)
    if hasattr(values, "__arrow_c_array__"):  # narwhals reads only chunked arrays
        return values.to_pandas(integer_object_nulls=True)
    column = _wrapped(values)
    return _from_column(column) if isinstance(column, nw.Series) else pd.Series(values)


def with_clean_labels(column: pd.Series) -> pd.Series:
    """Read bytes as UTF-8, and a blank label as missing, which is how Stata and SPSS store that."""
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    if column.dtype.kind not in "OSU" or kind_of(column) not in ("text", "category"):
        return column
    if pd.api.types.infer_dtype(column.cat.categories if is_factor else column) == "bytes":
        try:
            column = column.map(bytes.decode, na_action="ignore")
        except UnicodeDecodeError as error:
            raise DrolValueError(
                f"Column {column.name!r} holds bytes that are not UTF-8, such as {error.object!r}. "
                "Give its encoding when you read the file, as in pd.read_sas(path, encoding=...)."
            ) from None
    labels = column.cat.categories if is_factor else column.unique()
    if not (blank := [label for label in labels if isinstance(label, str) and not label.strip()]):
        return column
    return column.cat.remove_categories(blank) if is_factor else column.mask(column.isin(blank))


def selected(frame: pd.DataFrame, names: Sequence[str], where: str) -> pd.DataFrame:
    """Return the frame, ready for the named columns to be read. Each must be exactly one column."""
    require_columns(frame, names, where)
    # pandas may hold every column apart, as after `pd.read_csv`, and then visits each of them
    # whenever rows or columns are selected. A deep copy holds them together.
    frame = frame.copy(deep=len(frame) <= _MOST_GATHERED_ROWS and 2 * len(names) > frame.shape[1])
    dtypes = frame.dtypes.to_numpy()
    for j in positions_of(frame, names).tolist():
        if dtypes[j].kind in "OSU":
            frame.isetitem(j, with_clean_labels(frame.iloc[:, j]))
    return frame


def require_columns(frame: pd.DataFrame, names: Sequence[str], where: str) -> None:
    """Check that each name is exactly one column."""
    present = set(frame.columns.tolist())
    if absent := [name for name in names if name not in present]:
        raise DrolValueError(
            f"{where} has no column {listing(absent)}. {instead_of(absent[0], frame, names)}"
        )
    if twice := set(frame.columns[frame.columns.duplicated()]).intersection(names):
        raise DrolValueError(f"{where} has more than one column named {listing(sorted(twice))}.")


def instead_of(name: str, frame: pd.DataFrame, taken: Sequence[str] = ()) -> str:
    """Say what the frame has, for a message about a column that it lacks."""
    columns = frame.columns.tolist()
    has = f"Its columns are {listing(columns)}." if columns else "It has no columns."
    if name in frame.index.names:
        return f"{has} {name!r} is in its index, which `.reset_index()` turns into columns."
    return has + suggestion(name, sorted(set(columns).difference(taken)))


def kind_of(column: pd.Series) -> str:
    """Classify a column as "number", "boolean", "category", "text", "date" or "other"."""
    found = pd.api.types.infer_dtype(column.dropna() if column.dtype == object else column)
    if found.startswith("mixed") and column.dropna().map(pd.api.types.is_scalar).all():
        is_number = column.dropna().map(pd.api.types.is_number)
        return "number" if is_number.all() else "text"
    return next((kind for kind, names in _KINDS.items() if found in names), "other")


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
    filled = [word for word in words.values() if word.casefold() not in _NO_VALUE]
    for kind, pattern in (("dates", _DATE_AS_TEXT), ("numbers", _NUMBER_AS_TEXT)):
        if 2 * sum(bool(pattern.fullmatch(word)) for word in filled) > len(filled):
            text = [value for value in words if isinstance(value, str)]
            odd = [value for value in text if not re.fullmatch(r"-?\d+(\.\d+)?", value)]
            return kind, int(np.argmax(column.isin((odd or text)[:1]).to_numpy(dtype=bool)))
    return None


def _wrapped(data: Any) -> Any:
    """Return a frame or a column of any library as narwhals has it, and anything else as it is."""
    native = nw.to_native(data, pass_through=True)  # the user's may be of another narwhals API
    return nw.from_native(native, pass_through=True, allow_series=True)


def _from_narwhals(frame: Any) -> pd.DataFrame:
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if frame.implementation.is_pandas_like():
        return frame.to_pandas()
    return pd.DataFrame({column.name: _from_column(column) for column in frame.iter_columns()})


def _from_column(column: Any) -> pd.Series:
    """narwhals' own `to_pandas` needs PyArrow for Polars, and rounds integers among nulls."""
    dtype = column.dtype
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), dtype.categories, ordered=True))
    if dtype == nw.Categorical and column.implementation.is_polars():
        return pd.Series(pd.Categorical(column.to_list()))
    if dtype == nw.Categorical or column.implementation.is_pandas_like():
        return column.to_frame().to_pandas().iloc[:, 0]
    if dtype == nw.Datetime and dtype.time_zone:
        return pd.Series(pd.to_datetime(column.to_numpy(), utc=True).tz_convert(dtype.time_zone))
    is_whole = dtype == nw.Boolean or (dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128))
    if dtype.is_float() or dtype.is_temporal() or (is_whole and not column.null_count()):
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)


def _from_python(data: Any, argument: str) -> pd.DataFrame:
    """Build a frame from a dict of columns, a list of dicts, or an array with named fields."""
    is_records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    is_named = isinstance(data, np.ndarray) and data.dtype.names is not None
    if not (isinstance(data, Mapping) or is_records or is_named):
        raise DrolTypeError(
            f"`{argument}` must be a data frame, a dict of columns or a list of dicts, not "
            f"{type(data).__name__}."
            + " For arrays, use `drol_fit`."
            * isinstance(data, np.ndarray)
        )
    if isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values()):
        data = [data]
    elif isinstance(data, Mapping):
        data = {k: as_series(v) if is_foreign_vector(v) else v for k, v in data.items()}
    try:
        frame = pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise DrolValueError(f"`{argument}` does not form a table: {error}.") from None
    # pandas rounds long integers if they lie among missing values.
    long = [name for name in frame.select_dtypes(float) if frame[name].abs().max() >= 2**53]
    if long and not is_named:
        frame[long] = pd.DataFrame(data, dtype=object)[long]
    return frame


def is_foreign_vector(values: Any) -> bool:
    """Whether this is a column of a library other than pandas and NumPy."""
    is_column = hasattr(values, "__arrow_c_array__") or isinstance(_wrapped(values), nw.Series)
    return is_column and not isinstance(values, pd.Series)


def _needs_pyarrow(dtype: Any) -> bool:
    """pandas takes an Arrow dictionary for no factor, and cannot index a view type."""
    return isinstance(dtype, pd.ArrowDtype) and bool(re.search("^dictionary|_view", str(dtype)))


# Labels of sources, clusters and levels, which stay the same however they were stored.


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
