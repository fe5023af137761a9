"""Appendix B.1: two sources, no shift, n = 2000, σ₁ = 1. Each round draws new functions."""

from typing import Any

import numpy as np
import pandas as pd

import drol_stats as ds
from validation.figures import curves
from validation.paper.protocol import Authors, boosting, section5_depth
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import mean_and_error, means, positive

LEAST_MOVE, MOST_MOVE = 0.25, 0.1  # of the second source's weight, from least to most noise


def one_round(seed: int, noise: float) -> Records:
    design = ds.datasets.section5(2, shift=0, noise=[1, noise], seed=seed)
    data = design.sample(2000, 5000, seed=seed)
    learners = [boosting(section5_depth((2000,), own)) for own in (1.0, noise)]
    theirs = Authors.of(data, data.x_target, learners, "none")
    fits: dict[str, Any] = {
        "reward": theirs,
        "squared error": Authors(theirs.fit, "squared_error"),
        "reward, plug-in": theirs.plugin,
    }
    return [
        {
            "loss": loss,
            "method": f"source {k + 1}",
            "distance": design.error(own, vertex, n_test=4000),
            "weight": np.asarray(own.weights)[k],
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
        positive(
            f"Squared error favours the noisier source: its weight rises by over {LEAST_MOVE}",
            move["squared error"] - LEAST_MOVE,
            mean_and_error(move["squared error"]),
        ),
        positive(
            f"The reward does not: its weight moves by under {MOST_MOVE}",
            MOST_MOVE - move["reward"] * np.sign(move["reward"].mean()),
            mean_and_error(move["reward"]),
        ),
        Claim("The same move under the plug-in", mean_and_error(move["reward, plug-in"]), None),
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
    rounds=15,
)
