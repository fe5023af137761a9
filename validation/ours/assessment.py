"""Does the 95% bound of `assess` hold, in 60 designs drawn at random?

The truth is the fitted model's own least reward over the prior, on 40,000 fresh rows of the target.
`scenarios` describes the designs. The moments that are balanced were chosen on others, numbered
from 1000. A fit or an assessment that is refused counts as a miss. A bound of −∞ always holds, so
the study reports how often there is none, and how far under the truth the others lie.

Acceptance ranges: the bound holds in at least 93% of replications on average, and in no design less
often than the 0.025 / 60 quantile of a binomial at 95%.
"""

from functools import lru_cache

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import drol_stats as ds
from validation.figures import caption, panels
from validation.ours.scenarios import FRESH_ROWS, Scenario
from validation.study import Claim, Records, Report, Study, grid

LEAST_MEAN, DESIGNS = 0.93, 60
_TRAITS = ["sources", "n", "p", "learner", "noise", "curve", "shift", "clusters"]


def one_round(seed: int, design: int) -> Records:
    scenario = _scenario(design)
    try:
        fit = scenario.fit([design, seed])
        assessment = fit.assess()
    except ds.DrolError:
        return [{"holds": False, "truth": np.nan, "lower": np.nan, "is_bounded": False}]
    truth = scenario.truth.worst_reward(fit, n_test=FRESH_ROWS)
    is_bounded = bool(np.isfinite(assessment.lower))
    record = {"holds": assessment.lower <= truth, "truth": truth, "is_bounded": is_bounded}
    return [record | {"lower": assessment.lower if is_bounded else np.nan}]


@lru_cache(maxsize=4)
def _scenario(design: int) -> Scenario:
    return Scenario.draw(design)


def analyse(records: pd.DataFrame) -> Report:
    rounds = records["round"].nunique()
    records = records.assign(gap=records["truth"] - records["lower"])
    table = records.groupby("design").agg(
        holds=("holds", "mean"),
        bounded=("is_bounded", "mean"),
        truth=("truth", "mean"),
        gap=("gap", "median"),
    )
    table["gap"] /= [_scenario(design).outcome_variance for design in table.index]
    table["least allowed"] = stats.binom.ppf(0.025 / DESIGNS, rounds, 0.95) / rounds
    traits = pd.DataFrame({design: Scenario.draw(design).traits for design in table.index}).T
    table = table.join(traits[_TRAITS]).reset_index()
    below = table[table["holds"] < table["least allowed"] - 1e-9]
    quartiles = table["gap"].quantile([0.25, 0.5, 0.75]).tolist()
    claims = [
        Claim(
            f"The 95% bound holds in at least {LEAST_MEAN:.0%} of replications on average",
            f"{table['holds'].mean():.1%}",
            bool(table["holds"].mean() >= LEAST_MEAN),
        ),
        Claim(
            "No design is below its binomial range",
            f"{len(below)} of {len(table)} below {table['least allowed'].iloc[0]:.0%}; "
            f"the least is {table['holds'].min():.0%}",
            below.empty,
        ),
        Claim(
            "Replications with a finite bound",
            f"{table['bounded'].mean():.1%}; under 90% in {(table['bounded'] < 0.9).sum()} designs",
            None,
        ),
        Claim(
            "How far under the truth it lies, as a share of var(y)",
            "median {1:.2f}, quartiles {0:.2f} and {2:.2f}".format(*quartiles),
            None,
        ),
    ]
    return Report(table.drop(columns="least allowed"), claims, table)


def draw(points: pd.DataFrame) -> Figure:
    figure, (holding, gaps) = panels(2)
    holding.axhspan(points["least allowed"].iloc[0], 1, color="0.9", label="acceptance range")
    holding.axhline(0.95, color="k", ls="--", lw=1, label="the level")
    for learner, own in points.groupby("learner"):
        holding.plot(own["design"], own["holds"], ".", label=learner)
        gaps.plot(own["n"], own["gap"], ".")
    holding.set(xlabel="design", ylabel="replications in which the bound holds")
    gaps.set(xscale="log", xlabel="rows per source", ylabel="median of truth − bound, over var(y)")
    gaps.set_xticks([30, 100, 300, 800], ["30", "100", "300", "800"])
    gaps.minorticks_off()
    gaps.set_ylim(bottom=0)
    figure.legend(*holding.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    caption(figure, "The 95% bound on a fit's own worst-case reward. Each point is one design.")
    return figure


STUDY = Study(
    "assessment",
    "The bound on a fitted model's reward, in designs drawn at random",
    one_round,
    analyse,
    draw,
    grid(design=list(range(DESIGNS))),
    grid(design=[1003]),
    rounds=100,
)
