"""The penalised density ratio's error is proportional to √(s log p / (n + N)), with N = 2n.

The log ratio's coefficients have norm 1, in s equal parts with random signs.
"""

import numpy as np
import pandas as pd

import drol_stats as ds
from validation.figures import Axes, Curves, curve_points
from validation.study import Records, Report, Study
from validation.verdicts import CONTROL, control_claim, slope_claim, slopes

BAND = (1, 0.15)
BASE = {"n": 2000, "p": 200, "s": 4}
MOVES = [{}, {"n": 1000}, {"n": 4000}, {"n": 16000}, {"p": 50}, {"p": 2000}, {"s": 3}, {"s": 9}]


def one_round(seed: int, n: int, p: int, s: int) -> Records:
    coef = np.zeros(p)
    coef[:s] = np.random.default_rng(seed).choice([-1, 1], s) / np.sqrt(s)
    design = ds.datasets.LinearDesign.from_coef(np.zeros((p, 1)), coef)
    data = design.sample(n, 2 * n, seed=seed + 1000 * (n + p + s))
    penalties: dict[str, str | float] = {"theory penalty": "theory", CONTROL: 0.03}
    fits = {m: ds.fit_logistic_ratio(data.xs["s1"], data.x_target, v) for m, v in penalties.items()}
    return [{"method": m, "error": np.linalg.norm(fit.coef - coef)} for m, fit in fits.items()]


def analyse(records: pd.DataFrame) -> Report:
    records = records.assign(rate=np.sqrt(records["s"] * np.log(records["p"]) / (3 * records["n"])))
    table = slopes(records, "rate", "error", ["method"])
    control = table["method"] == CONTROL
    claims = [
        slope_claim("‖γ̂ − γ‖ on √(s log p / (n + N))", table[~control], *BAND),
        control_claim(table[control], *BAND),
    ]
    points = curve_points(records, "rate", "error", None, fit=True)
    return Report(table, claims, points)


STUDY = Study(
    "density-ratio",
    "The rate of the penalised logistic density ratio",
    one_round,
    analyse,
    Curves(
        "The error of the penalised ratio's coefficients is proportional to its rate.",
        Axes("√(s log p / (n + N))", "mean ‖γ̂ − γ‖", True, 1),
    ),
    [BASE | move for move in MOVES],
    [BASE, BASE | {"n": 1000}],
    rounds=100,
)
