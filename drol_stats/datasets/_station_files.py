"""Find the station files of the Beijing data, and read one however it was saved."""

import codecs
import csv
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePath

import numpy as np
import pandas as pd

from drol_stats._errors import DrolTypeError, DrolValueError, listing

TIME = ("year", "month", "day", "hour")
MEASURED = ("PM2.5", "TEMP", "PRES", "DEWP", "RAIN", "WSPM")
_NEEDED = (*TIME, *MEASURED, "wd", "station")
_MISSING = ("", "NA", "N/A", "#N/A", "NAN", "NULL")
_DEEPEST_ZIP = 3
# Digits in groups of three. A point or comma surely groups them only if the other one follows.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?!\1)([.,]\d+)?")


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
    lines = re.split(r"\r\n|\r|\n", _decode(content))
    start, delimiter, header = _find_header(name, lines)
    positions = [header.index(column.casefold()) for column in _NEEDED]
    records, numbers = [], []
    reader = csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True)
    try:
        for fields in reader:
            if not "".join(fields).strip():
                continue
            if len(fields) <= max(positions) or "".join(fields[len(header) :]).strip():
                raise csv.Error(f"it has {len(fields)} fields, but the header has {len(header)}")
            records.append(fields[: max(positions) + 1])
            numbers.append(start + 1 + reader.line_num)
    except csv.Error as error:
        raise DrolValueError(f"{name}, line {start + 1 + reader.line_num}: {error}.") from None
    if not records:
        raise DrolValueError(f"{name} has a header but no rows.")
    fields_by_column = np.array(records, dtype=object).T
    table = {}
    for column, position in zip(_NEEDED, positions, strict=True):
        codes, distinct = pd.factorize(fields_by_column[position])
        words = [word.strip().upper() for word in distinct]
        values: list[object] = [None if word in _MISSING else word for word in words]
        if column not in ("wd", "station"):
            marks = {found[1] for found in map(_GROUPED.fullmatch, words) if found and found[2]}
            values = [_number(word, column, marks) for word in words]
            if None in values:
                bad = values.index(None)
                raise DrolValueError(
                    f"{name}, line {numbers[int(np.argmax(codes == bad))]}: column {column!r} has "
                    f"{distinct[bad]!r}, which cannot be read as a number without guessing."
                )
        table[column] = np.array(values, object if column in ("wd", "station") else float)[codes]
    return pd.DataFrame(table, index=numbers)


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


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        try:
            return content.decode("utf-8-sig").rstrip("\x1a")
        except UnicodeDecodeError:
            # Beyond ASCII we read only the marks between thousands, which Windows' pages share.
            content, encoding = content.removeprefix(codecs.BOM_UTF8), "cp1252"
    return content.decode(encoding, errors="replace").rstrip("\x1a")


def _find_header(name: str, lines: list[str]) -> tuple[int, str, list[str]]:
    wanted = {column.casefold() for column in _NEEDED}
    candidates = [
        (
            number,
            delimiter,
            [field.strip().strip('"').strip().casefold() for field in line.split(delimiter)],
        )
        for number, line in enumerate(lines[:50])
        for delimiter in ",;\t|"
    ]
    number, delimiter, header = max(candidates, key=lambda found: len(wanted & set(found[2])))
    if absent := [column for column in _NEEDED if column.casefold() not in header]:
        raise DrolValueError(f"{name} has no header line with the column {listing(absent)}.")
    if twice := [column for column in _NEEDED if header.count(column.casefold()) > 1]:
        raise DrolValueError(f"{name} has more than one column named {listing(twice)}.")
    return number, delimiter, header


def _number(word: str, column: str, marks: set[str]) -> float | None:
    """Parse a number. Return NaN if it is missing, and None if it is ambiguous or not a number.

    `marks` holds the characters that are known to separate thousands somewhere in the column.
    """
    if word in _MISSING:
        return np.nan
    word = word.replace("−", "-")
    grouped = _GROUPED.fullmatch(word)
    if grouped and (grouped[1] in marks or grouped[1] not in ".,"):
        word = word.replace(grouped[1], "")
    elif column in ("PRES", "year", "PM2.5") and re.fullmatch(r"[12][.,]\d{3}", word):
        return None  # the mark may separate thousands or decimals
    if re.fullmatch(r"[-+]?\d*,\d+", word):
        word = word.replace(",", ".")
    return float(word) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(E[-+]?\d\d?)?", word) else None
