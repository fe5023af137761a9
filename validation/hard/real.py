"""Real covariates, as tables of standardised columns. Their own outcomes are not used."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from validation.ours.real_sources import load
from validation.paper.stations import WEATHER, readings, season_of

FILES = ("breast", "glioma", "microbes", "wheat", "corn")
SEASONS = {"spring to autumn": ("spring", "autumn"), "autumn to winter": ("autumn", "winter")}


class Tables(NamedTuple):
    sources: list[np.ndarray]
    target: np.ndarray


@cache
def all_rows(name: str, folder: str) -> np.ndarray:
    """The distinct rows of a file, over all its cohorts."""
    rows = np.unique(np.vstack(list(load(name, folder).xs.values())), axis=0)
    return _standardised([rows], rows).target


@cache
def cohorts(name: str, folder: str) -> Tables:
    """The two largest cohorts as sources, and the third largest as the target.

    The same lines of wheat grow in every environment. So its cohorts are three groups of lines, by
    their score on the first principal component, with the middle one as the target.
    """
    if name == "wheat":
        rows = all_rows(name, folder)
        scores = np.linalg.svd(rows, full_matrices=False)[0][:, 0]
        order = np.argsort(scores * np.sign(np.sum(scores**3)))
        low, middle, high = np.array_split(rows[order], 3)
        return _standardised([low, high], middle)
    first, second, third, *_ = sorted(load(name, folder).xs.values(), key=len, reverse=True)
    return _standardised([first, second], third)


@cache
def seasons(shift: str, path: str) -> Tables:
    """Three of Beijing's stations in one season of 2015, and a fourth in a later season."""
    earlier, later = SEASONS[shift]
    sources, _ = season_of(path, 2015, earlier)
    _, targets = season_of(path, 2015, later)
    return _standardised(list(sources.xs.values())[:3], targets.xs["Changping"])


@cache
def weather(path: str) -> np.ndarray:
    """Beijing's five weather columns, over all stations and years. Rain is 0 in most hours."""
    rows = readings(path)[WEATHER].dropna().drop_duplicates().to_numpy()
    return _standardised([rows], rows).target


def _standardised(sources: list[np.ndarray], target: np.ndarray) -> Tables:
    """On the sources' scale, without the columns that are constant there or repeat another."""
    pooled = np.vstack(sources)
    is_kept = (np.ptp(pooled, axis=0) > 0) & ~pd.DataFrame(pooled.T).duplicated().to_numpy()
    mean, scale = pooled[:, is_kept].mean(axis=0), pooled[:, is_kept].std(axis=0)
    *own, last = ((np.unique(x[:, is_kept], axis=0) - mean) / scale for x in (*sources, target))
    return Tables(own, last)
