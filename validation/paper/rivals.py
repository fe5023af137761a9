"""Section 5.1: the worst-case reward against three rivals. Each round draws new functions."""

from typing import Any

import numpy as np
import pandas as pd

import drol_stats as ds
from validation import estimators
from validation.figures import curves
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import exceeds, means

RIVALS = ("ERM", "ImpWeight", "GroupDRO")


def one_round(seed: int, sizes: str, sources: int) -> Records:
    design = ds.datasets.section5(sources, seed=seed)
    n = [1000] * sources if sizes == "even" else [500 * sources] + [500] * (sources - 1)
    data, learner = design.sample(n, 20_000, seed=seed), estimators.boosting()
    models: dict[str, Any] = {
        "DRoL": estimators.drol(data, learner=learner, **estimators.ALGORITHM_1),
        "DRoL plug-in": estimators.drol(data, learner=learner, correction="none"),
        "ERM": ds.baselines.pooled(data.xs, data.ys, learner=learner),
        "ImpWeight": ds.baselines.importance_weighted(
            data.xs, data.ys, data.x_target, learner=learner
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
    mean = records.groupby(["sizes", "sources", "method"])["reward"].mean().unstack()
    wins = mean["DRoL"] > mean[list(RIVALS)].max(axis=1)
    claims += [
        Claim("It is best at every L", f"in {wins.sum()} of {len(wins)} cells", bool(wins.all())),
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
    rounds=30,
)
