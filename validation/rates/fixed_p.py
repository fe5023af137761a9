"""Fixed p: the error falls as 1/√n. Three sources, five covariates, OLS, N = 2n."""

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import Axes, Curves, curve_points
from validation.study import Records, Report, Study, grid
from validation.verdicts import CONTROL, control_claim, slope_claim, slopes

SLOPE_RANGE = (-0.5, 0.08)
MEASURES = {
    "model": "‖f̂ − f*‖ falls as 1/√n",
    "regret": "The error of the regret weights falls as 1/√n",
}


def one_round(seed: int, shift: float, n: int) -> Records:
    design = ds.datasets.dense_linear(shift=shift, noise=[0.75, 1, 1.25], seed=seed)
    data = design.sample(n, 2 * n, seed=seed + 1000 * n)
    truth = design.truth(loss="regret").weights
    records = [
        {
            "method": method,
            "model": design.error(fit),
            "regret": np.linalg.norm(fit.update(loss="regret").weights.to_numpy() - truth),
        }
        for method, fit in estimators.corrections(estimators.drol(data)).items()
    ]
    return [*records, {"method": CONTROL, "model": design.error(estimators.fixed_penalty(data))}]


def analyse(records: pd.DataFrame) -> Report:
    tables = {name: slopes(records, "n", name, ["shift", "method"]) for name in MEASURES}
    claims = [
        slope_claim(says, tables[name][tables[name]["method"] != CONTROL], *SLOPE_RANGE)
        for name, says in MEASURES.items()
    ]
    claims.append(
        control_claim(tables["model"][tables["model"]["method"] == CONTROL], *SLOPE_RANGE)
    )
    points = curve_points(records, "n", "model", "shift", fit=True)
    return Report(pd.concat(tables, names=["error of"]).reset_index(level=0), claims, points)


STUDY = Study(
    "fixed-p",
    "The 1/√n rate with five covariates",
    one_round,
    analyse,
    Curves(
        "With p fixed, the error falls as 1/√n.",
        Axes("rows per source, n", "mean ‖f̂ − f*‖", True, -0.5),
    ),
    grid(shift=estimators.SHIFTS, n=[200, 800, 3200, 12800]),
    grid(shift=[0.5], n=[200, 800]),
    rounds=100,
    quick_rounds=4,
)
