"""Corollary A.1's main claim: the correction multiplies the weights' error by r_n, which vanishes.

    r_n = 1 / √(s log p) + 1 / √min(n, N) + δ / M + √(s_γ log p / (n + N)),    δ = √(s log p / n).

The study measures the one-step's error over the plug-in's, in Γ̂ and in the weights, as n grows from
200 to 12,800 and p from 250 to 2000, with N = n. Both are measured against the Γ of the target's
own rows, which removes the M²/√N term that the two estimators share.

Three sources have s / 4, s / 2 and s equal slopes of norm M = 3, each on columns of its own. So the
scaled Lasso shrinks them unequally, and its bias moves the weights. The columns are uniform, and a
shift tilts one column of each source's, so the ratio is bounded and log-linear as the corollary
assumes. In two designs s grows from 4 to 32. In the third it stays at 4, where r_n falls only as
1 / √(log p).

Acceptance ranges, where s grows: each ratio falls from the first size to the last by over two
standard errors; and its slope on r_n is at least 0.85, since the corollary is an upper bound.
"""

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import Axes, Curves
from validation.hard.simulated import TiltedUniform
from validation.study import Claim, Records, Report, Study

LEAST_SLOPE = 0.85
NORM, TILT = 3.0, 0.3
SIZES = [(200, 250, 4), (800, 500, 8), (3200, 1000, 16), (12_800, 2000, 32)]
PLAIN, SHIFTED, FIXED = "s grows", "s grows, with a shift", "s = 4"
MEASURES = {"gamma": "Γ̂", "weights": "the weights"}


def one_round(seed: int, case: str, n: int, p: int, s: int) -> Records:
    counts = np.array([s // 4, s // 2, s])
    slopes = np.zeros((p, 3))
    slopes[np.arange(counts.sum()), np.repeat([0, 1, 2], counts)] = 1
    slopes *= NORM / np.sqrt(counts)
    ratio_coef = np.zeros(p)
    ratio_coef[np.cumsum(counts) - 1] = TILT * (case == SHIFTED)
    columns = TiltedUniform(ratio_coef)
    design = ds.datasets.custom_design(lambda x: x @ slopes, columns.source, columns.target)
    data = design.sample(n, n, seed=np.random.default_rng([seed, n]))

    means = design.f(data.x_target)
    gamma = means.T @ means / n
    weights = ds.reward_weights(gamma).weights
    fit = estimators.drol(data, learner="lasso", ratio="logistic_l1" if case == SHIFTED else "none")
    return [
        {
            "method": method,
            "gamma": np.abs(own.gamma_raw.to_numpy() - gamma).max(),
            "weights": np.linalg.norm(own.weights.to_numpy() - weights),
        }
        for method, own in {"plug-in": fit.update(correction="none"), "one-step": fit}.items()
    ]


def factor(case: str, n: int, p: int, s: int) -> float:
    """r_n."""
    delta = np.sqrt(s * np.log(p) / n)
    eta = np.sqrt(3 * np.log(p) / (2 * n)) * (case == SHIFTED)
    return float((s * np.log(p)) ** -0.5 + n**-0.5 + delta / NORM + eta)


def analyse(records: pd.DataFrame) -> Report:
    claims, curves = [], []
    for measure, name in MEASURES.items():
        for case, own in records.groupby("case", sort=False):
            errors = own.pivot(index="round", columns=["method", "n", "p", "s"], values=measure)
            sizes = errors["plug-in"].columns
            factors = np.array([factor(str(case), *size) for size in sizes])
            ratios = (errors["one-step"].mean() / errors["plug-in"].mean()).to_numpy()
            # Each replication's influence on the logarithm of each ratio.
            relative = errors / errors.mean()
            influence = relative["one-step"] - relative["plug-in"]
            claims += _claims(f"{case}: the ratio for {name}", case, factors, ratios, influence)
            curve = {"x": sizes.get_level_values("n"), "panel": case}
            se = ratios * influence.sem().to_numpy()
            curves.append(pd.DataFrame(curve | {"method": name, "mean": ratios, "se": se}))
            if measure == "weights":
                curves.append(pd.DataFrame(curve | {"method": "r_n", "mean": factors, "se": 0.0}))
    points = pd.concat(curves)
    table = points.rename(columns={"panel": "design", "x": "n"})
    table = table.pivot(index=["design", "n"], columns="method", values="mean").reset_index()
    return Report(table, claims, points)


def _claims(
    subject: str, case: object, factors: np.ndarray, ratios: np.ndarray, influence: pd.DataFrame
) -> list[Claim]:
    fall = np.log(ratios[0] / ratios[-1])
    fall_se = (influence.iloc[:, 0] - influence.iloc[:, -1]).sem()
    centred = np.log(factors) - np.log(factors).mean()
    contrast = centred / (centred @ centred)
    slope, slope_se = contrast @ np.log(ratios), (influence @ contrast).sem()
    measured = f"from {ratios[0]:.2f} to {ratios[-1]:.2f}; slope {slope:.2f} ± {slope_se:.2f}"
    if case == FIXED:
        return [Claim(subject, measured, None)]
    holds = bool(fall > 2 * fall_se and slope >= LEAST_SLOPE)
    return [
        Claim(f"{subject} falls, with a slope on r_n of at least {LEAST_SLOPE}", measured, holds)
    ]


def _cells(cases: list[str], sizes: list[tuple[int, int, int]]) -> Records:
    return [
        {"case": case, "n": n, "p": p, "s": 4 if case == FIXED else s}
        for case in cases
        for n, p, s in sizes
    ]


STUDY = Study(
    "correction-factor",
    "The factor by which the correction shrinks the error, as n and p grow",
    one_round,
    analyse,
    Curves(
        "Corollary A.1: the one-step's error over the plug-in's, beside the factor r_n.",
        Axes("rows per source, n", "one-step's error over the plug-in's", True),
    ),
    _cells([PLAIN, SHIFTED, FIXED], SIZES),
    _cells([SHIFTED], SIZES[:2]),
    rounds=100,
)
