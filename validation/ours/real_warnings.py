"""How often do the bound and the prediction intervals warn on real data?

Each data set is fitted by ridge with `demean`, to its five largest sources at most. There are three
kinds of target:

- a random quarter of the rows, which is a mixture of the sources;
- one of the sources, which is left out of the fit, for each in turn;
- a random quarter of one source's rows, with that source alone fitted, so that there is no shift.

There is no acceptance range. The last kind shows the rate of false alarms on real columns.
"""

import warnings
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation.figures import caption, panels
from validation.ours.real_sources import FILES, RealSources, common_folds, load
from validation.study import Claim, Records, Report, Study, grid

_MOST_SOURCES = 5
_TARGETS = ("no shift", "a mixture of the sources", "a new source")
_RESULTS = ["bound", "prediction intervals"]


def one_round(seed: int, data: str, sources: str, beijing: str) -> Records:
    real = load(data, sources, beijing)
    names = sorted(real.ys, key=lambda name: -len(real.ys[name]))[:_MOST_SOURCES]
    folds = common_folds({name: real.clusters[name] for name in names}, 4, seed)
    training, held = ({s: (folds[s] == 0) == is_held for s in names} for is_held in (False, True))
    whole = {name: folds[name] >= 0 for name in names}
    cases = [(_TARGETS[1], training, held)]
    for name in names:
        others = {s: rows for s, rows in whole.items() if s != name}
        cases.append((_TARGETS[0], {name: training[name]}, {name: held[name]}))
        cases.append((_TARGETS[2], others, {name: whole[name]}))
    return [
        {"target": kind} | _warned(real.of_rows(labelled), real.of_rows(target).stacked(), seed)
        for kind, labelled, target in cases
    ]


def _warned(real: RealSources, target: Any, seed: int) -> dict[str, bool]:
    x, _, clusters, weights = target
    fit = ds.drol_fit(
        real.xs, real.ys, x, learner="ridge", demean=True, cluster=real.clusters, seed=seed,
        sample_weight=real.weights, target_cluster=clusters, target_weight=weights,
    )  # fmt: skip
    said = fit.assess().warnings
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.predict(interval="prediction", level=0.9)
    return {
        "bound": bool(said),
        "prediction intervals": bool(caught),
        "poor overlap": any("overlaps the target" in text for text in said),
    }


def analyse(records: pd.DataFrame) -> Report:
    shares = records.groupby(["target", "data"], sort=False)[[*_RESULTS, "poor overlap"]].mean()
    claims = [
        Claim(
            f"Fits that warn: {target}",
            f"the bound {own['bound'].mean():.0%} (poor overlap {own['poor overlap'].mean():.0%}); "
            f"prediction intervals {own['prediction intervals'].mean():.0%}",
            None,
        )
        for target, own in shares.groupby("target", sort=False)
    ]
    table = shares["bound"].unstack("target")[list(_TARGETS)].reset_index()
    return Report(table, claims, shares.reset_index())


def draw(points: pd.DataFrame) -> Figure:
    figure, axes = panels(2)
    names = list(points["data"].unique())
    for ax, result in zip(axes, _RESULTS, strict=True):
        for offset, target in zip((-0.2, 0, 0.2), _TARGETS, strict=True):
            own = points[points["target"] == target]
            ax.plot(own[result], own["data"].map(names.index) + offset, "o", ms=4, label=target)
        ax.set_yticks(range(len(names)), names)
        ax.set(title=result, xlabel="share of fits that warn", ylim=(len(names) - 0.5, -0.5))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    caption(figure, "Warnings on real data, by the kind of target.")
    return figure


STUDY = Study(
    "real-warnings",
    "How often the bound warns on real data, by the kind of target",
    one_round,
    analyse,
    draw,
    grid(data=[*FILES, "beijing"]),
    grid(data=["heart"]),
    rounds=1,
    quick_rounds=1,
    data=("sources", "beijing"),
)
