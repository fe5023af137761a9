"""The calibrated correction against the other two, with the package's defaults."""

import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation import estimators
from validation.figures import panels
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import means, ratio_of_means

TARGETS = {"Lasso": ("one-step", 0.75), "XGBoost": ("plug-in", 1.05)}


def one_round(seed: int, learner: str) -> Records:
    if learner == "Lasso":
        data = ds.datasets.sparse_linear(3, 300, 15, seed=seed).sample(400, 4000, seed=seed)
        fit = estimators.drol(data, learner="lasso")
    else:
        data = ds.datasets.section5(3, seed=seed).sample(1000, 20_000, seed=seed)
        fit = estimators.drol(data, learner=estimators.boosting())
    return [
        {"method": method, "error": data.design.error(own, n_test=5000)}
        for method, own in estimators.corrections(fit).items()
    ]


def analyse(records: pd.DataFrame) -> Report:
    claims = []
    for learner, own in records.groupby("learner", sort=False):
        errors = own.pivot(index="round", columns="method", values="error")
        baseline, most = TARGETS[str(learner)]
        ratio, error = ratio_of_means(errors["calibrated"], errors[baseline])
        says = f"With {learner}, the calibrated ‖f̂ − f*‖ is at most {most} of the {baseline}'s"
        claims.append(Claim(says, f"{ratio:.3f} ± {error:.3f}", ratio <= most))
    table = means(records, "error", ["learner"], "method")
    return Report(table, claims, records[["learner", "round", "method", "error"]])


def draw(points: pd.DataFrame) -> Figure:
    groups = list(points.groupby("learner", sort=False))
    figure, axes = panels(len(groups))
    for ax, (learner, own) in zip(axes, groups, strict=True):
        errors = own.pivot(index="round", columns="method", values="error")
        ax.boxplot(errors.to_numpy(), tick_labels=list(errors.columns))
        ax.set(title=learner, ylabel="‖f̂ − f*‖", ylim=(0, None))
    return figure


STUDY = Study(
    "calibration",
    "The calibrated correction, with the Lasso and with boosting",
    one_round,
    analyse,
    draw,
    grid(learner=list(TARGETS)),
    grid(learner=["Lasso"]),
    rounds=50,
)
