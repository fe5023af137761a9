"""How often do the bound, the prediction intervals and the marginal effects warn on real data?

Each data set is fitted by ridge with `demean`, to its five largest sources at most. There are four
kinds of target:

- a random quarter of the rows, which is a mixture of the sources;
- one of the sources, which is left out of the fit, for each in turn;
- a random quarter of one source's rows, with that source alone fitted, so that there is no shift;
- none, so that the pooled sources stand in.

Only warnings about overlap count for the effects, and not those that name a constant column.

Acceptance range: with no shift, and with no target, each result warns in at most 10% of fits.
"""

import warnings
from contextlib import suppress
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation.figures import caption, panels
from validation.ours.real_sources import FILES, RealSources, common_folds, load
from validation.study import Claim, Records, Report, Study, grid

_MOST_SOURCES = 5
_TARGETS = ("no shift", "a mixture of the sources", "a new source", "no target")
MOST_WARNED = 0.1
_RESULTS = ["bound", "prediction intervals", "marginal effects"]


def one_round(seed: int, data: str, sources: str, beijing: str) -> Records:
    real = load(data, sources, beijing)
    names = sorted(real.ys, key=lambda name: -len(real.ys[name]))[:_MOST_SOURCES]
    folds = common_folds({name: real.clusters[name] for name in names}, 4, seed)
    training, held = ({s: (folds[s] == 0) == is_held for s in names} for is_held in (False, True))
    whole = {name: folds[name] >= 0 for name in names}
    cases: list[Any] = [
        (_TARGETS[1], training, held),
        (_TARGETS[3], whole, None),
        (_TARGETS[3], training, None),
    ]
    for name in names:
        others = {s: rows for s, rows in whole.items() if s != name}
        cases.append((_TARGETS[0], {name: training[name]}, {name: held[name]}))
        cases.append((_TARGETS[2], others, {name: whole[name]}))
    return [
        {"target": kind}
        | _warned(real.of_rows(labelled), target and real.of_rows(target).stacked(), seed)
        for kind, labelled, target in cases
    ]


def _warned(real: RealSources, target: Any, seed: int) -> dict[str, bool]:
    x, _, clusters, weights = target or (None,) * 4
    fit = ds.drol_fit(
        real.xs, real.ys, x, learner="ridge", demean=True, cluster=real.clusters, seed=seed,
        sample_weight=real.weights, target_cluster=clusters, target_weight=weights,
    )  # fmt: skip
    said = fit.assess().warnings
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.predict(interval="prediction", level=0.9)
    with warnings.catch_warnings(record=True) as of_effects, suppress(ds.DrolError):
        warnings.simplefilter("always")
        fit.effects(marginal=True)
    return {
        "bound": bool(said),
        "marginal effects": any("intervals may" in str(each.message) for each in of_effects),
        "prediction intervals": bool(caught),
        "poor overlap": any("overlaps the target" in text for text in said),
    }


def analyse(records: pd.DataFrame) -> Report:
    shares = records.groupby(["target", "data"], sort=False)[[*_RESULTS, "poor overlap"]].mean()
    claims = [
        Claim(
            f"Fits that warn: {target}",
            f"the bound {own['bound'].mean():.0%} (poor overlap {own['poor overlap'].mean():.0%}); "
            f"prediction intervals {own['prediction intervals'].mean():.0%}; "
            f"marginal effects {own['marginal effects'].mean():.0%}",
            bool(own[_RESULTS].mean().max() <= MOST_WARNED) if "no " in str(target) else None,
        )
        for target, own in shares.groupby("target", sort=False)
    ]
    table = shares["bound"].unstack("target")[list(_TARGETS)].reset_index()
    return Report(table, claims, shares.reset_index())


def draw(points: pd.DataFrame) -> Figure:
    figure, axes = panels(3)
    names = list(points["data"].unique())
    for ax, result in zip(axes, _RESULTS, strict=True):
        for offset, target in zip((-0.3, -0.1, 0.1, 0.3), _TARGETS, strict=True):
            own = points[points["target"] == target]
            ax.plot(own[result], own["data"].map(names.index) + offset, "o", ms=4, label=target)
        ax.set_yticks(range(len(names)), names)
        ax.set(title=result, xlabel="share of fits that warn", ylim=(len(names) - 0.5, -0.5))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    caption(figure, "Warnings on real data, by the kind of target.")
    return figure


STUDY = Study(
    "real-warnings",
    "How often the results warn on real data, by the kind of target",
    one_round,
    analyse,
    draw,
    grid(data=[*FILES, "beijing"]),
    grid(data=["heart"]),
    rounds=1,
    quick_rounds=1,
    data=("sources", "beijing"),
)
