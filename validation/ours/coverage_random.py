"""Do 95% intervals cover in 120 designs that were drawn at random, and that tuned no constant?

Each design scores all weights, the value, and four slopes, singly and jointly. With eight columns
it also scores the intercept and the prediction at a row of ones. An interval that is refused or
NaN counts as a miss. A design falls below the range if one of its m intervals of a kind covers less
often than the 0.025 / m quantile of a binomial at 95%.

Acceptance ranges, for each kind: the mean coverage is at least 93%, and at most 5% of designs fall
below. No design's mean coverage of a kind is under 88%, beyond Monte Carlo error.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import drol_stats as ds
from validation.figures import panels
from validation.ours.least_coverage import least_coverage
from validation.ours.populations import Population
from validation.study import Claim, Records, Report, Study, grid

LEAST_COVERAGE, MOST_BELOW = 0.93, 0.05


def one_round(seed: int, design: int) -> Records:
    population = Population.draw(design)
    fit, (weights, value, coef) = population.fit([design, seed]), population.truth()
    loadings = np.eye(len(coef))[[1, 2, 3, -1]]
    if len(coef) < 10:
        loadings = np.vstack([loadings, np.eye(len(coef))[0], np.ones(len(coef))])

    def covers(parm: object, truth: object, joint: bool = False) -> list[bool]:
        try:
            lower, upper = fit.confint(parm, joint=joint).to_numpy().T
        except ds.DrolError:
            return [False] * np.size(np.asarray(truth))
        return list((lower - 1e-7 <= truth) & (truth <= upper + 1e-7))

    kinds = {
        "weights": covers("weights", weights),
        "value": covers("value", value),
        "coefficients": covers(loadings, loadings @ coef),
        "joint": [all(covers(loadings, loadings @ coef, True))],
    }
    dense = any("look sparse" in warning for warning in fit.warnings)
    return [
        {"kind": kind, "entry": entry, "covers": covered, "dense": dense}
        for kind, own in kinds.items()
        for entry, covered in enumerate(own)
    ]


def analyse(records: pd.DataFrame) -> Report:
    rounds = records["round"].nunique()
    entries = records.groupby(["kind", "design", "entry"], sort=False)["covers"].mean()
    table = entries.groupby(["kind", "design"], sort=False).agg(["min", "mean", "size"])
    table["least allowed"] = stats.binom.ppf(0.025 / table["size"], rounds, 0.95) / rounds
    traits = pd.DataFrame({d: Population.draw(d).traits for d in records["design"].unique()}).T
    table = table.reset_index().join(traits, on="design")
    table["below"] = table["min"] < table["least allowed"] - 1e-9
    claims = []
    for kind, own in table.groupby("kind", sort=False):
        holds = own["mean"].mean() >= LEAST_COVERAGE and own["below"].mean() <= MOST_BELOW
        by_learner = own.groupby("learner")["mean"].mean()
        measured = (
            f"mean {own['mean'].mean():.3f}, minimum {own['min'].min():.2f}; "
            f"{own['below'].sum()} of {len(own)} designs below; by learner, "
            + ", ".join(f"{k} {v:.3f}" for k, v in by_learner.items())
        )
        says = (
            f"{kind}: mean at least {LEAST_COVERAGE:.0%}, at most {MOST_BELOW:.0%} below the range"
        )
        claims.append(Claim(says, measured, bool(holds)))
        claims.append(least_coverage(str(kind), own["mean"], rounds))
    lasso = records.join(traits, on="design").query("learner == 'lasso'")
    for used, own in lasso.groupby("used"):
        says = f"Lasso fits with {used} of 200 slopes that warn of a dense signal"
        claims.append(Claim(says, f"{own['dense'].mean():.1%}", None))
    points = table[["kind", "design", "learner", "min", "least allowed", "below"]]
    return Report(table[table["below"]].drop(columns=["size", "below"]), claims, points)


def draw(points: pd.DataFrame) -> Figure:
    figure, axes = panels(4)
    for ax, (kind, own) in zip(axes, points.groupby("kind", sort=False), strict=True):
        own = own.sort_values("design")
        ax.fill_between(
            own["design"],
            own["least allowed"],
            1,
            step="mid",
            color="0.9",
            label="acceptance range",
        )
        for learner, designs in own.groupby("learner"):
            ax.plot(designs["design"], designs["min"], ".", label=learner)
        for row in own[own["below"]].itertuples():
            ax.annotate(f" {row.design}", (row.design, row.min), fontsize=7)
        ax.set(title=kind, xlabel="design", ylabel="least coverage")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


STUDY = Study(
    "coverage-random",
    "Coverage in designs drawn at random; the table names those below the range",
    one_round,
    analyse,
    draw,
    grid(design=list(range(120))),
    grid(design=[1000]),
    rounds=100,
)
