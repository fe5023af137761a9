"""Section 6: the worst reward over the seven target stations, in each of 16 seasons.

Three settings, each against pooling with the same learner:

- theirs: the authors' protocol, with folds by time and one fit for all targets;
- ours: shallower trees, our defaults, folds of whole days, and a fit for each target;
- ridge: ridge with `demean` and `borrow`, folds of whole days, and a fit for each target.

A ± is over seasons. Acceptance ranges: the paper's DRoL is best in at least 14 seasons, and a
method beats pooling if its mean gain is two standard errors above zero.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation import estimators
from validation.figures import panels
from validation.paper.protocol import Authors, best_depth, boosting
from validation.paper.stations import SEASONS, Stations, season_of
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import mean_and_error, positive

BASELINES = ["pooled", "ImpWeight", "GroupDRO"]
LEAST_WINS = 14  # the paper has 15


def one_round(seed: int, setting: str, year: int, season: str, beijing: str) -> Records:
    data, targets = season_of(beijing, year, season)
    if setting == "theirs":
        by_station = dict.fromkeys(targets.xs, _theirs(data, np.vstack(list(targets.xs.values()))))
    else:
        options: dict[str, Any] = {"learner": estimators.boosting(), "cluster": data.days}
        if setting == "ridge":
            options |= {"learner": "ridge", "demean": True}
        pooled, by_station, fit = ds.baselines.pooled(data.xs, data.ys, **options), {}, None
        for station, x in targets.xs.items():
            if fit is None:
                fit = ds.drol_fit(data.xs, data.ys, x, borrow=setting == "ridge", **options)
            else:
                fit = fit.update(x_target=x)
            by_station[station] = estimators.corrections(fit) | {"pooled": pooled}
    return [
        {
            "station": s,
            "method": m,
            "reward": ds.reward(targets.ys[s], model.predict(targets.xs[s])),
        }
        for s, models in by_station.items()
        for m, model in models.items()
    ]


def _theirs(data: Stations, target: Any) -> dict[str, Any]:
    """The sources' depth is chosen on the first of them, and pooling's on the pooled rows."""
    xs, ys = list(data.xs.values()), list(data.ys.values())
    fit = Authors.of(data, target, boosting(best_depth(xs[0], ys[0])), "auto", normalize=True)
    learner = boosting(best_depth(np.vstack(xs), np.concatenate(ys)))
    return {
        "plug-in": fit.plugin,
        "one-step": fit,
        "pooled": ds.baselines.pooled(xs, ys, learner=learner),
        "ImpWeight": ds.baselines.importance_weighted(xs, ys, target, learner=learner),
        "GroupDRO": ds.baselines.group_dro(xs, ys),
    }


def analyse(records: pd.DataFrame) -> Report:
    keys = ["setting", "year", "season"]
    worst = records.groupby([*keys, "method"], sort=False)["reward"].min().unstack(sort=False)
    claims = []
    for setting in records["setting"].unique():
        own = worst.loc[setting].dropna(axis=1)
        gains = own.drop(columns="pooled").sub(own["pooled"], axis=0)
        for method, gain in gains.items():
            measured = (
                f"{own[method].mean():.3f} against {own['pooled'].mean():.3f}; difference "
                f"{mean_and_error(gain)}; ahead in {(gain > 0).sum()} of {len(gain)}"
            )
            claims.append(positive(f"{setting}: {method} beats pooling", gain, measured))
        if setting == "theirs":
            wins = int((own["one-step"] > own[BASELINES].max(axis=1)).sum())
            says = (
                f"theirs: the one-step beats all three baselines in at least {LEAST_WINS} seasons"
            )
            claims.append(Claim(says, f"in {wins} of {len(own)}", wins >= LEAST_WINS))
    return Report(worst.reset_index(), claims, worst.reset_index())


def draw(points: pd.DataFrame) -> Figure:
    groups = list(points.groupby("setting", sort=False))
    figure, axes = panels(len(groups))
    for ax, (setting, own) in zip(axes, groups, strict=True):
        names = [f"{row.season[:2]} {row.year % 100}" for row in own.itertuples()]
        rewards = own.drop(columns=["setting", "year", "season", "pooled"]).dropna(axis=1)
        for method, reward in rewards.items():
            ax.plot(names, reward - own["pooled"], marker="o", ms=3, lw=1, label=method)
        ax.axhline(0, color="0.6", lw=1)
        ax.set(title=setting, ylabel="worst-case reward less pooling's")
        ax.tick_params(axis="x", rotation=90)
        ax.sharey(axes[0])
        ax.set_yscale("symlog", linthresh=0.1, linscale=2)
        ax.legend(fontsize=7)
    axes[0].autoscale()
    return figure


STUDY = Study(
    "beijing",
    "Section 6: worst-case reward in 16 seasons, in three settings",
    one_round,
    analyse,
    draw,
    grid(setting=["theirs", "ours", "ridge"], year=[2013, 2014, 2015, 2016], season=SEASONS),
    grid(setting=["ridge"], year=[2016], season=["spring"]),
    rounds=1,
    data=("beijing",),
)
