"""Find and read the station files of the Beijing data."""

import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePath

import pandas as pd

from drol_stats._errors import DrolTypeError, DrolValueError, listing

TIME = ("year", "month", "day", "hour")
MEASURED = ("PM2.5", "TEMP", "PRES", "DEWP", "RAIN", "WSPM")
_TYPES = dict.fromkeys((*TIME, *MEASURED), float) | {"wd": object, "station": object}
_EXPECTED = (
    "It must be as published: in UTF-8, with the header in its first line, commas between fields, "
    "and points in numbers."
)
_DEEPEST_ZIP = 3


def station_files(path: str | os.PathLike[str]) -> list[tuple[str, bytes]]:
    """Return the name and bytes of each PRSA_Data file in a folder or zip, or of one file."""
    if not isinstance(path, str | os.PathLike):
        raise DrolTypeError(f"`path` must be a folder or a zip file, not {type(path).__name__}.")
    root = Path(path).expanduser()
    if not root.exists():
        raise DrolValueError(f"`path` {str(root)!r} does not exist.")
    if root.is_dir():
        inside = sorted(file for file in root.rglob("*") if file.is_file())
        found = [(file.name, file.read_bytes()) for file in inside if _is_station(file.name)]
        archives = [] if found else [file for file in inside if _is_zip(file.name)]
    else:
        archives = [root] if _is_zip(root.name) or zipfile.is_zipfile(root) else []
        found = [] if archives else [(root.name, root.read_bytes())]
    for archive in archives:
        found += _unzip(archive, archive.name, 1)
    if not found:
        raise DrolValueError(
            f"`path` {str(root)!r} holds no PRSA_Data_*.csv files. They are data set 501 of the "
            "UCI Machine Learning Repository: https://archive.ics.uci.edu/dataset/501"
        )
    return found


def read_station(name: str, content: bytes) -> pd.DataFrame:
    """Read the columns that `load_beijing` needs from a station's file, indexed by line number."""
    try:
        table = pd.read_csv(io.BytesIO(content), dtype=_TYPES, skip_blank_lines=False)
    except ValueError as error:
        raise DrolValueError(f"{name} cannot be read ({str(error).strip()}). {_EXPECTED}") from None
    if absent := [column for column in _TYPES if column not in table]:
        raise DrolValueError(
            f"{name} has no column {listing(absent)}. Its columns are {listing(table)}. {_EXPECTED}"
        )
    if not isinstance(table.index, pd.RangeIndex) or any(f"{own}.1" in table for own in _TYPES):
        raise DrolValueError(f"{name} has a column with no name, or with another's. {_EXPECTED}")
    table = table.set_axis(table.index + 2).dropna(how="all")
    if table.empty:
        raise DrolValueError(f"{name} has a header but no rows.")
    return table[list(_TYPES)]


def _is_station(name: str) -> bool:
    return re.fullmatch(r"prsa_data.*\.(csv|tsv|txt)", name, re.IGNORECASE) is not None


def _is_zip(name: str) -> bool:
    return name.lower().endswith(".zip") and not name.startswith("._")


def _unzip(source: Path | io.BytesIO, name: str, depth: int) -> Iterator[tuple[str, bytes]]:
    try:
        with zipfile.ZipFile(source) as archive:
            for member in sorted(archive.namelist()):
                base = PurePath(member).name
                if _is_station(base):
                    yield base, archive.read(member)
                elif _is_zip(base) and depth < _DEEPEST_ZIP:
                    yield from _unzip(io.BytesIO(archive.read(member)), base, depth + 1)
    except (zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise DrolValueError(f"{name} cannot be read as a zip file: {error}.") from None
