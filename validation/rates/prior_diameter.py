"""The prior's diameter caps the weight error, however few the rows (n = N = 40).

The priors are the simplex, shrunk towards q* by a factor.
"""

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import Axes, Curves, curve_points
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import means

FACTORS = (0.01, 0.03, 0.1, 0.3, 1.0)


def one_round(seed: int, shift: float) -> Records:
    design = ds.datasets.dense_linear(shift=shift, seed=seed)
    fits = estimators.corrections(estimators.drol(design.sample(40, 40, seed=seed)))
    records = []
    for factor in FACTORS:
        prior = ds.Hull((1 - factor) * design.weights + factor * np.eye(3))
        diameter = factor * np.sqrt(2)
        for method, fit in fits.items():
            weights = fit.update(prior=prior).weights.to_numpy()
            bound = ds.theory.weight_error_bound(fit.gamma, design.gamma, diameter=diameter)
            error = np.linalg.norm(weights - design.weights)
            records.append({"method": method, "diameter": diameter, "error": error, "bound": bound})
    return records


def analyse(records: pd.DataFrame) -> Report:
    share = records["error"] / records["bound"]
    claim = Claim(
        "Lemma 1: the weight error is under its bound, which the diameter caps",
        f"in {(share <= 1 + 1e-6).sum()} of {len(share)} fits; at most {share.max():.2f} of it",
        bool(share.max() <= 1 + 1e-6),
    )
    points = curve_points(records, "diameter", "error", "shift")
    cap = points.drop_duplicates(["panel", "x"]).assign(method="theory: the cap", se=0.0)
    points = pd.concat([points, cap.assign(mean=cap["x"])])
    return Report(means(records, "error", ["shift", "diameter"], "method"), [claim], points)


STUDY = Study(
    "prior-diameter",
    "The cap that the prior's diameter puts on the weight error",
    one_round,
    analyse,
    Curves(
        "Lemma 1: the prior's diameter caps the error of the weights.",
        Axes("diameter of H", "mean ‖q̂ − q*‖", True),
    ),
    grid(shift=estimators.SHIFTS),
    grid(shift=[0.5]),
    rounds=100,
)
