"""Is poor overlap reported, and good overlap left alone?

Two standard normal sources, and a target whose mean is d standard deviations away, in one column
or spread evenly over all. The fits use the defaults. The sizes (rows a source, target rows,
columns) are (250, 250, 5), (250, 30, 5), (250, 250, 100) and (300, 200, 400). A forest as the
ratio, with the first of those sizes and the shift in one column, stands for classifiers that
memorise their rows. Each cell has 40 replications.

Acceptance range, in every cell: a warning in at least 95% of the fits at d = 3, and in at most 5%
at d = 0.5. The rate at d = 1.5, where the true AUC is at the limit, has no acceptance range.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import norm

import drol_stats as ds
from validation.figures import panels
from validation.study import Claim, Records, Report, Study, grid

SIZES = {
    "p = 5": (250, 250, 5),
    "p = 5, small target": (250, 30, 5),
    "p = 100": (250, 250, 100),
    "p = 400": (300, 200, 400),
    "p = 5, forest": (250, 250, 5),
}
SHIFTS = (0.5, 1.5, 3.0)


def one_round(seed: int, design: str, columns: str, shift: float) -> Records:
    n, n_target, p = SIZES[design]
    rng = np.random.default_rng(seed)
    xs = [rng.normal(size=(n, p)) for _ in range(2)]
    ys = [x[:, k] + rng.normal(size=n) for k, x in enumerate(xs)]
    direction = np.eye(p)[0] if columns == "one" else np.full(p, p**-0.5)
    target = rng.normal(size=(n_target, p)) + shift * direction
    ratio: Any = "auto"
    if "forest" in design:
        from sklearn.ensemble import RandomForestClassifier

        ratio = RandomForestClassifier(10)
    fit = ds.drol_fit(xs, ys, target, ratio=ratio, seed=seed)
    warned = any("overlap" in message for message in fit.warnings)
    return [{"warned": warned, "auc": fit.diagnostics["auc"].mean()}]


def analyse(records: pd.DataFrame) -> Report:
    keys = ["design", "columns", "shift"]
    table = records.groupby(keys, sort=False)[["warned", "auc"]].mean().reset_index()
    claims = []
    for shift, rates in table.groupby("shift")["warned"]:
        says, holds = "The share of fits with a warning at 1.5", None
        if shift == 0.5:
            says, holds = "At most 5% of fits warn at 0.5", bool(rates.max() <= 0.05)
        elif shift == 3:
            says, holds = "At least 95% of fits warn at 3", bool(rates.min() >= 0.95)
        measured = f"{rates.min():.1%} to {rates.max():.1%} over {len(rates)} designs"
        claims.append(Claim(f"{says} standard deviations", measured, holds))
    return Report(table, claims, table)


def draw(points: pd.DataFrame) -> Figure:
    figure, (left, right) = panels(2)
    for (design, columns), own in points.groupby(["design", "columns"], sort=False):
        style = {"color": f"C{list(SIZES).index(str(design))}", "marker": "o", "ms": 3, "lw": 1}
        style |= {"label": design} if columns == "one" else {"ls": ":"}
        left.plot(own["shift"], own["warned"], **style)
        right.plot(own["shift"], own["auc"], **style)
    d = np.linspace(0, 3)
    right.plot(d, norm.cdf(d / np.sqrt(2)), "k--", lw=1, label="Φ(d/√2)")
    axis = "shift d (dotted: over all columns)"
    left.set(xlabel=axis, ylabel="share of fits with a warning")
    right.set(xlabel=axis, ylabel="mean AUC")
    right.legend(fontsize=8)
    return figure


STUDY = Study(
    "overlap",
    "The warning of poor overlap, for small and large p",
    one_round,
    analyse,
    draw,
    grid(design=list(SIZES)[:-1], columns=["one", "all"], shift=SHIFTS)
    + grid(design=list(SIZES)[-1:], columns=["one"], shift=SHIFTS),
    grid(design=["p = 5"], columns=["one"], shift=SHIFTS),
    rounds=40,
)
