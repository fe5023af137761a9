"""Section 5.2: priors from a few target labels."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import drol_stats as ds
from validation.figures import Axes, Curves, curve_points
from validation.paper.draws import MOST_ROUNDS, ROUNDS, by_draw, draw_of, gains, with_draws
from validation.paper.protocol import PILOT, Authors, Functions, best_depth, boosting
from validation.study import Records, Report, Study
from validation.verdicts import means

MIXTURE = np.array([0.6, 0.4 / 3, 0.4 / 3, 0.4 / 3])
RADII = (0.0, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9)


def along_radii(
    theirs: Authors,
    depth: int,
    labelled: tuple[Any, Any],
    x_test: Any,
    score: Callable[[Any], float],
    radii: Sequence[float],
) -> Records:
    """The score of the paper's four methods at each radius. `depth` is for the labels alone."""
    sources = theirs.fit.predict_sources(x_test).to_numpy()
    alone = ds.baselines.target_only(*labelled, learner=boosting(depth))
    flat = {"Default": score(sources @ theirs.weights), "TargetOnly": score(alone.predict(x_test))}
    records: Records = []
    for method, centre in (
        ("Label", ds.label_weights(theirs.fit, *labelled).to_numpy()),
        ("Unif", None),
    ):
        path = np.asarray(ds.radius_path(theirs.gamma, radii, centre).weights)
        records += [
            {"method": method, "radius": radius, "reward": score(sources @ weights)}
            for radius, weights in zip(radii, path, strict=True)
        ]
    return records + [
        {"method": m, "radius": r, "reward": v} for m, v in flat.items() for r in radii
    ]


def one_round(seed: int) -> Records:
    functions = Functions(draw_of(seed), 4)
    design = functions.design
    data = design.sample(1000, 20_000, seed=seed)
    fit = Authors.of(data, data.x_target, functions.learners([1000] * 4))
    x = design.sample_target(5100, seed=seed + 10**6)
    truth = design.f(x) @ MIXTURE
    y = truth[:100] + np.random.default_rng([seed, 1]).normal(size=100)
    return [
        {"labels": count} | record
        for count in (20, 50, 100)
        for record in along_radii(
            fit,
            _depth_for_labels(functions, count),
            (x[:count], y[:count]),
            x[100:],
            lambda f: ds.reward(truth[100:], f),
            RADII,
        )
    ]


@cache
def _depth_for_labels(functions: Functions, count: int) -> int:
    x = functions.design.sample_target(count, seed=PILOT)
    noise = np.random.default_rng(PILOT).normal(size=count)
    return best_depth(x, functions.design.f(x) @ MIXTURE + noise)


def _uniform_gain(seed: int) -> float:
    """The exact reward of the uniform mixture less that of f*, with nothing estimated."""
    design = Functions(draw_of(seed), 4).design
    robust, uniform = design.weights - MIXTURE, 0.25 - MIXTURE
    return float(robust @ design.gamma @ robust - uniform @ design.gamma @ uniform)


def analyse(records: pd.DataFrame) -> Report:
    records = with_draws(records)
    tight = records[records["radius"] <= 0.2]
    claims = [
        by_draw(says, gains(tight[tight["labels"].isin(labels)], "reward", larger, smaller))
        for says, labels, larger, smaller in (
            (
                "A ball centred by labels beats the simplex (radius ≤ 0.2)",
                [20, 50, 100],
                "Label",
                "Default",
            ),
            (
                "A small ball around equal weights is worse than the simplex",
                [20],
                "Default",
                "Unif",
            ),
            ("With 20 labels, DRoL beats the target alone", [20], "Default", "TargetOnly"),
            ("With 50 labels, DRoL beats the target alone", [50], "Default", "TargetOnly"),
            ("With 100, the target alone beats DRoL", [100], "TargetOnly", "Default"),
            (
                "With 100, a ball centred by labels beats the target alone",
                [100],
                "Label",
                "TargetOnly",
            ),
        )
    ]
    exact = pd.Series({seed: _uniform_gain(int(seed)) for seed in records["round"].unique()})
    claims.append(
        by_draw("With the true functions, the uniform mixture less f*", exact, judged=False)
    )
    # Only two of the methods see the labels.
    sees_labels = records["method"].isin(["Label", "TargetOnly"])
    named = records["method"].mask(
        sees_labels, records["method"] + ", " + records["labels"].astype(str)
    )
    shown = records.assign(method=named)[sees_labels | (records["labels"] == 20)]
    points = curve_points(shown, "radius", "reward", "draw")
    return Report(means(records, "reward", ["labels", "radius"], "method"), claims, points)


STUDY = Study(
    "priors",
    "Section 5.2: priors from labels",
    one_round,
    analyse,
    Curves(
        "Section 5.2: priors about weights from 20 to 100 labels, or about equal weights.",
        Axes("the prior's radius, ρ", "reward on the target"),
    ),
    [{}],
    [{}],
    rounds=ROUNDS,
    most_rounds=MOST_ROUNDS,
)
