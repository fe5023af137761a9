"""Real data from several sources, as arrays by source."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import drol_stats as ds
from validation.paper.stations import season_of

FILES = (
    *("wheat", "barley", "mice", "corn", "stemcells", "stroke", "nhanes"),
    *("heart", "microbes", "breast", "glioma"),
)
CLUSTERS = {"wheat": "line", "barley": "line", "mice": "cage", "corn": "sample", "nhanes": "psu"}


class RealSources(NamedTuple):
    """Without clusters each row has a label of its own, and without weights they are all 1."""

    xs: dict[Any, Any]
    ys: dict[Any, Any]
    clusters: dict[Any, Any]
    weights: dict[Any, Any]

    def of_rows(self, masks: dict[Any, Any]) -> "RealSources":
        """Select some rows of each source that `masks` names."""
        return RealSources(*({s: part[s][mask] for s, mask in masks.items()} for part in self))

    def stacked(self) -> list[Any]:
        return [np.concatenate(list(part.values())) for part in self]


@cache
def load(data: str, sources: str, beijing: str = "") -> RealSources:
    """The complete rows of a file, or Beijing's spring of 2016 with days as clusters.

    The missing cells of `heart` are filled, with a column's mean or its commonest level.
    """
    if data == "beijing":
        first, second = season_of(beijing, 2016, "spring")
        ys = first.ys | second.ys
        weights = {name: np.ones(len(y)) for name, y in ys.items()}
        return RealSources(first.xs | second.xs, ys, first.days | second.days, weights)
    table = pd.read_csv(Path(sources, f"{data}.csv.gz"))
    if data == "heart":  # few of its rows are complete
        means, modes = table.mean(numeric_only=True), table.mode().iloc[0]
        table = table.fillna(means).fillna(modes)
    table = table.dropna().reset_index(drop=True)
    cluster = table.pop(CLUSTERS[data]) if data in CLUSTERS else table.index
    weight = np.ones(len(table))
    if data == "nhanes":
        weight = table.pop("weight").to_numpy()
        del table["stratum"]
    x = pd.get_dummies(table.drop(columns=["source", "y"]), drop_first=True)
    columns = (x.to_numpy(float), table["y"].to_numpy(), cluster.to_numpy(), weight)
    rows = table.groupby("source").indices
    return RealSources(*({str(s): column[own] for s, own in rows.items()} for column in columns))


def common_folds(clusters: dict[Any, Any], count: int, seed: int) -> dict[Any, Any]:
    """Each source's fold labels. A cluster has one fold in all sources."""
    everyone = np.concatenate(list(clusters.values()))
    ends = np.cumsum([len(labels) for labels in clusters.values()])[:-1]
    labels = ds.make_folds(len(everyone), count, cluster=everyone, seed=seed)
    return dict(zip(clusters, np.split(labels, ends), strict=True))
