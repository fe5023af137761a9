"""Section 6: priors at Nongzhanguan in summer, on 90% subsamples, with 5% of its rows labelled."""

from functools import cache

import numpy as np
import pandas as pd

import drol_stats as ds
from validation.figures import Axes, Curves, curve_points
from validation.paper.priors import along_radii
from validation.paper.protocol import Authors, best_depth, boosting
from validation.paper.stations import season_of
from validation.study import Records, Report, Study, grid
from validation.verdicts import exceeds, means

RADII = (0.0, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0)


def one_round(seed: int, year: int, beijing: str) -> Records:
    data, targets = season_of(beijing, year, "summer", keep=0.9, seed=seed)
    x, y = targets.xs["Nongzhanguan"], targets.ys["Nongzhanguan"]
    few, order = len(y) // 20, np.random.default_rng(seed).permutation(len(y))
    x, y = x[order], y[order]
    own, alone = _depths(beijing, year)
    fit = Authors.of(data, x[few:], boosting(own), "auto", normalize=True)
    return along_radii(
        fit, alone, (x[:few], y[:few]), x[few:], lambda f: ds.reward(y[few:], f), RADII
    )


@cache
def _depths(beijing: str, year: int) -> tuple[int, int]:
    """For the first source, and for as many of its rows as the target has labels."""
    data = season_of(beijing, year, "summer")[0]
    x, y = next(iter(data.xs.values())), next(iter(data.ys.values()))
    return best_depth(x, y), best_depth(x[::20], y[::20])


def analyse(records: pd.DataFrame) -> Report:
    tight = records[records["radius"] <= 0.2]
    claims = [
        exceeds(
            "A ball centred by labels beats the simplex (radius ≤ 0.2)",
            tight,
            "reward",
            "Label",
            "Default",
        ),
        exceeds("DRoL beats the target's labels alone", tight, "reward", "Default", "TargetOnly"),
    ]
    points = curve_points(records, "radius", "reward", "year")
    return Report(means(records, "reward", ["year", "radius"], "method"), claims, points)


STUDY = Study(
    "beijing-priors",
    "Section 6: priors at Nongzhanguan in summer",
    one_round,
    analyse,
    Curves(
        "Section 6: priors of growing radius, in summer.",
        Axes("the prior's radius, ρ", "reward at Nongzhanguan"),
    ),
    grid(year=[2013, 2014, 2015, 2016]),
    grid(year=[2016]),
    rounds=8,
    data=("beijing",),
)
