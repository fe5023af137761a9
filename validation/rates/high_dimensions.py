"""High dimensions: the error is proportional to √(s log p / n), as Corollary A.1 has it.

Three sources of norm M = 3, the scaled Lasso, penalised ratios, N = 2n. The 24 points move n, p and
s apart. The rate runs from 0.05 to 0.40, and p > n at 12 of them. Beside the plain design are one
with a shift of 0.5 over three columns, and two with that shift and either a correlation of 0.5
between neighbouring columns or Student's t noise on three degrees of freedom. Each replication
draws new coefficients. `log_p` takes p much further.

The corollary's two parts are measured too: δ, the largest ‖f̂_l − f_l‖, and η, the largest
‖ŵ_l − w_l‖ in ℓ₄, both under the target. The corollary needs η's rate to be small. So its range is
for the points where the ratio's penalty is under half of each column's shift; at the others the
ratio is shrunk most of the way to 1, and its error can grow no further.

The ranges are for the paper's two estimators. The calibrated one is shown beside them.
"""

from dataclasses import replace
from math import comb
from typing import Any

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import Axes, Curves, curve_points
from validation.study import Claim, Records, Report, Study
from validation.verdicts import CONTROL, control_claim, power_law, slope_claim, slope_range, slopes

SLOPE_RANGE = (1, 0.15)
EXPONENT_RANGES = {"n": (-0.5, 0.1), "log p": (0.5, 0.15), "s": (0.5, 0.15)}
OFF_LINE = 0.2  # the curves collapse if no point's mean is further than this share from the line
CASES = ("no shift", "shift", "correlated", "heavy tails")
SHIFT, SHIFTED = 0.5, 3
WIDTHS = {
    (200, 4): (50, 400, 3200),
    (400, 4): (50, 800, 6400),
    (400, 8): (50, 800),
    (800, 4): (50, 1600),
    (800, 8): (1600, 6400),
    (800, 16): (50, 1600),
    (1600, 4): (3200,),
    (1600, 8): (50, 3200),
    (1600, 16): (200, 3200),
    (3200, 4): (200,),
    (3200, 16): (50,),
    (6400, 4): (50,),
    (6400, 8): (400,),
    (6400, 16): (200,),
}
POINTS = [{"n": n, "p": p, "s": s} for (n, s), widths in WIDTHS.items() for p in widths]
PAPERS = ["plug-in", "one-step"]
DELTA, ETA = "δ: the sources' models", "η: the density ratios"


def one_round(seed: int, case: str, n: int, p: int, s: int) -> Records:
    shift, correlation = SHIFT * (case != "no shift"), 0.5 * (case == "correlated")
    design = ds.datasets.sparse_linear(
        3, p, s, norm=3, shift=shift, s_shift=SHIFTED, correlation=correlation, seed=seed
    )
    data = design.sample(n, 2 * n, seed=np.random.default_rng([seed, n, p, s]))
    if case == "heavy tails":
        rng = np.random.default_rng([seed, n, p, s, 1])
        ys = {
            name: design.f(x)[:, k] + rng.standard_t(3, n) / np.sqrt(3)
            for k, (name, x) in enumerate(data.xs.items())
        }
        data = replace(data, ys=ys)
    fit = estimators.drol(data, learner="lasso", ratio="logistic_l1")
    fits = estimators.corrections(fit) | {CONTROL: estimators.fixed_penalty(data)}
    errors = {method: design.error(own) for method, own in fits.items()}
    models = [source.model for source in fit.source_fits.values()]
    errors[DELTA] = max(map(design.error, models, np.eye(3)))
    if shift:
        errors[ETA] = max(
            float(np.mean([ratio_error(design, ratio) for ratio in part.ratio_models]))
            for part in fit.source_corrections.values()
        )
    return [{"method": method, "error": error} for method, error in errors.items()]


def ratio_error(design: Any, ratio: Any) -> float:
    """‖ŵ − w‖ in ℓ₄ under the target. Each term of (ŵ − w)⁴ is log-normal, so this is exact."""
    used = np.flatnonzero((ratio.coef != 0) | (design.ratio_coef != 0))
    covariance = design.correlation ** np.abs(used[:, None] - used)
    true_intercept = -design.ratio_coef @ design.target_mean / 2
    total = 0.0
    for k in range(5):
        intercept = k * ratio.intercept + (4 - k) * true_intercept
        slopes = (k * ratio.coef + (4 - k) * design.ratio_coef)[used]
        log_mean = intercept + slopes @ design.target_mean[used] + slopes @ covariance @ slopes / 2
        total += comb(4, k) * (-1) ** k * np.exp(log_mean)
    return float(max(total, 0) ** 0.25)


