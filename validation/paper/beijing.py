"""Section 6: the worst reward over the seven target stations, in each of 16 seasons.

Folds hold whole days. "DRoL" is Algorithm 1; the three corrections use our defaults. "DRoL, by
hour" splits hours at random, as a probe of what ignoring their dependence does.
"""

from typing import Any

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import panels
from validation.paper.stations import SEASONS, Stations, season_of
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import mean_and_error

RIVALS = ["ERM", "ImpWeight", "GroupDRO"]
SHOWN = ["Nongzhanguan", "Gucheng", "Dingling", "Huairou"]
LEAST_WINS = 14  # the paper has 15


def one_round(seed: int, learner: str, year: int, season: str, beijing: str) -> Records:
    data, targets = season_of(beijing, year, season)
    spec = "ols" if learner == "OLS" else estimators.boosting()
    halves = _source_fits(data, spec, True, folds=2, refit=False)
    hourly = _source_fits(data, spec, False, folds=2, refit=False)
    defaults = _source_fits(data, spec, True)
    shared: dict[str, Any] = {
        "ERM": ds.baselines.pooled(data.xs, data.ys, learner=spec),
        "GroupDRO": ds.baselines.group_dro(data.xs, data.ys, seed=seed),
    }
    records = []
    for station, x in targets.xs.items():
        models: dict[str, Any] = {
            "DRoL": estimators.from_source_fits(data, halves, x, data.days, normalize_ratio=False),
            "DRoL, by hour": estimators.from_source_fits(data, hourly, x, normalize_ratio=False),
            **estimators.corrections(estimators.from_source_fits(data, defaults, x, data.days)),
            "ImpWeight": ds.baselines.importance_weighted(data.xs, data.ys, x, learner=spec),
        }
        for method, model in (models | shared).items():
            weights = model.weights.to_dict() if method == "DRoL" else {}
            reward = ds.reward(targets.ys[station], model.predict(x))
            records.append({"station": station, "method": method, "reward": reward} | weights)
    return records


def _source_fits(data: Stations, learner: Any, by_day: bool, **options: Any) -> list[Any]:
    return [
        ds.fit_source(
            data.xs[s],
            data.ys[s],
            s,
            learner=learner,
            cluster=data.days[s] if by_day else None,
            **options,
        )
        for s in data.xs
    ]


def analyse(records: pd.DataFrame) -> Report:
    keys = ["learner", "year", "season"]
    worst = records.groupby([*keys, "method"], sort=False)["reward"].min().unstack(sort=False)
    learners = list(records["learner"].unique())
    figure, axes = panels(2 * len(learners))
    figure.set_size_inches(11, 7)
    claims = []
    for k, learner in enumerate(learners):
        own = worst.loc[learner]
        wins = int((own["DRoL"] > own[RIVALS].max(axis=1)).sum())
        beaten = ", ".join(f"{r} in {(own['DRoL'] > own[r]).sum()}" for r in RIVALS)
        claims += [
            Claim(
                f"DRoL is best in nearly every season (at least {LEAST_WINS}), with {learner}",
                f"best in {wins} of {len(own)}; beats {beaten}; minus ERM "
                f"{mean_and_error(own['DRoL'] - own['ERM'])} over seasons",
                wins >= LEAST_WINS,
            ),
            Claim(
                f"Mean worst-case reward with {learner}",
                ", ".join(f"{m} {v:.3f}" for m, v in own.mean().items()),
                None,
            ),
        ]
        shown = own[["DRoL", "plug-in", *RIVALS]].set_axis(
            [f"{s[:2]} {y % 100}" for y, s in own.index]
        )
        for method in shown:
            axes[k].plot(shown[method] - shown["ERM"], marker="o", ms=3, lw=1, label=method)
        axes[k].set(title=learner, ylabel="worst-case reward less ERM's")
        axes[k].tick_params(axis="x", rotation=90)
        _weights(axes[len(learners) + k], records[records["learner"] == learner], learner)
    axes[0].legend(fontsize=7)
    axes[-1].legend(fontsize=7, loc="center left", bbox_to_anchor=(1, 0.5))
    return Report(worst.reset_index(), figure, claims)


def _weights(ax: Any, records: pd.DataFrame, learner: str) -> None:
    spring = records.query("year == 2016 and season == 'spring' and method == 'DRoL'")
    left = np.zeros(len(SHOWN))
    for source in ds.datasets.BEIJING_SOURCES:
        weights = spring.set_index("station").loc[SHOWN, source].to_numpy()
        ax.barh(SHOWN, weights, left=left, label=source)
        left = left + weights
    ax.set(title=f"Spring 2016, {learner}", xlabel="weight")


STUDY = Study(
    "beijing",
    "Section 6: worst-case reward in 16 seasons, and the weights of spring 2016",
    one_round,
    analyse,
    grid(learner=["XGBoost", "OLS"], year=[2013, 2014, 2015, 2016], season=SEASONS),
    grid(learner=["OLS"], year=[2016], season=["spring"]),
    rounds=1,
    data=("beijing",),
)
