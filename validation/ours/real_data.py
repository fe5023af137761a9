"""Which call should be advised? Four of them against pooled ridge, on eleven real data sets.

Each replication splits the clusters into four folds, and each fold scores the fits to the others. A
source's score is the share of its variance that is explained, summed over the folds. The scored
rows are the sources' own, so no target is given. Every call has `demean`, and the data's clusters
and weights.

The lowest of 152 small hospitals' scores is nearly all noise, so stroke is judged by its mean
source alone. The call to advise is the one whose largest shortfall from pooling is the least: in
the worst source, or on stroke in the mean source.

Acceptance ranges, for the fit that `cv_drol` advises. On wheat and barley, whose sources conflict,
the worst source is at least 0.05 above pooling and the mean source at most 0.045 below. Elsewhere
neither is more than 0.02 below. These data were at hand when the search was designed.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation.figures import caption, panels
from validation.ours.real_sources import FILES, common_folds, load
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import mean_and_error

IN_CONFLICT, BY_MEAN_ALONE = ("wheat", "barley"), "stroke"
LEAST_GAIN, MOST_MEAN_COST, MOST_LOSS = 0.05, 0.045, 0.02
POOLED, SEARCH = "pooled ridge", "cv.advised"
_FOLDS = 4
_WHERE = {"worst": "in the worst source", "mean": "on average"}


def one_round(seed: int, data: str, fold: int, sources: str) -> Records:
    real = load(data, sources)
    held = {s: own == fold for s, own in _folds(real.clusters, seed).items()}
    xs, ys, clusters, weights = ({s: v[~held[s]] for s, v in part.items()} for part in real)
    common: dict[str, Any] = {"cluster": clusters, "demean": True, "seed": seed}
    if any(np.ptp(own) for own in weights.values()):
        common["sample_weight"] = weights
    cv = ds.cv_drol_fit(xs, ys, **common)
    borrowing = ds.drol_fit(xs, ys, learner="ridge", borrow=True, **common)
    models: dict[str, Any] = {
        POOLED: ds.baselines.pooled(xs, ys, learner="ridge", **common),
        SEARCH: cv.advised,
        "the defaults": ds.drol_fit(xs, ys, **common),
        "ridge, borrow": borrowing,
        "its plug-in": borrowing.update(correction="none"),
    }
    said = {"advice": cv.advice, "ahead": cv.verdict.startswith("DRoL")}
    records = []
    for s, rows in held.items():
        x, y, weight = real.xs[s][rows], real.ys[s][rows], real.weights[s][rows]
        for method, model in models.items():
            sums = {"left": _squares(y - model.predict(x), weight), "total": _squares(y, weight)}
            records.append({"method": method, "source": s} | sums | said)
    return records


def _folds(clusters: dict[Any, Any], seed: int) -> dict[Any, Any]:
    """Sources that share no cluster are split apart, so that a small one keeps enough rows."""
    labels = np.concatenate([np.unique(own) for own in clusters.values()])
    if len(np.unique(labels)) < len(labels):
        return common_folds(clusters, _FOLDS, seed)
    return {
        s: ds.make_folds(len(own), _FOLDS, cluster=own, seed=seed) for s, own in clusters.items()
    }


def _squares(values: Any, weight: Any) -> float:
    """About their mean."""
    return float(weight @ (values - np.average(values, weights=weight)) ** 2)


def analyse(records: pd.DataFrame) -> Report:
    keys = ["data", "method", "round"]
    sums = records.groupby([*keys, "source"], sort=False)[["left", "total"]].sum()
    shares = (1 - sums["left"] / sums["total"]).groupby(keys, sort=False)
    scores = shares.agg(worst="min", mean="mean")
    gains = scores.sub(scores.xs(POOLED, level="method")).reorder_levels(keys).sort_index()

    means = scores.groupby(keys[:2], sort=False).mean()
    cells = means["worst"].map("{:.3f} / ".format) + means["mean"].map("{:.3f}".format)
    table = cells.unstack("method", sort=False)
    searches = records.drop_duplicates(["data", "round", "fold"]).groupby("data", sort=False)
    table["verdicts for DRoL"] = searches["ahead"].agg(lambda said: f"{said.sum()} of {len(said)}")
    table["most often advised"] = searches["advice"].agg(lambda names: names.mode()[0])
    claims = [*_range_claims(gains.xs(SEARCH, level="method")), _shortfalls(gains)]
    return Report(table.reset_index(), claims, scores.reset_index())


def _range_claims(gains: pd.DataFrame) -> Iterator[Claim]:
    for data, own in gains.groupby("data"):
        least = {"worst": -MOST_LOSS, "mean": -MOST_LOSS}
        if data in IN_CONFLICT:
            least = {"worst": LEAST_GAIN, "mean": -MOST_MEAN_COST}
        if data == BY_MEAN_ALONE:
            del least["worst"]
        gains_asked = " and ".join(
            f"{'gains at least' if value > 0 else 'loses at most'} {abs(value):g} {_WHERE[part]}"
            for part, value in least.items()
        )
        yield Claim(
            f"{data}: `{SEARCH}` {gains_asked}",
            " and ".join(mean_and_error(own[part]) for part in least),
            all(own[part].mean() >= value for part, value in least.items()),
        )


def _shortfalls(gains: pd.DataFrame) -> Claim:
    means = gains.groupby(["data", "method"]).mean().drop(POOLED, level="method")
    by_mean_alone = means.index.get_level_values("data") == BY_MEAN_ALONE
    judged = means["mean"].where(by_mean_alone, means["worst"])
    largest = (-judged).groupby("method").max().sort_values()
    measured = "; ".join(f"{method} {value:.3f}" for method, value in largest.items())
    says = "Each call's largest loss in the worst source, or for stroke on average"
    return Claim(says, measured, None)


def draw(points: pd.DataFrame) -> Figure:
    groups = list(points.groupby("data", sort=False))
    figure, axes = panels(len(groups), columns=min(len(groups), 3))
    for ax, (data, own) in zip(axes, groups, strict=True):
        for marker, (method, rounds) in zip(
            "so^vx", own.groupby("method", sort=False), strict=True
        ):
            ax.plot(rounds["mean"], rounds["worst"], marker, alpha=0.7, label=method)
        ax.set(title=data, xlabel="mean source", ylabel="worst source")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    caption(figure, "The share of variance explained in held-out rows. A point for each split.")
    return figure


STUDY = Study(
    "real-data",
    "Variance explained in held-out rows of real data, against pooled ridge",
    one_round,
    analyse,
    draw,
    grid(data=FILES, fold=range(_FOLDS)),
    grid(data=["corn"], fold=[0]),
    rounds=5,
    quick_rounds=1,
    data=("sources",),
)
