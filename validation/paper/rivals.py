"""Section 5.1: the worst-case reward against three baselines."""

from typing import Any

import numpy as np
import pandas as pd

import drol_stats as ds
from validation.figures import Axes, Curves, curve_points
from validation.paper.draws import MOST_ROUNDS, ROUNDS, by_draw, draw_of, gains, with_draws
from validation.paper.protocol import Authors, Functions
from validation.study import Records, Report, Study, grid
from validation.verdicts import means

BASELINES = ("ERM", "ImpWeight", "GroupDRO")


def one_round(seed: int, sizes: str, sources: int) -> Records:
    functions = Functions(draw_of(seed), sources)
    design = functions.design
    n = [1000] * sources if sizes == "even" else [500 * sources] + [500] * (sources - 1)
    data = design.sample(n, 20_000, seed=seed)
    theirs = Authors.of(data, data.x_target, functions.learners(n))
    learner = functions.pooled_learner(n)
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
    records = with_draws(records)
    rewards = records.pivot(index="round", columns=["method", "sizes", "sources"], values="reward")
    everywhere = pd.concat([rewards["DRoL"] - rewards[baseline] for baseline in BASELINES], axis=1)
    claims = [
        *(
            by_draw(
                f"DRoL's worst-case reward beats {baseline}'s",
                gains(records, "reward", "DRoL", baseline),
            )
            for baseline in BASELINES
        ),
        by_draw("DRoL is best at every L, for equal and unequal sizes", everywhere),
        by_draw(
            "Added: the plug-in beats GroupDRO",
            gains(records, "reward", "DRoL plug-in", "GroupDRO"),
        ),
    ]
    panel = "draw " + records["draw"].astype(str) + ", " + records["sizes"] + " sizes"
    points = curve_points(
        records.assign(panel=panel).sort_values("sizes", kind="stable"),
        "sources",
        "reward",
        "panel",
    )
    return Report(means(records, "reward", ["sizes", "sources"], "method"), claims, points)


STUDY = Study(
    "rivals",
    "Section 5.1: DRoL against pooling, importance weighting and Group DRO",
    one_round,
    analyse,
    Curves(
        "Section 5.1: the worst-case reward, by draw of the functions. f* is the best possible.",
        Axes("sources, L", "worst-case reward"),
    ),
    grid(sizes=["even", "uneven"], sources=[3, 5, 7, 10]),
    grid(sizes=["uneven"], sources=[3]),
    rounds=ROUNDS,
    most_rounds=MOST_ROUNDS,
)
