"""The Beijing air-quality data, from their published files."""

from __future__ import annotations

import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePath

import numpy as np
import pandas as pd

from drol_stats._messages import DrolTypeError, DrolValueError, listing, warn

BEIJING_SOURCES = ("Aotizhongxin", "Dongsi", "Guanyuan", "Tiantan", "Wanliu")
"""The five stations that the paper takes as sources."""
BEIJING_TARGETS = (
    "Changping",
    "Dingling",
    "Gucheng",
    "Huairou",
    "Nongzhanguan",
    "Shunyi",
    "Wanshouxigong",
)
"""The seven stations that the paper takes as targets."""

_STATIONS = sorted(BEIJING_SOURCES + BEIJING_TARGETS)
_SEASONS = ("spring", "summer", "autumn", "winter")
_CALM_BELOW = 0.5
_QUADRANTS = {
    "NE": ("NNE", "NE", "ENE", "E"),
    "SE": ("ESE", "SE", "SSE", "S"),
    "SW": ("SSW", "SW", "WSW", "W"),
    "NW": ("WNW", "NW", "NNW", "N"),
}
_WIND = {point: quadrant for quadrant, points in _QUADRANTS.items() for point in points}


def load_beijing(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read the hourly readings of Beijing's 12 air-quality stations, 2013 to 2017.

    The files are data set 501 of the UCI Machine Learning Repository, from Zhang, Guo, Dong, He,
    Xu and Chen, "Cautionary tales on air-quality improvement in Beijing", Proc. R. Soc. A 473
    (2017). They do not come with this package. No row is dropped, and missing values stay missing.
    A missing station gives a warning.

    Parameters
    ----------
    path : path
        A folder that holds the PRSA_Data files at any depth, their zip (nested or not), or one
        of the files. They must be as published: a file in another format is refused.

    Returns
    -------
    DataFrame
        One row per station and hour, with these columns:

        - `station`, and `role`: "source" or "target", as in the paper.
        - `year` and `season`. Spring is March to May; January and February count in the previous
          year's winter.
        - `date` and `hour`. Neighbouring hours are dependent, so pass ``cluster="date"``.
        - `y`: log(1 + PM2.5), centred within station, year and season.
        - `PM2.5`, `TEMP`, `PRES`, `DEWP`, `RAIN` and `WSPM`, as in the files.
        - `wind`: "calm" where WSPM < 0.5, else "NE" (NNE to E), "SE" (ESE to S), "SW" (SSW to W)
          or "NW" (WNW to N).

    Examples
    --------
    >>> import pathlib, tempfile, drol_stats as ds
    >>> lines = ["year,month,day,hour,PM2.5,TEMP,PRES,DEWP,RAIN,wd,WSPM,station",
    ...          "2015,1,9,0,50,1.5,1020,-9,0,NNE,2.0,Dongsi"]  # a made-up reading
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "PRSA_Data_Dongsi.csv").write_text("\\n".join(lines))
    ...     air = ds.datasets.load_beijing(folder)
    >>> air[["role", "year", "season", "wind"]]
         role  year  season wind
    0  source  2014  winter   NE
    """
    air = pd.concat(
        [_prepared(name, _read_station(name, data)) for name, data in _station_files(path)]
    )
    repeated = air[air.duplicated(["station", "date", "hour"])]
    if len(repeated):
        first = repeated.iloc[0]
        raise DrolValueError(
            f"Station {first['station']} has more than one row for {first['date']:%Y-%m-%d}, hour "
            f"{first['hour']} ({len(repeated)} repeats in all). Is a file there twice?"
        )
    if absent := [name for name in _STATIONS if name not in set(air["station"].unique())]:
        warn("rows-left-out", f"The Beijing data have no rows for station {listing(absent, 12)}.")
    air = air.sort_values(["station", "date", "hour"], ignore_index=True)
    air["y"] -= air.groupby(["station", "year", "season"], observed=True)["y"].transform("mean")
    return air


def _prepared(name: str, raw: pd.DataFrame) -> pd.DataFrame:
    def require(sound: pd.Series, columns: list[str], fault: str) -> None:
        if not sound.all():
            line = sound.index[np.argmin(sound)]
            values = ", ".join(f"{column} = {raw.at[line, column]}" for column in columns)
            raise DrolValueError(f"{name}, line {line}: {values} {fault}.")

    require(raw["station"].isin(_STATIONS), ["station"], "is not one of the 12 stations")
    require(raw["wd"].isin(list(_WIND)) | raw["wd"].isna(), ["wd"], "is not a compass point")
    require(~(raw["PM2.5"] < 0), ["PM2.5"], "is negative")
    require(~(raw["PRES"] < 500), ["PRES"], "is not a pressure in hPa")
    require(~np.isinf(raw[list(MEASURED)]).any(axis=1), list(MEASURED), "is not finite")
    require(raw["hour"].isin(range(24)), ["hour"], "is not an hour from 0 to 23")
    calendar = raw[list(TIME[:3])]
    require(calendar.isin(range(1, 2200)).all(axis=1), list(calendar), "is not a date")
    date = pd.to_datetime(calendar.astype(int), errors="coerce")
    require(date.notna() & (raw["year"] > 1900), list(calendar), "is not a date")

    station = raw["station"].infer_objects()
    wind = raw["wd"].map(_WIND).astype(object).where(raw["WSPM"].notna())
    wind = wind.mask(raw["WSPM"] < _CALM_BELOW, "calm")
    month = raw["month"].to_numpy(dtype=int)
    return pd.DataFrame(
        {
            "station": station,
            "role": np.where(station.isin(BEIJING_SOURCES), "source", "target"),
            "year": raw["year"].to_numpy(dtype=int) - (month < 3),
            "season": pd.Categorical.from_codes((month - 3) % 12 // 3, _SEASONS),
            "date": date,
            "hour": raw["hour"].astype(int),
            "y": np.log1p(raw["PM2.5"]),
            **{column: raw[column] for column in MEASURED},
            "wind": pd.Categorical(wind, ["calm", *_QUADRANTS]),
        }
    )


# Find and read the station files of the Beijing data.

TIME = ("year", "month", "day", "hour")
MEASURED = ("PM2.5", "TEMP", "PRES", "DEWP", "RAIN", "WSPM")
_TYPES = dict.fromkeys((*TIME, *MEASURED), float) | {"wd": object, "station": object}
_EXPECTED = (
    "It must be as published: in UTF-8, with the header in its first line, commas between fields, "
    "and points in numbers."
)
_DEEPEST_ZIP = 3


def _station_files(path: str | os.PathLike[str]) -> list[tuple[str, bytes]]:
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


def _read_station(name: str, content: bytes) -> pd.DataFrame:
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
