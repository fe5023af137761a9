"""The error of the penalised density ratio's coefficients, against two rates.

The paper's rate is √(s log p / (n + N)). It needs n and N to grow together, as its Assumption 4
implies. The penalty implies √(s log p (1/n + 1/N)) in general. With N = 2n the two are
proportional. With n = 500 and N alone growing to 64,000, the first falls by a factor of 6.6, and
the second by 1.2.

The log ratio's coefficients have norm 1, in s equal parts with random signs. The columns are
normal, or uniform, which makes the ratio bounded.

Acceptance ranges: a slope of 1 ± 0.15 on the paper's rate, with N = 2n and with N alone; and over
all the points, the same on the general rate.
"""

import numpy as np
import pandas as pd

import drol_stats as ds
from validation.figures import Axes, Curves, curve_points
from validation.hard.simulated import TiltedUniform
from validation.study import Claim, Records, Report, Study
from validation.verdicts import CONTROL, control_claim, slope_claim, slopes

SLOPE_RANGE = (1, 0.15)
BASE = {"n": 2000, "p": 200, "s": 4}
MOVES = [{}, {"n": 1000}, {"n": 4000}, {"n": 16000}, {"p": 50}, {"p": 2000}, {"s": 3}, {"s": 9}]
TOGETHER, ALONE = "N = 2n", "N alone grows"
PAPERS, GENERAL = "The paper's rate", "The general rate"


def one_round(
    seed: int, columns: str, sizes: str, n: int, n_target: int, p: int, s: int
) -> Records:
    rng = np.random.default_rng([seed, n, n_target, p, s])
    coef = np.zeros(p)
    coef[:s] = np.random.default_rng(seed).choice([-1, 1], s) / np.sqrt(s)
    if columns == "normal":
        source, target = rng.normal(size=(n, p)), coef + rng.normal(size=(n_target, p))
    else:
        source, target = (
            TiltedUniform(coef).source(rng, n),
            TiltedUniform(coef).target(rng, n_target),
        )
    penalties: dict[str, str | float] = {"theory penalty": "theory"}
    if sizes == TOGETHER:
        penalties[CONTROL] = 0.03
    fits = {m: ds.fit_logistic_ratio(source, target, penalty) for m, penalty in penalties.items()}
    return [{"method": m, "error": np.linalg.norm(fit.coef - coef)} for m, fit in fits.items()]


def analyse(records: pd.DataFrame) -> Report:
    n, n_target = records["n"], records["n_target"]
    size = records["s"] * np.log(records["p"])
    records[PAPERS] = np.sqrt(size / (n + n_target))
    records[GENERAL] = np.sqrt(size * (1 / n + 1 / n_target))
    is_control = records["method"] == CONTROL
    ours = records[~is_control]
    table = slopes(ours, PAPERS, "error", ["sizes", "columns"])
    alone = ours[ours["sizes"] == ALONE].groupby(["columns", "n_target"])["error"].mean().unstack()
    claims = [
        *(
            slope_claim(f"{sizes}: ‖γ̂ − γ‖ against √(s log p / (n + N))", own, *SLOPE_RANGE)
            for sizes, own in table.groupby("sizes", sort=False)
        ),
        Claim(
            f"{ALONE}: the error at N = {alone.columns[0]:,} and at {alone.columns[-1]:,}",
            "; ".join(f"{k} {v.iloc[0]:.2f} and {v.iloc[-1]:.2f}" for k, v in alone.iterrows()),
            None,
        ),
        slope_claim(
            "All points: ‖γ̂ − γ‖ against √(s log p (1/n + 1/N))",
            slopes(ours, GENERAL, "error", ["columns"]),
            *SLOPE_RANGE,
        ),
        control_claim(slopes(records[is_control], PAPERS, "error", ["columns"]), *SLOPE_RANGE),
    ]
    shown = ours.assign(method=ours["columns"] + " columns, " + ours["sizes"])
    points = [
        curve_points(shown.assign(rate=rate), rate, "error", "rate", fit=True)
        for rate in (PAPERS, GENERAL)
    ]
    return Report(table, claims, pd.concat(points))


def _cells(moves: Records, target_sizes: list[int], columns: list[str]) -> Records:
    together = [BASE | move for move in moves]
    points = [{"sizes": TOGETHER, "n_target": 2 * cell["n"]} | cell for cell in together]
    points += [BASE | {"sizes": ALONE, "n": 500, "n_target": size} for size in target_sizes]
    return [{"columns": kind} | point for kind in columns for point in points]


STUDY = Study(
    "density-ratio",
    "The rate of the penalised logistic density ratio",
    one_round,
    analyse,
    Curves(
        "The error of the penalised ratio's coefficients, against two rates.",
        Axes("√(s log p / (n + N))", "mean ‖γ̂ − γ‖", True, 1),
        {GENERAL: Axes("√(s log p (1/n + 1/N))", "mean ‖γ̂ − γ‖", True, 1)},
    ),
    _cells(MOVES, [1000, 4000, 16_000, 64_000], ["normal", "uniform"]),
    _cells(MOVES[:2], [1000, 4000], ["uniform"]),
    rounds=100,
)
