"""The 1/√N term alone: the source models are known and the sources have no noise."""

from typing import Any

import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import Axes, Curves, curve_points
from validation.study import Records, Report, Study, grid
from validation.verdicts import slope_claim, slopes

SLOPE_RANGE = (-0.5, 0.08)


def one_round(seed: int, shift: float, n_target: int) -> Records:
    design = ds.datasets.dense_linear(shift=shift, noise=0, seed=seed)
    data = design.sample(50, n_target, seed=seed + 1000 * n_target)
    known = dict(zip(design.sources, map(_knowing, design.source_coef.T), strict=True))
    fit = estimators.drol(data, learner=known, ratio=ds.known_ratio(design.ratio))
    return [{"method": m, "error": design.error(f)} for m, f in estimators.corrections(fit).items()]


def _knowing(coef: Any) -> Any:
    return lambda x, y: ds.LinearModel(0, coef)


def analyse(records: pd.DataFrame) -> Report:
    table = slopes(records, "n_target", "error", ["shift", "method"])
    claim = slope_claim("With known source models, ‖f̂ − f*‖ falls as 1/√N", table, *SLOPE_RANGE)
    points = curve_points(records, "n_target", "error", "shift", fit=True)
    return Report(table, [claim], points)


STUDY = Study(
    "target-size",
    "The 1/√N term of Theorems 4.1 and 4.2",
    one_round,
    analyse,
    Curves(
        "With known source models, the error falls as 1/√N.",
        Axes("target rows, N", "mean ‖f̂ − f*‖", True, -0.5),
    ),
    grid(shift=estimators.SHIFTS, n_target=[200, 800, 3200, 12800]),
    grid(shift=[0.5], n_target=[200, 800]),
    rounds=100,
    quick_rounds=4,
)
