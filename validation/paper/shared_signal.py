"""Appendix B.2: p = 200, the cross-validated Lasso, no splitting and no shift.

A draw fixes the sources' three varying coefficients. The target's are standard normal, so the
expected reward is ‖β_base‖² − ‖β̂ − β_base‖².
"""

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import Axes, Curves, curve_points
from validation.paper.draws import MOST_ROUNDS, ROUNDS, by_draw, draw_of, gains, with_draws
from validation.study import Records, Report, Study, grid
from validation.verdicts import means

NEAR_ZERO = 0.05


def one_round(seed: int, n: int) -> Records:
    design = ds.datasets.appendix_b2(seed=draw_of(seed))
    data = design.sample(n, 10_000, seed=seed + 1000 * n)
    coefs = {
        "DRoL0": estimators.drol(data, learner="lasso_cv", ratio="none", folds=1).coef.to_numpy(),
        "ERM": ds.baselines.pooled(data.xs, data.ys, learner="lasso_cv").coef.to_numpy(),
        "f*": np.append(0, design.coef),
    }
    base = np.append(0, np.where(np.arange(design.p) < 10, design.coef, 0))
    distances = {method: np.sum((coef - base) ** 2) for method, coef in coefs.items()}
    return [{"method": m, "distance": d, "reward": base @ base - d} for m, d in distances.items()]


def analyse(records: pd.DataFrame) -> Report:
    records = with_draws(records)
    n = records["n"]
    last = records[n == n.max()].pivot(index="round", columns="method", values="distance")
    claims = [
        *(
            by_draw(
                f"DRoL0's reward beats ERM's at n = {size}",
                gains(records[n == size], "reward", "DRoL0", "ERM"),
            )
            for size in (n.min(), n.max())
        ),
        by_draw(
            f"Its squared distance from the shared coefficients is under {NEAR_ZERO}",
            NEAR_ZERO - last["DRoL0"],
        ),
        by_draw("The squared distance of f* itself", last["f*"], judged=False),
    ]
    points = curve_points(records, "n", "distance", "draw")
    return Report(means(records, "distance", ["n"], "method"), claims, points)


STUDY = Study(
    "shared-signal",
    "Appendix B.2: recovering the shared coefficients at p = 200",
    one_round,
    analyse,
    Curves(
        "Appendix B.2: the distance from the shared coefficients. DRoL0 should near f*.",
        Axes("rows per source, n", "‖β̂ − β_base‖²"),
    ),
    grid(n=[100, 200, 400, 800, 1200]),
    grid(n=[400]),
    rounds=ROUNDS,
    most_rounds=MOST_ROUNDS,
)
