"""Theorem 4.2 against 4.1: the error of Γ̂ as the signal norm M grows and δ stays put.

The Lasso, n = 300, p = 300, s = 10, N = 1000. Γ is taken over the target's own rows, which removes
the M²/√N term that the two theorems share. The ratio is the penalised logistic one. The shift is
mild, so this says nothing of the ratio's error η; `exponents` measures that.
"""

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import Axes, Curves, curve_points
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import ratio_of_means, slope_claim, slope_range, slopes

SLOPE_RANGE = (1, 0.15)


def one_round(seed: int, shift: float, norm: float) -> Records:
    design = ds.datasets.sparse_linear(3, 300, 10, norm=norm, shift=shift, seed=seed)
    data = design.sample(300, 1000, seed=seed)
    truth = design.f(data.x_target).T @ design.f(data.x_target) / len(data.x_target)
    fits = estimators.corrections(estimators.drol(data, learner="lasso", ratio="logistic_l1"))
    return [
        {"method": method, "error": np.abs(fit.gamma_raw.to_numpy() - truth).max()}
        for method, fit in fits.items()
    ]


def analyse(records: pd.DataFrame) -> Report:
    table = slopes(records, "norm", "error", ["shift", "method"])
    plugin = table["method"] == "plug-in"
    errors = records.pivot(index=["shift", "method", "round"], columns="norm", values="error")
    growth = errors.iloc[:, -1] - errors.iloc[:, 0]
    table[["growth against the plug-in", "its se"]] = [
        ratio_of_means(growth.loc[shift].loc[method], growth.loc[shift].loc["plug-in"])
        for shift, method in zip(table["shift"], table["method"], strict=True)
    ]
    claims = [slope_claim("The plug-in's Γ error grows like M·δ", table[plugin], *SLOPE_RANGE)]
    for method, own in table[~plugin].groupby("method", sort=False):
        ratio, error = own["growth against the plug-in"], own["its se"]
        measured = " and ".join(f"{r:.2f} ± {e:.2f}" for r, e in zip(ratio, error, strict=True))
        says = f"Its rise from the least M to the largest is smaller when corrected: {method}"
        claims.append(
            Claim(says, f"{measured} of the plug-in's", bool((ratio + 2 * error).max() < 1))
        )
    claims.append(Claim("The corrected error's own slope on M", slope_range(table[~plugin]), None))
    return Report(table, claims, curve_points(records, "norm", "error", "shift", fit=True))


STUDY = Study(
    "signal-norm",
    "Theorem 4.2 against 4.1 as the signal grows",
    one_round,
    analyse,
    Curves(
        "The error of Γ̂ grows with the signal's norm, by less when it is corrected.",
        Axes("signal norm, M", "mean largest error of Γ̂", True, 1),
    ),
    grid(shift=estimators.SHIFTS, norm=[4, 12, 36]),
    grid(shift=[0.5], norm=[4, 36]),
    rounds=100,
)
