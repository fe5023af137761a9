"""Which call should be advised? Four of them against pooled models, on eleven real data sets.

Each replication splits the clusters into four folds, and each fold scores the fits to the others. A
source's score is the share of its variance that is explained once its intercept is refitted, summed
over the folds. The scored rows are the sources' own, so no target is given. Every call has
`demean`, the data's clusters and weights, and the binomial family if the outcome is binary.

The lowest of 152 small hospitals' scores is nearly all noise, so stroke is judged by its mean
source alone. The call to advise is the one whose largest shortfall from pooled ridge is the least:
in the worst source, or on stroke in the mean source.

Acceptance ranges, for the fit that `cv_drol` advises. Its mean source is compared with that of the
best of three pooled models, which is chosen with hindsight for each data set. It is at most 0.02
below that on any data set, and at most 0.005 on average. On wheat and barley, whose sources
conflict, its worst source gains at least 0.08 and 0.12 over pooled ridge. These data were at hand
when the search was designed.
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

LEAST_GAINS, BY_MEAN_ALONE = {"wheat": 0.08, "barley": 0.12}, "stroke"
MOST_LOSS, MOST_MEAN_LOSS = 0.02, 0.005
POOLED_LEARNERS = ("ridge", "lasso_cv", "lasso_post")
POOLED, SEARCH = "pooled ridge", "cv.advised"
_FOLDS = 4


def one_round(seed: int, data: str, fold: int, sources: str) -> Records:
    real = load(data, sources)
    held = {s: own == fold for s, own in _folds(real.clusters, seed).items()}
    xs, ys, clusters, weights = ({s: v[~held[s]] for s, v in part.items()} for part in real)
    common: dict[str, Any] = {"cluster": clusters, "demean": True, "seed": seed}
    if any(np.ptp(own) for own in weights.values()):
        common["sample_weight"] = weights
    if np.isin(np.concatenate(list(ys.values())), (0, 1)).all():
        common["family"] = "binomial"
    cv = ds.cv_drol_fit(xs, ys, **common)
    borrowing = ds.drol_fit(xs, ys, learner="ridge", borrow=True, **common)
    models: dict[str, Any] = {
        **{
            f"pooled {name}": ds.baselines.pooled(xs, ys, learner=name, **common)
            for name in POOLED_LEARNERS
        },
        SEARCH: cv.advised,
        "the defaults": ds.drol_fit(xs, ys, **common),
        "ridge, borrow": borrowing,
        "its plug-in": borrowing.update(correction="none"),
    }
    said = {"ahead": cv.verdict.startswith("DRoL")}
    test, records = real.of_rows(held), []
    rewards = ds.baselines.compare(
        models, test.xs, test.ys, demean=True, sample_weight=test.weights
    )
    for s, weight in test.weights.items():
        for method in models:
            explained = rewards.loc[method, s] * weight.sum()
            sums = {"explained": explained, "total": _squares(test.ys[s], weight)}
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
    sums = records.groupby([*keys, "source"], sort=False)[["explained", "total"]].sum()
    shares = (sums["explained"] / sums["total"]).groupby(keys, sort=False)
    scores = shares.agg(worst="min", mean="mean")
    means = scores.groupby(keys[:2], sort=False).mean()
    cells = means["worst"].map("{:.3f} / ".format) + means["mean"].map("{:.3f}".format)
    table = cells.unstack("method", sort=False)
    pooled = [f"pooled {name}" for name in POOLED_LEARNERS]
    best = means["mean"].unstack("method", sort=False)[pooled].idxmax(axis=1)
    of_best = [f"{cells[data, name]} ({name.split()[1]})" for data, name in best.items()]
    table = table.drop(columns=pooled[1:])
    table.insert(1, "best pooled", pd.Series(of_best, best.index))
    searches = records.drop_duplicates(["data", "round", "fold"]).groupby("data", sort=False)
    table["verdicts for DRoL"] = searches["ahead"].agg(lambda said: f"{said.sum()} of {len(said)}")

    shown, by_round = scores[~scores.index.isin(pooled[1:], "method")], scores.sort_index()
    gains = shown.sub(shown.xs(POOLED, level="method")).reorder_levels(keys).sort_index()
    over_best = pd.DataFrame(
        {d: by_round["mean"][d, SEARCH] - by_round["mean"][d, name] for d, name in best.items()}
    )
    claims = [*_range_claims(over_best, gains.xs(SEARCH, level="method")), _shortfalls(gains)]
    return Report(table.reset_index(), claims, shown.reset_index())


def _range_claims(over_best: pd.DataFrame, gains: pd.DataFrame) -> Iterator[Claim]:
    """`over_best` has the mean source's gain over the best pooled model, by round and data set."""
    least = over_best.mean().sort_values()
    yield Claim(
        f"In the mean source, `{SEARCH}` is at most {MOST_LOSS} below the best pooled model",
        "; ".join(f"{data} {mean_and_error(over_best[data])}" for data in least.index[:3]),
        bool(least.min() >= -MOST_LOSS),
    )
    yield Claim(
        f"Over the data sets, it is on average at most {MOST_MEAN_LOSS} below",
        mean_and_error(over_best.mean(axis=1)),
        bool(least.mean() >= -MOST_MEAN_LOSS),
    )
    for data, own in gains["worst"].groupby("data"):
        if data in LEAST_GAINS:
            says = f"{data}: its worst source gains at least {LEAST_GAINS[data]} over pooled ridge"
            yield Claim(says, mean_and_error(own), bool(own.mean() >= LEAST_GAINS[data]))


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
    "Variance explained in held-out rows of real data, against pooling",
    one_round,
    analyse,
    draw,
    grid(data=FILES, fold=range(_FOLDS)),
    grid(data=["corn"], fold=[0]),
    rounds=5,
    quick_rounds=1,
    data=("sources",),
)
