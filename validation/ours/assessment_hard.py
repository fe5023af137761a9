"""Does the 95% bound of `assess` hold, or warn, under shifts that a linear ratio cannot see?

It takes all the hard designs and all the curved ones. The truth is the fitted model's own least
reward on fresh rows of the target. Only the warnings of `assess` itself count.

Acceptance ranges, for the designs that tuned the constants and again for those set aside:

- in every design, the bound is above the truth with no warning in at most 12% of replications;
- with no shift, or a mild one that the ratio models, at most 10% of fits warn.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from validation.figures import caption, panels
from validation.hard import shifts
from validation.study import Claim, Records, Report, Study, grid

MOST_SILENT, MOST_WARNED = 0.12, 0.10
_ROUNDING = 1e-10  # a constant model has a reward and a bound of zero
_FRESH_CELLS, _MOST_FRESH = 4_000_000, 60_000


def one_round(seed: int, name: str, batch: int, sources: str, beijing: str) -> Records:
    design = shifts.drawn(name, sources, beijing).design
    truth = design.truth(demean=shifts.options_of(name).get("demean", False))
    records = []
    for k in range(batch):
        fit = shifts.fitted(name, batch * seed + k, sources, beijing)
        assessment = fit.assess()
        reward = truth.worst_reward(fit, n_test=min(_FRESH_CELLS // design.p, _MOST_FRESH))
        gap = reward - assessment.lower
        record = {"fails": gap < -_ROUNDING, "warns": bool(assessment.warnings)}
        records.append(record | {"gap": gap if np.isfinite(gap) else np.nan})
    return records


def analyse(records: pd.DataFrame) -> Report:
    records = records.assign(silent=records["fails"] & ~records["warns"])
    table = records.groupby("name", sort=False)[["fails", "warns", "silent"]].mean().reset_index()
    table["part"] = np.where(table["name"].isin(shifts.SET_ASIDE), "set aside", "tuning")
    claims = []
    for part, own in table.groupby("part"):
        over, mild = own["silent"] > MOST_SILENT, own["warns"][own["name"].map(shifts.is_mild)]
        claims += [
            Claim(
                f"{part.capitalize()}: in every design, at most {MOST_SILENT:.0%} of fits fail "
                "with no warning",
                f"{over.sum()} of {len(own)} designs exceed that; "
                f"mean {own['silent'].mean():.1%}, maximum "
                f"{own['silent'].max():.0%}",
                not over.any(),
            ),
            Claim(
                f"{part.capitalize()}: under a mild shift or none, at most {MOST_WARNED:.0%} of "
                "fits warn on average",
                f"mean {mild.mean():.1%}, maximum {mild.max():.0%}; {len(mild)} designs",
                bool(mild.mean() <= MOST_WARNED),
            ),
        ]
    return Report(table[table["fails"] > MOST_SILENT], claims, table)


def draw(points: pd.DataFrame) -> Figure:
    figure, axes = panels(2)
    for ax, (part, own) in zip(axes, points.groupby("part"), strict=False):
        ax.plot(own["warns"], own["fails"], "o", mfc="none", color="C1", label="fails")
        ax.plot(own["warns"], own["silent"], ".", color="C0", label="fails with no warning")
        ax.axhline(MOST_SILENT, color="C3", ls="--", lw=1)
        ax.set(title=part, xlabel="share of fits that warn", ylabel="share of fits")
    axes[0].legend(frameon=False)
    caption(figure, "The 95% bound on a fit's worst-case reward. Each design has two points.")
    return figure


STUDY = Study(
    "assessment-hard",
    "The bound under hard shifts; the table names the designs where it fails in over 12%",
    one_round,
    analyse,
    draw,
    grid(name=shifts.NAMES, batch=[20]),
    grid(name=["independent, mean, curved, p = 40"], batch=[1]),
    rounds=5,
    data=("sources", "beijing"),
)
