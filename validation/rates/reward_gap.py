"""Theorem 4.3: the gap in reward is at most 2de + e², for e = ‖f̂ − f*‖ and d = ‖f^Q − f*‖.

That is the Cauchy–Schwarz inequality, so any model passes it. What can fail is its rate, and that
it is sharp.

**Random targets.** The target's true mean is a mixture of the sources, drawn uniformly in each
replication.

**A case that attains it.** On one covariate, f₁ = x and f₂ = 2x, so f* = f₁. The target follows f₂,
and a Lasso with a fixed penalty shrinks f̂ away from it, along the same line. Acceptance range: at
the largest n the gap is on average over 99% of the bound, and so above the bound without its e².
"""

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import Axes, Curves, curve_points
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import mean_and_error, slope_claim, slopes

SLOPE_RANGE = (-0.5, 0.08)
LEAST_SHARE = 0.99
ALIGNED = "aligned"


def one_round(seed: int, shift: float, n: int) -> Records:
    design = ds.datasets.dense_linear(shift=shift, seed=seed)
    mixture = np.random.default_rng([seed, 1]).dirichlet(np.ones(3))
    fit = estimators.drol(design.sample(n, 2 * n, seed=seed + 1000 * n))
    fits = estimators.corrections(fit)
    records = [{"method": method} | _gap(design, own, mixture) for method, own in fits.items()]
    if not shift:
        aligned = ds.datasets.LinearDesign.from_coef([[1, 2]])
        shrunken = estimators.fixed_penalty(aligned.sample(n, 2 * n, seed=seed + 1000 * n))
        records.append({"method": ALIGNED} | _gap(aligned, shrunken, np.array([0, 1])))
    return records


def _gap(design: ds.datasets.Design, fit: ds.DrolFit, mixture: np.ndarray) -> dict[str, float]:
    """The reward of f is ‖f^Q‖² − ‖f − f^Q‖², and both norms are exact in a linear design."""
    apart = design.weights - mixture
    distance, error = float(np.sqrt(apart @ design.gamma @ apart)), design.error(fit)
    return {
        "gap": abs(design.error(fit, mixture) ** 2 - distance**2),
        "bound": ds.theory.reward_gap_bound(error, distance),
        "first term": 2 * distance * error,
    }


def analyse(records: pd.DataFrame) -> Report:
    share = records["gap"] / records["bound"]
    is_aligned = records["method"] == ALIGNED
    aligned = records[is_aligned & (records["n"] == records["n"].max())]
    attained, over_first = (aligned["gap"] / aligned[name] for name in ("bound", "first term"))
    records = records[~is_aligned]
    table = slopes(records, "n", "gap", ["shift", "method"])
    claims = [
        Claim(
            "The reward gap is under its bound in every fit",
            f"in {(share <= 1 + 1e-9).sum()} of {len(share)} fits",
            bool(share.max() <= 1 + 1e-9),
        ),
        slope_claim("It falls as 1/√n", table, *SLOPE_RANGE),
        Claim(
            f"A shrunken fit on the line through the target's mean and f* attains "
            f"{LEAST_SHARE:.0%} of the bound",
            f"{mean_and_error(attained, 4)} of it",
            bool(attained.mean() > LEAST_SHARE),
        ),
        Claim(
            "Control: that fit exceeds the bound's first term alone",
            f"{mean_and_error(over_first)} times it",
            bool(over_first.mean() - 2 * over_first.sem() > 1),
        ),
    ]
    bound = records[records["method"] == "one-step"].assign(method="bound (one-step)")
    shown = pd.concat([records, bound.assign(gap=bound["bound"])])
    return Report(table, claims, curve_points(shown, "n", "gap", "shift", fit=True))


STUDY = Study(
    "reward-gap",
    "Theorem 4.3: the reward gap and its bound",
    one_round,
    analyse,
    Curves(
        "Theorem 4.3: the gap in reward stays under its bound, and falls as 1/√n.",
        Axes("rows per source, n", "mean reward gap", True, -0.5),
    ),
    grid(shift=estimators.SHIFTS, n=[150, 600, 2400, 9600]),
    grid(shift=[0.0], n=[150, 600]),
    rounds=100,
)
