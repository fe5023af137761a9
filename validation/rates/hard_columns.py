"""The two headline rates on heavy-tailed and real columns, and where they bend.

**Fixed p.** Least squares on five columns, with n from 200 to 51,200 and N = 2n. The error should
fall as 1/√n. The theorems need the means' fourth moments. Student's t has them on five degrees of
freedom and lacks them on three, where Γ̂ converges as n^−⅓. Beijing's five weather columns include
rain, which is 0 in most hours.

**p > n.** The scaled Lasso, with five slopes. Simulated columns have p = 2n and n from 100 to 1600.
Real ones have their own p, n from 50 to 400, and N = 400. The error should be proportional to
√(s log p / n).

There are three sources, with the sparse signal of `hard.designs`, and no shift. Each batch of
replications draws new slopes. Simulated columns have an exact truth, since that depends only on
their covariance, which is the identity.

Acceptance ranges, as on normal columns: a slope on n of −0.5 ± 0.08 for fixed p, and a slope on the
rate of 1 ± 0.15 for p > n. The table gives the slope between each size and the next.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import Axes, Curves, curve_points
from validation.hard import real, simulated
from validation.hard.designs import SIGNALS, planted_slopes
from validation.rates import high_dimensions, losses
from validation.study import Records, Report, Study, grid
from validation.verdicts import slope_claim, slopes

FIXED, WIDE = "fixed p", "p > n"
SIMULATED = ["t, 5 degrees of freedom", "t, 3 degrees of freedom", "log-normal"]
FIXED_SIZES = [200, 800, 3200, 12_800, 51_200]
WIDE_SIZES, REAL_SIZES = [100, 200, 400, 800, 1600], [50, 100, 200, 400]
CORRECTIONS = {"plug-in": "none", "one-step": "onestep"}
S = 5


def one_round(
    seed: int, regime: str, columns: str, points: int, batch: int, sources: str, beijing: str
) -> Records:
    n_target = None
    if columns in SIMULATED:
        sizes = FIXED_SIZES if regime == FIXED else WIDE_SIZES
        widths = {n: S if regime == FIXED else 2 * n for n in sizes[:points]}
        pairs = {n: _simulated(columns, p, seed) for n, p in widths.items()}
    else:
        rows = real.weather(beijing) if regime == FIXED else real.all_rows(columns, sources)
        sizes, n_target = (FIXED_SIZES, None) if regime == FIXED else (REAL_SIZES, 400)
        pairs = dict.fromkeys(sizes[:points], _real(rows, seed))
    records = []
    for method, correction in CORRECTIONS.items():
        learner = "ols" if regime == FIXED else "lasso"
        study = ds.theory.rate_study(
            lambda n: pairs[n][0],
            partial(estimators.drol, learner=learner, correction=correction),
            list(pairs),
            n_target=n_target,
            rounds=batch,
            seed=seed,
            progress=False,
            error=lambda fit, data: pairs[len(data.ys["s1"])][1].error(fit),
        )
        for n, error in study.errors.mean().items():
            rate = np.sqrt(S * np.log(pairs[n][0].p) / n)
            records.append(
                {"method": method, "n": n, "x": n if regime == FIXED else rate, "error": error}
            )
    return records


def _simulated(columns: str, p: int, seed: int) -> tuple[Any, Any]:
    """The design to draw from, and a Gaussian one with the same truth."""
    draw: Any = simulated.Covariates("skewed", p)
    if columns != "log-normal":
        draw = simulated.student_t(p, 5 if "5" in columns else 3)
    rng = np.random.default_rng(seed)
    used = planted_slopes(SIGNALS["sparse"], np.arange(S), [rng.normal(size=(5000, S))] * 3, rng)
    coef = np.vstack([used, np.zeros((p - S, 3))])
    design = ds.datasets.custom_design(lambda x: x @ coef, draw, draw)
    return design, ds.datasets.LinearDesign.from_coef(coef)


def _real(rows: np.ndarray, seed: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(seed)
    coef = planted_slopes(SIGNALS["sparse"], rng.permutation(rows.shape[1]), [rows] * 3, rng)
    design = ds.datasets.custom_design(lambda x: x @ coef, rows, rows)
    return design, design


def analyse(records: pd.DataFrame) -> Report:
    claims, steps = [], []
    for (regime, columns), own in records.groupby(["regime", "columns"], sort=False):
        against, accepted = (
            ("n", losses.SLOPE_RANGE)
            if regime == FIXED
            else ("the rate", high_dimensions.SLOPE_RANGE)
        )
        lines = slopes(own, "x", "error", ["method"])
        claims.append(
            slope_claim(f"{regime}, {columns}: the error against {against}", lines, *accepted)
        )
        means = own[own["method"] == "one-step"].groupby("n")[["x", "error"]].mean()
        logs = np.log(means).diff().dropna()
        steps.append(
            {
                "regime": regime,
                "columns": columns,
                "n": ", ".join(f"{n:,}" for n in means.index),
                "the one-step's slope from each n to the next": ", ".join(
                    f"{slope:.2f}" for slope in logs["error"] / logs["x"]
                ),
            }
        )
    shown = records[records["method"] == "one-step"].assign(method=records["columns"])
    return Report(
        pd.DataFrame(steps), claims, curve_points(shown, "x", "error", "regime", fit=True)
    )


STUDY = Study(
    "hard-columns",
    "The two headline rates on heavy-tailed and real columns",
    one_round,
    analyse,
    Curves(
        "The one-step's error on heavy-tailed and real columns.",
        Axes("rows per source, n", "mean ‖f̂ − f*‖", True, -0.5),
        {WIDE: Axes("√(s log p / n)", "mean ‖f̂ − f*‖", True, 1)},
    ),
    grid(regime=[FIXED], columns=[*SIMULATED, "Beijing"], points=[5], batch=[2])
    + grid(
        regime=[WIDE], columns=[*SIMULATED, "breast", "microbes", "wheat"], points=[5], batch=[2]
    ),
    grid(regime=[FIXED], columns=SIMULATED[:1], points=[2], batch=[2])
    + grid(regime=[WIDE], columns=["breast"], points=[2], batch=[2]),
    rounds=50,
    data=("sources", "beijing"),
)
