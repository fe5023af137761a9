"""The error grows as √(log p), from p = 100 to 50,000.

This is the shifted design of `high_dimensions`, with n = 600, N = 1200 and s = 6. A replication
draws 50,000 columns once, and each p takes the first of them. Acceptance range: the slope of log
error on log log p is 0.5 ± 0.15, for the two estimators that the paper bounds.
"""

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import Axes, Curves, curve_points
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import slope_claim, slope_range, slopes

SLOPE_RANGE = (0.5, 0.15)
WIDTHS = (100, 300, 1500, 8000, 50_000)


def one_round(seed: int, widest: int) -> Records:
    data = ds.datasets.sparse_linear(3, widest, 6, seed=seed).sample(600, 1200, seed=seed)
    records = []
    for p in (p for p in WIDTHS if p <= widest):
        xs = {name: np.ascontiguousarray(x[:, :p]) for name, x in data.xs.items()}
        target = np.ascontiguousarray(data.x_target[:, :p])
        fit = ds.drol_fit(xs, data.ys, target, learner="lasso", ratio="logistic_l1", progress=False)
        design = ds.datasets.sparse_linear(3, p, 6, seed=seed)  # the same slopes, and fewer zeros
        records += [
            {"method": method, "log p": np.log(p), "error": design.error(own)}
            for method, own in estimators.corrections(fit).items()
        ]
    return records


def analyse(records: pd.DataFrame) -> Report:
    table = slopes(records, "log p", "error", ["method"])
    ours = table["method"] == "calibrated"
    claims = [
        slope_claim("The plug-in and one-step errors against log p", table[~ours], *SLOPE_RANGE),
        Claim("The calibrated error's slope", slope_range(table[ours]), None),
    ]
    points = curve_points(records, "log p", "error", None, fit=True)
    return Report(table, claims, points)


STUDY = Study(
    "log-p",
    "The exponent of log p",
    one_round,
    analyse,
    Curves(
        "With the Lasso, the error grows as √(log p).", Axes("log p", "mean ‖f̂ − f*‖", True, 0.5)
    ),
    grid(widest=[50_000]),
    grid(widest=[1500]),
    rounds=40,
)
