"""Appendix B.1: two sources, no shift, n = 2000, σ₁ = 1. Each round draws new functions."""

import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import curves
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import mean_and_error, means

LEAST_MOVE, MOST_MOVE = 0.25, 0.1  # of the second source's weight, from least to most noise


def one_round(seed: int, noise: float) -> Records:
    design = ds.datasets.section5(2, shift=0, noise=[1, noise], seed=seed)
    data = design.sample(2000, 5000, seed=seed)
    fit = estimators.drol(
        data, learner=estimators.boosting(), ratio="none", **estimators.ALGORITHM_1
    )
    fits = {
        "reward": fit,
        "squared error": fit.update(loss="squared_error"),
        "reward, calibrated": fit.update(correction="calibrated"),
    }
    return [
        {
            "loss": loss,
            "method": f"source {k + 1}",
            "distance": design.error(own, vertex, n_test=4000),
            "weight": own.weights.iloc[k],
            "bias": own.gamma_raw.iloc[k, k] - design.gamma[k, k],
        }
        for loss, own in fits.items()
        for k, vertex in enumerate(([1, 0], [0, 1]))
    ]


def analyse(records: pd.DataFrame) -> Report:
    second = records[records["method"] == "source 2"]
    weights = second.pivot(index=["loss", "round"], columns="noise", values="weight")
    move = weights.iloc[:, -1] - weights.iloc[:, 0]
    bias = second[second["loss"] == "reward"].groupby("noise")["bias"]
    claims = [
        Claim(
            f"Squared error favours the noisier source: its weight rises by over {LEAST_MOVE}",
            mean_and_error(move["squared error"]),
            bool(move["squared error"].mean() > LEAST_MOVE),
        ),
        Claim(
            f"The reward does not: its weight moves by under {MOST_MOVE}",
            mean_and_error(move["reward"]),
            bool(abs(move["reward"].mean()) < MOST_MOVE),
        ),
        Claim("The same move when calibrated", mean_and_error(move["reward, calibrated"]), None),
        Claim(
            "The one-step's bias in Γ₂₂ at the least and the most noise",
            " and ".join(bias.agg(mean_and_error).iloc[[0, -1]]),
            None,
        ),
    ]
    figure = curves(
        records, "noise", "distance", ("σ₂ / σ₁", "distance from f̂ to the source"), "loss"
    )
    return Report(means(second, "weight", ["noise"], "loss"), figure, claims)


STUDY = Study(
    "unequal-noise",
    "Appendix B.1: squared error favours the noisier source",
    one_round,
    analyse,
    grid(noise=[0.25, 0.5, 1.0, 2.0, 4.0]),
    grid(noise=[0.25, 4.0]),
    rounds=30,
)