def analyse(records: pd.DataFrame) -> Report:
    n, s, log_p = records["n"], records["s"], np.log(records["p"])
    is_eta = records["method"] == ETA
    rate = np.sqrt(np.where(is_eta, SHIFTED / 3, s) * log_p / n)  # n + N = 3n
    # Points with one rate are told apart in its tenth digit.
    records = records.assign(rate=rate * (1 + 1e-10 * s), **{"log p": log_p})
    # The ratio's penalty, as a gap between a column's means, for folds of 0.8n rows.
    is_small = np.sqrt(2 * log_p * (1 / (0.8 * n) + 1 / (2 * n))) < SHIFT / np.sqrt(SHIFTED) / 2
    errors, etas = records[~is_eta], records[is_eta]

    by = ["case", "method"]
    table = slopes(errors, "rate", "error", by)
    exponents = power_law(errors, list(EXPONENT_RANGES), "error", by)
    for name, own in exponents.items():
        table[f"exponent of {name}"] = [f"{r.slope:.2f} ± {r.se:.2f}" for r in own.itertuples()]
    small_etas = slopes(records[is_eta & is_small], "rate", "error", by)
    claims = [
        *_claims(table, exponents),
        slope_claim(
            "η against √(s_γ log p / (n + N)), where the penalty is under half of the shift",
            small_etas,
            *SLOPE_RANGE,
        ),
        Claim("η's slope over all points", slope_range(slopes(etas, "rate", "error", by)), None),
    ]

    is_part = records["method"].isin([DELTA, ETA])
    parts = records[is_part & (~is_eta | is_small)]
    parts = parts.assign(method=parts["case"], case=parts["method"])
    points = curve_points(pd.concat([records[~is_part], parts]), "rate", "error", "case", fit=True)
    return Report(table, claims, points)


def _claims(table: pd.DataFrame, exponents: dict[str, pd.DataFrame]) -> list[Claim]:
    method = table["method"]
    papers, ours = method.isin(PAPERS), method == "calibrated"
    farthest = table.loc[papers, "off line"].max()
    return [
        *(
            slope_claim(f"The {m} error against √(s log p / n)", table[method == m], *SLOPE_RANGE)
            for m in PAPERS
        ),
        *(
            slope_claim(f"Both errors against {name}", exponents[name][papers], *accepted)
            for name, accepted in EXPONENT_RANGES.items()
        ),
        Claim(
            f"Their errors depend on the rate alone: every point is within {OFF_LINE:.0%} of "
            "its line",
            f"at most {farthest:.0%} off",
            bool(farthest <= OFF_LINE),
        ),
        control_claim(table[method == CONTROL], *SLOPE_RANGE),
        Claim("The calibrated error's slope", slope_range(table[ours]), None),
        slope_claim("δ against √(s log p / n)", table[method == DELTA], *SLOPE_RANGE),
    ]


_QUICK = [(400, 50, 4), (400, 50, 8), (1600, 50, 8), (1600, 200, 16), (200, 400, 4)]
STUDY = Study(
    "high-dimensions",
    "The √(s log p / n) rate of Corollary A.1",
    one_round,
    analyse,
    Curves(
        "Corollary A.1: with the Lasso, the error is proportional to √(s log p / n). "
        "Each point is one choice of n, p and s.",
        Axes("√(s log p / n)", "mean ‖f̂ − f*‖", True, 1),
        {
            DELTA: Axes("√(s log p / n)", "mean of the largest ‖f̂ₗ − fₗ‖", True, 1),
            ETA: Axes(
                "√(3 log p / (n + N)), where small", "mean of the largest ‖ŵₗ − wₗ‖₄", True, 1
            ),
        },
    ),
    [{"case": case} | point for case in CASES for point in POINTS],
    [{"case": "heavy tails", "n": n, "p": p, "s": s} for n, p, s in _QUICK],
    rounds=100,
)
