"""The weights of the other two losses also converge as 1/√n.

Three sources of unequal noise, five columns, least squares, a shift of 0.5 and N = 2n. The error
varies so much between draws that 100 replications would give a slope to only about ± 0.04, half the
range. So this has 600, for about ± 0.016.
"""

from typing import Any

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import Axes, Curves, curve_points
from validation.study import Records, Report, Study, grid
from validation.verdicts import slope_claim, slopes

SLOPE_RANGE = (-0.5, 0.08)
LOSSES: dict[str, Any] = {"squared error": "squared_error", "regret": "regret"}


def one_round(seed: int, n: int) -> Records:
    seed += 10**8
    design = ds.datasets.dense_linear(shift=0.5, noise=[0.75, 1, 1.25], seed=seed)
    fits = estimators.corrections(estimators.drol(design.sample(n, 2 * n, seed=seed + 10**4 * n)))
    records = []
    for name, loss in LOSSES.items():
        truth = design.truth(loss=loss).weights
        for method, fit in fits.items():
            error = np.linalg.norm(fit.update(loss=loss).weights.to_numpy() - truth)
            records.append({"loss": name, "method": method, "error": error})
    return records


def analyse(records: pd.DataFrame) -> Report:
    table = slopes(records, "n", "error", ["loss", "method"])
    claims = [
        slope_claim(f"Under {loss}, the weights' error falls as 1/√n", own, *SLOPE_RANGE)
        for loss, own in table.groupby("loss", sort=False)
    ]
    return Report(table, claims, curve_points(records, "n", "error", "loss", fit=True))


STUDY = Study(
    "losses",
    "The rate of the weights under squared error and regret",
    one_round,
    analyse,
    Curves(
        "Under the other two losses, the error of the weights also falls as 1/√n.",
        Axes("rows per source, n", "mean ‖q̂ − q*‖", True, -0.5),
    ),
    grid(n=[200, 800, 3200, 12800]),
    grid(n=[200, 800]),
    rounds=600,
    quick_rounds=4,
)
