"""Appendix B.1: two sources, no shift, n = 2000, σ₁ = 1."""

from typing import Any

import numpy as np
import pandas as pd

from validation.figures import Axes, Curves, curve_points
from validation.paper.draws import MOST_ROUNDS, ROUNDS, by_draw, draw_of, with_draws
from validation.paper.protocol import Authors, Functions
from validation.study import Records, Report, Study, grid
from validation.verdicts import means

LEAST_MOVE, MOST_MOVE = 0.25, 0.1  # of the second source's weight, from least to most noise


def one_round(seed: int, noise: float) -> Records:
    functions = Functions(draw_of(seed), 2, shift=0, noise=(1, noise))
    design = functions.design
    data = design.sample(2000, 5000, seed=seed)
    theirs = Authors.of(data, data.x_target, functions.learners([2000, 2000]), "none")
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
    second = with_draws(records[records["method"] == "source 2"])
    weights = second.pivot(index=["loss", "round"], columns="noise", values="weight")
    move = weights.iloc[:, -1] - weights.iloc[:, 0]
    within = pd.concat([MOST_MOVE - move["reward"], MOST_MOVE + move["reward"]], axis=1)
    bias = second[second["loss"] == "reward"].pivot(index="round", columns="noise", values="bias")
    claims = [
        by_draw(
            f"Under squared error, the noisier source's weight rises by over {LEAST_MOVE}",
            move["squared error"] - LEAST_MOVE,
        ),
        by_draw(f"Under the reward, it moves by under {MOST_MOVE}", within),
        by_draw("That move under the plug-in", move["reward, plug-in"], judged=False),
        by_draw("The one-step's bias in Γ₂₂ at the most noise", bias.iloc[:, -1], judged=False),
    ]
    points = curve_points(second.assign(method=second["loss"]), "noise", "weight", "draw")
    return Report(means(second, "weight", ["noise"], "loss"), claims, points)


STUDY = Study(
    "unequal-noise",
    "Appendix B.1: squared error favours the noisier source",
    one_round,
    analyse,
    Curves(
        "Appendix B.1: in theory the reward's weights ignore noise, and squared error's follow it.",
        Axes("σ₂ / σ₁", "the second source's weight"),
    ),
    grid(noise=[0.25, 0.5, 1.0, 2.0, 4.0]),
    grid(noise=[0.25, 4.0]),
    rounds=ROUNDS,
    most_rounds=MOST_ROUNDS,
)
