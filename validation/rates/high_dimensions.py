"""High dimensions: the error is proportional to √(s log p / n).

Three sources of norm M = 3, the scaled Lasso, penalised ratios, N = 2n. From n = 600, p = 800 and
s = 6, one of the three moves at a time.
"""

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import curves
from validation.study import Claim, Records, Report, Study
from validation.verdicts import CONTROL, control_claim, slope_claim, slope_range, slopes

BAND = (1, 0.15)
OFF_LINE = 0.2  # the curves collapse if no point's mean is further than this share from the line
BASE = {"n": 600, "p": 800, "s": 6}
MOVES = [{}, {"n": 300}, {"n": 1200}, {"n": 2400}, {"p": 100}, {"p": 2000}, {"s": 3}, {"s": 12}]


def one_round(seed: int, shift: float, n: int, p: int, s: int) -> Records:
    design = ds.datasets.sparse_linear(3, p, s, norm=3, shift=shift, seed=seed)
    data = design.sample(n, 2 * n, seed=seed + 1000 * (n + p + s))
    fits = estimators.corrections(estimators.drol(data, learner="lasso", ratio="logistic_l1"))
    fits[CONTROL] = estimators.fixed_penalty(data)
    return [{"method": method, "error": design.error(fit)} for method, fit in fits.items()]


def analyse(records: pd.DataFrame) -> Report:
    records = records.assign(log_p=np.log(records["p"]))
    records["rate"] = np.sqrt(records["s"] * records["log_p"] / records["n"])
    # s = 3 with n = 600 has the rate of s = 6 with n = 1200, so the points are told apart by s.
    records["point"] = records["rate"] * (1 + 1e-9 * records["s"])
    by = ["shift", "method"]
    table = slopes(records, "point", "error", by)
    claims = []
    for method in ("plug-in", "one-step", "calibrated"):
        own = table[table["method"] == method]
        claims.append(slope_claim(f"The {method} error on √(s log p / n)", own, *BAND))
    farthest = table.loc[table["method"] != CONTROL, "off line"].max()
    claims += [
        Claim(
            f"The curves collapse: every point within {OFF_LINE:.0%} of its line",
            f"at most {farthest:.0%} off",
            bool(farthest <= OFF_LINE),
        ),
        control_claim(table[table["method"] == CONTROL], *BAND),
    ]
    for moved, x, theory in (("n", "n", -0.5), ("p", "log_p", 0.5), ("s", "s", 0.5)):
        held = np.all([records[k] == v for k, v in BASE.items() if k != moved], axis=0)
        own = slopes(records[held], x, "error", by)
        name = x.replace("_", " ")
        table[f"exponent of {name}"] = [f"{r.slope:.2f} ± {r.se:.2f}" for r in own.itertuples()]
        measured = slope_range(own[own["method"] != CONTROL])
        claims.append(Claim(f"The bound's exponent of {name} is {theory:g}", measured, None))
    labels = ("√(s log p / n)", "mean ‖f̂ − f*‖")
    return Report(table, curves(records, "point", "error", labels, "shift", True, 1), claims)


STUDY = Study(
    "high-dimensions",
    "The √(s log p / n) rate of Corollary A.1",
    one_round,
    analyse,
    [{"shift": shift} | BASE | move for shift in estimators.SHIFTS for move in MOVES],
    [{"shift": 0.5} | BASE | move for move in ({}, {"n": 300}, {"p": 100}, {"s": 3})],
    rounds=100,
)
