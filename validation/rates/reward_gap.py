"""Theorem 4.3. The target's true mean is a mixture of the sources, drawn uniformly each round."""

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import Axes, Curves, curve_points
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import slope_claim, slopes

BAND = (-0.5, 0.08)


def one_round(seed: int, shift: float, n: int) -> Records:
    design = ds.datasets.dense_linear(shift=shift, seed=seed)
    mixture = np.random.default_rng([seed, 1]).dirichlet(np.ones(3))
    apart = design.weights - mixture
    distance = float(np.sqrt(apart @ design.gamma @ apart))
    fit = estimators.drol(design.sample(n, 2 * n, seed=seed + 1000 * n))
    # The reward of f is ‖f^Q‖² − ‖f − f^Q‖², and both norms are exact in a linear design.
    return [
        {
            "method": method,
            "gap": abs(design.error(own, mixture) ** 2 - distance**2),
            "bound": ds.theory.reward_gap_bound(design.error(own), distance),
        }
        for method, own in estimators.corrections(fit).items()
    ]


def analyse(records: pd.DataFrame) -> Report:
    table, share = (
        slopes(records, "n", "gap", ["shift", "method"]),
        records["gap"] / records["bound"],
    )
    claims = [
        Claim(
            "The reward gap is under its bound in every round",
            f"in {(share <= 1).sum()} of {len(share)} fits; at most {share.max():.3f} of it",
            bool(share.max() <= 1),
        ),
        slope_claim("It falls as 1/√n", table, *BAND),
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
    grid(shift=[0.5], n=[150, 600]),
    rounds=100,
)
