"""Do 90% prediction intervals cover in every source, or warn, under hard shifts?

It takes all the hard designs and all the curved ones. Their noise is standard normal, so an
interval's coverage is exact at each of 2000 fresh rows of the target.

Acceptance range, for the designs that tuned the constants and again for those set aside: in every
design and source, the mean coverage is at least 87%. A fit that warns counts as covering 90%, if it
covers less.
"""

import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtr

from validation.figures import caption, panels
from validation.hard import shifts
from validation.study import Claim, Records, Report, Study, grid

LEVEL, LEAST = 0.9, 0.87
_FRESH_ROWS = 2000


def one_round(seed: int, name: str, batch: int, sources: str, beijing: str) -> Records:
    design, _, n_target = shifts.drawn(name, sources, beijing)
    samples = range(-(-_FRESH_ROWS // n_target))
    fresh = np.vstack([design.sample_target(n_target, seed=10**6 + k) for k in samples])
    means, records = design.f(fresh), []
    for k in range(batch):
        fit = shifts.fitted(name, batch * seed + k, sources, beijing)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ends = fit.predict(fresh, interval="prediction", level=LEVEL)
        lower, upper = (ends[[end]].to_numpy() for end in ("lower", "upper"))
        coverages = np.mean(ndtr(upper - means) - ndtr(lower - means), axis=0)
        records += [
            {"source": s, "coverage": coverage, "warns": bool(caught)}
            for s, coverage in enumerate(coverages)
        ]
    return records


def analyse(records: pd.DataFrame) -> Report:
    or_warns = np.maximum(records["coverage"], LEVEL * records["warns"])
    by_source = records.assign(or_warns=or_warns).groupby(["name", "source"], sort=False)
    means = by_source[["coverage", "or_warns", "warns"]].mean()
    table = means.groupby("name", sort=False).min().reset_index()
    table["part"] = np.where(table["name"].isin(shifts.SET_ASIDE), "set aside", "tuning")
    claims = []
    for part, own in table.groupby("part"):
        under, mild = own["or_warns"] < LEAST, own["warns"][own["name"].map(shifts.is_mild)]
        measured = (
            f"{under.sum()} of {len(own)} designs fall short; "
            f"minimum {own['or_warns'].min():.1%}, or {own['coverage'].min():.1%} without the "
            f"credit; {mild.mean():.1%} of fits warn under a mild shift or none"
        )
        says = f"{part.capitalize()}: credited coverage is at least {LEAST:.0%} in every source"
        claims.append(Claim(says, measured, not under.any()))
    return Report(table[table["coverage"] < LEAST], claims, table)


def draw(points: pd.DataFrame) -> Figure:
    figure, axes = panels(2)
    for ax, (part, own) in zip(axes, points.groupby("part"), strict=False):
        ax.plot(own["warns"], own["coverage"], ".")
        ax.axhline(LEVEL, color="0.5", lw=1)
        ax.axhline(LEAST, color="C3", ls="--", lw=1)
        ax.set(title=part, xlabel="share of fits that warn", ylabel="coverage in the worst source")
    caption(figure, "90% prediction intervals under hard shifts. Each point is a design.")
    return figure


STUDY = Study(
    "prediction-hard",
    "Prediction intervals under hard shifts; the table names the designs under 87%",
    one_round,
    analyse,
    draw,
    grid(name=shifts.NAMES, batch=[15]),
    grid(name=["independent, mean, curved, p = 40"], batch=[1]),
    rounds=2,
    data=("sources", "beijing"),
)
