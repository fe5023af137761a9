"""High dimensions: the error is proportional to √(s log p / n).

Three sources of norm M = 3, the scaled Lasso, penalised ratios, N = 2n. From n = 600, p = 800 and
s = 6, one of the three moves at a time. Beside the plain design are one with a shift of 0.5, and
two with that shift and either a correlation of 0.5 between neighbouring columns or Student's t
noise on three degrees of freedom. `log_p` takes p much further.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import curves
from validation.study import Claim, Records, Report, Study
from validation.verdicts import CONTROL, control_claim, slope_claim, slope_range, slopes

BAND = (1, 0.15)
OFF_LINE = 0.2  # the curves collapse if no point's mean is further than this share from the line
CASES = ("no shift", "shift", "correlated", "heavy tails")
BASE = {"n": 600, "p": 800, "s": 6}
MOVES = [{}, {"n": 300}, {"n": 1200}, {"n": 2400}, {"p": 100}, {"p": 2000}, {"s": 3}, {"s": 12}]


def one_round(seed: int, case: str, n: int, p: int, s: int) -> Records:
    shift, correlation = 0.5 * (case != "no shift"), 0.5 * (case == "correlated")
    design = ds.datasets.sparse_linear(
        3, p, s, norm=3, shift=shift, correlation=correlation, seed=seed
    )
    data = design.sample(n, 2 * n, seed=seed + 1000 * (n + p + s))
    if case == "heavy tails":
        rng = np.random.default_rng([seed, n, p, s])
        ys = {
            name: design.f(x)[:, k] + rng.standard_t(3, n) / np.sqrt(3)
            for k, (name, x) in enumerate(data.xs.items())
        }
        data = replace(data, ys=ys)
    fits = estimators.corrections(estimators.drol(data, learner="lasso", ratio="logistic_l1"))
    fits[CONTROL] = estimators.fixed_penalty(data)
    return [{"method": method, "error": design.error(fit)} for method, fit in fits.items()]


def analyse(records: pd.DataFrame) -> Report:
    records = records.assign(log_p=np.log(records["p"]))
    records["rate"] = np.sqrt(records["s"] * records["log_p"] / records["n"])
    # s = 3 with n = 600 has the rate of s = 6 with n = 1200, so the points are told apart by s.
    records["point"] = records["rate"] * (1 + 1e-9 * records["s"])
    by = ["case", "method"]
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
    for moved, x, theory in (("n", "n", -0.5), ("s", "s", 0.5)):
        held = np.all([records[k] == v for k, v in BASE.items() if k != moved], axis=0)
        own = slopes(records[held], x, "error", by)
        name = x.replace("_", " ")
        table[f"exponent of {name}"] = [f"{r.slope:.2f} ± {r.se:.2f}" for r in own.itertuples()]
        measured = slope_range(own[own["method"] != CONTROL])
        claims.append(Claim(f"The bound's exponent of {name} is {theory:g}", measured, None))
    labels = ("√(s log p / n)", "mean ‖f̂ − f*‖")
    return Report(table, curves(records, "point", "error", labels, "case", True, 1), claims)


STUDY = Study(
    "high-dimensions",
    "The √(s log p / n) rate of Corollary A.1",
    one_round,
    analyse,
    [{"case": case} | BASE | move for case in CASES for move in MOVES],
    [{"case": "heavy tails"} | BASE | move for move in ({}, {"n": 300}, {"p": 100}, {"s": 3})],
    rounds=30,
)
