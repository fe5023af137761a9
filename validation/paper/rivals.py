"""Section 5.1: the worst-case reward against three rivals. Each round draws new functions."""

from typing import Any

import numpy as np
import pandas as pd

import drol_stats as ds
from validation.figures import curves
from validation.paper.protocol import Authors, boosting, section5_depth
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import exceeds, means

RIVALS = ("ERM", "ImpWeight", "GroupDRO")


def one_round(seed: int, sizes: str, sources: int) -> Records:
    design = ds.datasets.section5(sources, seed=seed)
    n = [1000] * sources if sizes == "even" else [500 * sources] + [500] * (sources - 1)
    data = design.sample(n, 20_000, seed=seed)
    own = {s: boosting(section5_depth((size,))) for s, size in zip(data.xs, n, strict=True)}
    theirs, learner = Authors.of(data, data.x_target, own), boosting(section5_depth(tuple(n)))
    models: dict[str, Any] = {
        "DRoL": theirs,
        "DRoL plug-in": theirs.plugin,
        "ERM": ds.baselines.pooled(data.xs, data.ys, learner=learner),
        "ImpWeight": ds.baselines.importance_weighted(
            data.xs, data.ys, data.x_target, learner=learner, ratio="logistic"
        ),
        "GroupDRO": ds.baselines.group_dro(data.xs, data.ys, seed=seed),
    }
    x = design.sample_target(5000, seed=seed + 10**6)
    predictions = {method: model.predict(x) for method, model in models.items()}
    # The reward is linear in the mixture, so its worst case is at one source.
    return [
        {"method": method, "reward": np.min([ds.reward(f, own) for f in design.f(x).T])}
        for method, own in (predictions | {"f*": design.f_star(x)}).items()
    ]


def analyse(records: pd.DataFrame) -> Report:
    claims = [
        exceeds(f"DRoL's worst-case reward beats {rival}'s", records, "reward", "DRoL", rival)
        for rival in RIVALS
    ]
    rewards = records.pivot(index=["sizes", "sources", "round"], columns="method", values="reward")
    gains = rewards[list(RIVALS)].rsub(rewards["DRoL"], axis=0).groupby(["sizes", "sources"])
    scores = (gains.mean() / gains.sem()).min(axis=1)
    ahead, behind = int((scores > 2).sum()), int((scores < -2).sum())
    measured = f"of {len(scores)} cells, clearly best in {ahead} and clearly not in {behind}"
    every = ahead == len(scores)
    claims += [
        Claim("It is best at every L", measured, every, every or behind > 0),
        exceeds("Ours: the plug-in beats GroupDRO", records, "reward", "DRoL plug-in", "GroupDRO"),
    ]
    figure = curves(records, "sources", "reward", ("L", "worst-case reward"), "sizes")
    return Report(means(records, "reward", ["sizes", "sources"], "method"), figure, claims)


STUDY = Study(
    "rivals",
    "Section 5.1: DRoL against pooling, importance weighting and Group DRO",
    one_round,
    analyse,
    grid(sizes=["even", "uneven"], sources=[3, 5, 7, 10]),
    grid(sizes=["uneven"], sources=[3]),
    rounds=10,
)
