"""The advised call against pooled ridge, on held-out rows of four real data sets.

Each round splits the clusters into four folds. A fold's covariates are the target, and its outcomes
score the fit. A source's score is the share of its variance that is explained, summed over the
folds. Pooling has an intercept per source, and chooses its penalty by the same clusters. Beijing is
spring 2016, with all twelve stations as sources and days as clusters.

Pass bands, for ridge with `demean` and `borrow`: the worst source is at least 0.05 above pooling
on wheat and barley, and at most 0.02 below on mice; the mean source is within 0.045 on those three.
The aim is to be no more than 0.01 below in the worst source of any data set.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation.figures import panels
from validation.ours.real_sources import common_folds, load
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import mean_and_error

LEAST_GAIN = {"wheat": 0.05, "barley": 0.05, "mice": -0.02}
MOST_MEAN_LOSS, AIM = 0.045, -0.01
ADVISED = "ridge, demean, borrow"


def one_round(seed: int, data: str, sources: str, beijing: str) -> Records:
    xs, ys, clusters, _ = load(data, sources, beijing)
    folds = common_folds(clusters, 4, seed)
    records = []
    for a in range(4):
        x, y, cluster = ({s: v[folds[s] != a] for s, v in d.items()} for d in (xs, ys, clusters))
        target = np.vstack([xs[s][folds[s] == a] for s in xs])
        common: dict[str, Any] = {"cluster": cluster, "seed": seed}
        advised = ds.drol_fit(x, y, target, learner="ridge", demean=True, borrow=True, **common)
        models: dict[str, Any] = {
            "pooled ridge": ds.baselines.pooled(x, y, learner="ridge", demean=True, **common),
            ADVISED: advised,
            "the same, plug-in": advised.update(correction="none"),
            "the defaults": ds.drol_fit(x, y, target, benchmark="mean", **common),
        }
        for s in xs:
            held, outcome = xs[s][folds[s] == a], ys[s][folds[s] == a]
            for method, model in models.items():
                gain = ds.reward(outcome, model.predict(held), demean=True)
                sums = {"explained": gain * len(held), "total": outcome.var() * len(held)}
                records.append({"method": method, "source": s} | sums)
    return records


def analyse(records: pd.DataFrame) -> Report:
    keys = ["data", "method", "round"]
    sums = records.groupby([*keys, "source"], sort=False)[["explained", "total"]].sum()
    shares = (sums["explained"] / sums["total"]).groupby(keys, sort=False)
    scores = shares.agg(worst="min", mean="mean")
    claims = []
    for data in records["data"].unique():
        own = scores.xs(data)
        gain = own.xs(ADVISED) - own.xs("pooled ridge")
        worst, least = gain["worst"].mean(), LEAST_GAIN.get(data, AIM)
        says = f"{data}: the worst source's gain over pooling is at least {least:g}"
        claims.append(Claim(says, mean_and_error(gain["worst"]), bool(worst >= least)))
        close = bool(abs(gain["mean"].mean()) <= MOST_MEAN_LOSS) if data in LEAST_GAIN else None
        says = f"{data}: the mean source is within {MOST_MEAN_LOSS} of pooling"
        claims.append(Claim(says, mean_and_error(gain["mean"]), close))
    table = scores.groupby(keys[:2], sort=False).agg(mean_and_error).reset_index()
    return Report(table, claims, scores.reset_index())


def draw(points: pd.DataFrame) -> Figure:
    groups = list(points.groupby("data", sort=False))
    figure, axes = panels(len(groups))
    for ax, (data, own) in zip(axes, groups, strict=True):
        for method, rounds in own.groupby("method", sort=False):
            ax.plot(rounds["mean"], rounds["worst"], "o", label=method)
        ax.set(title=data, xlabel="variance explained: mean source", ylabel="worst source")
    axes[0].legend(fontsize=8)
    return figure


STUDY = Study(
    "real-data",
    "Variance explained in held-out rows of real data, against pooled ridge",
    one_round,
    analyse,
    draw,
    grid(data=[*LEAST_GAIN, "beijing"]),
    grid(data=["barley"]),
    rounds=5,
    quick_rounds=1,
    data=("sources", "beijing"),
)
