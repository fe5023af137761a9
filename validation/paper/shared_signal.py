"""Appendix B.2: p = 200, the cross-validated Lasso, no splitting and no shift.

The paper draws the sources' three varying coefficients once; here each round draws them. The
target's are standard normal, so the expected reward is ‖β_base‖² − ‖β̂ − β_base‖².
"""

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import draw, panels
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import exceeds, mean_and_error, means

NEAR_ZERO = 0.05


def one_round(seed: int, n: int) -> Records:
    design = ds.datasets.appendix_b2(seed=seed)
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
    n = records["n"]
    last = records[n == n.max()].pivot(index="round", columns="method", values="distance")
    excess = last["DRoL0"] - last["f*"]
    claims = [
        exceeds(f"DRoL0's reward beats ERM's at n = {k}", records[n == k], "reward", "DRoL0", "ERM")
        for k in (n.min(), n.max())
    ] + [
        Claim(
            f"Its squared distance from the shared coefficients nears 0 (under {NEAR_ZERO})",
            f"{mean_and_error(last['DRoL0'])}, of which f* itself has {last['f*'].mean():.3f} "
            f"and estimation adds {mean_and_error(excess)}",
            bool(last["DRoL0"].mean() < NEAR_ZERO),
        )
    ]
    figure, axes = panels(2)
    draw(axes[0], records, "n", "reward", ("n", "expected reward on the target"))
    draw(axes[1], records, "n", "distance", ("n", "‖β̂ − β_base‖²"))
    axes[0].legend(fontsize=8)
    return Report(means(records, "distance", ["n"], "method"), figure, claims)


STUDY = Study(
    "shared-signal",
    "Appendix B.2: recovering the shared coefficients at p = 200",
    one_round,
    analyse,
    grid(n=[100, 200, 400, 800, 1200]),
    grid(n=[400]),
    rounds=30,
)
