"""Section 5.2: priors from a few target labels. Each round draws new functions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import drol_stats as ds
from validation.figures import curves
from validation.paper.protocol import Authors, boosting, section5_depth
from validation.study import Claim, Records, Report, Study
from validation.verdicts import exceeds, mean_and_error, means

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
    design = ds.datasets.section5(4, seed=seed)
    data = design.sample(1000, 20_000, seed=seed)
    fit = Authors.of(data, data.x_target, boosting(section5_depth((1000,))))
    x = design.sample_target(5100, seed=seed + 10**6)
    truth = design.f(x) @ MIXTURE
    y = truth[:100] + np.random.default_rng([seed, 1]).normal(size=100)
    return [
        {"labels": count} | record
        for count in (20, 50, 100)
        for record in along_radii(
            fit,
            section5_depth((count,)),
            (x[:count], y[:count]),
            x[100:],
            lambda f: ds.reward(truth[100:], f),
            RADII,
        )
    ]


def _uniform_gain(seed: int) -> float:
    """The exact reward of the uniform mixture less that of f*, with nothing estimated."""
    design = ds.datasets.section5(4, seed=seed)
    robust, uniform = design.weights - MIXTURE, 0.25 - MIXTURE
    return float(robust @ design.gamma @ robust - uniform @ design.gamma @ uniform)


def analyse(records: pd.DataFrame) -> Report:
    tight = records[records["radius"] <= 0.2]
    claims = [
        exceeds(says, tight[tight["labels"].isin(labels)], "reward", larger, smaller)
        for says, labels, larger, smaller in (
            ("A prior from labels beats none (ρ ≤ 0.2)", [20, 50, 100], "Label", "Default"),
            ("A tight uniform prior is worse than none", [20], "Default", "Unif"),
            ("With 20 labels, DRoL beats the target alone", [20], "Default", "TargetOnly"),
            ("With 50 labels too", [50], "Default", "TargetOnly"),
            (
                "With 100, the target alone beats DRoL without a prior",
                [100],
                "TargetOnly",
                "Default",
            ),
            ("With 100, a prior from labels is still better", [100], "Label", "TargetOnly"),
        )
    ]
    gains = pd.Series([_uniform_gain(int(seed)) for seed in records["round"].unique()])
    measured = f"gains {mean_and_error(gains)}; loses in {(gains < 0).sum()} of {len(gains)} draws"
    claims.append(Claim("With the true functions, the uniform mixture against f*", measured, None))
    figure = curves(records, "radius", "reward", ("ρ", "reward on the target"), "labels")
    return Report(means(records, "reward", ["labels", "radius"], "method"), figure, claims)


STUDY = Study(
    "priors", "Section 5.2: priors from labels", one_round, analyse, [{}], [{}], rounds=60
)
