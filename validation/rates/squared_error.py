"""The error of the squared-error weights falls as 1/√n, in the design of `fixed_p` with its shift.

It varies so much between draws that 100 replications would give a slope to only about ± 0.04, half
the range. So this has 600, for about ± 0.016.
"""

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import Axes, Curves, curve_points
from validation.rates.fixed_p import SLOPE_RANGE
from validation.study import Records, Report, Study, grid
from validation.verdicts import slope_claim, slopes


def one_round(seed: int, n: int) -> Records:
    seed += 10**8
    design = ds.datasets.dense_linear(shift=0.5, noise=[0.75, 1, 1.25], seed=seed)
    data = design.sample(n, 2 * n, seed=seed + 10**4 * n)
    fits = estimators.corrections(estimators.drol(data, loss="squared_error"))
    truth = design.truth(loss="squared_error").weights
    return [
        {"method": m, "error": np.linalg.norm(f.weights.to_numpy() - truth)}
        for m, f in fits.items()
    ]


def analyse(records: pd.DataFrame) -> Report:
    table = slopes(records, "n", "error", ["method"])
    claim = slope_claim("The error of the squared-error weights falls as 1/√n", table, *SLOPE_RANGE)
    points = curve_points(records, "n", "error", None, fit=True)
    return Report(table, [claim], points)


STUDY = Study(
    "squared-error",
    "The rate of the squared-error weights",
    one_round,
    analyse,
    Curves(
        "The error of the squared-error loss's weights falls as 1/√n.",
        Axes("rows per source, n", "mean ‖q̂ − q*‖", True, -0.5),
    ),
    grid(n=[200, 800, 3200, 12800]),
    grid(n=[200, 800]),
    rounds=600,
    quick_rounds=4,
)
