"""The Beijing data of one season, as arrays. The studies score complete rows only."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import drol_stats as ds

WEATHER = ["TEMP", "PRES", "DEWP", "RAIN", "WSPM"]
SEASONS = ("spring", "summer", "autumn", "winter")


@dataclass(frozen=True)
class Stations:
    xs: dict[str, Any]
    ys: dict[str, Any]
    days: dict[str, Any]


def season_of(path: str, year: int, season: str, keep: float = 1, seed: int = 0) -> list[Stations]:
    """The sources, then the targets: a random share `keep` of each one's rows, in time order."""
    air = readings(path)
    rows = air[(air["year"] == year) & (air["season"] == season)]
    rows = rows.dropna(subset=["y", "wind", *WEATHER])
    rows = rows.groupby("station", observed=True).sample(frac=keep, random_state=seed).sort_index()
    x = pd.get_dummies(rows[[*WEATHER, "wind"]], drop_first=True).to_numpy(float)
    columns = (x, rows["y"].to_numpy(), pd.factorize(rows["date"])[0])
    return [
        Stations(*({s: c[np.asarray(rows["station"] == s)] for s in names} for c in columns))
        for names in (ds.datasets.BEIJING_SOURCES, ds.datasets.BEIJING_TARGETS)
    ]


@cache
def readings(path: str) -> pd.DataFrame:
    return ds.datasets.load_beijing(path)
