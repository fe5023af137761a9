"""Do 95% intervals cover where the sources nearly tie, or the weights are at a bound?

It takes the designs of `hard.tied`, and scores each slope, the predictions at two rows, each
effect, each weight and the value. A design's coverage of a kind is that of its worst quantity. An
interval that is NaN is a miss, and no warning excuses one.

Acceptance range, for the designs that tuned the constants and again for those set aside: no design
covers under 88% of any kind, by more than two Monte Carlo standard errors.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation.hard.tied import NAMES, SET_ASIDE, tied
from validation.ours.least_coverage import draw_by_kind, least_coverage
from validation.study import Records, Report, Study, grid

KINDS = ("slopes", "predictions", "effects", "weights", "value")
_ROWS = np.array([[1.0, 1, 1], [0, 2, -1]])
_ROUNDING = 1e-7


def one_round(seed: int, name: str) -> Records:
    design, options, effects, n, n_target = tied(name)
    data = design.sample(n, n_target, seed=seed)
    fit = ds.drol_fit(data.xs, data.ys, data.x_target, seed=seed, **options)
    if effects is not None:
        found = {"effects": (fit.effects(list(range(len(effects))), marginal=True), effects)}
    else:
        truth = design.truth(loss=fit.loss, prior=fit.prior, demean=fit.demean)
        slopes = np.asarray(truth.coef)[1:]
        found = {
            "slopes": (fit.confint().iloc[1:], slopes),
            "predictions": (fit.predict(_ROWS, "confidence"), truth.predict(_ROWS)),
            "effects": (fit.effects(), slopes),
            "weights": (fit.confint("weights"), truth.weights),
            "value": (fit.confint("value"), np.array([truth.value])),
        }
    return [
        {
            "kind": kind,
            "quantity": j,
            "covers": lower - _ROUNDING <= value <= upper + _ROUNDING,
            "length": upper - lower,
        }
        for kind, (ends, values) in found.items()
        for j, (lower, upper, value) in enumerate(
            zip(ends["lower"], ends["upper"], values, strict=True)
        )
    ]


def analyse(records: pd.DataFrame) -> Report:
    by_quantity = records.groupby(["name", "kind", "quantity"], sort=False)["covers"].mean()
    table = by_quantity.groupby(["name", "kind"], sort=False).min().rename("coverage").reset_index()
    table["part"] = np.where(table["name"].isin(SET_ASIDE), "set aside", "tuning")
    claims = [
        least_coverage(f"{part.capitalize()}, {kind}", own["coverage"], records["round"].nunique())
        for (part, kind), own in table.groupby(["part", "kind"])
    ]
    return Report(table[table["coverage"] < 0.9], claims, table)


def draw(points: pd.DataFrame) -> Figure:
    return draw_by_kind(points, KINDS, "Coverage of 95% intervals where the sources nearly tie.")


STUDY = Study(
    "coverage-ties",
    "Coverage where the sources nearly tie; the table names the designs under 90%",
    one_round,
    analyse,
    draw,
    grid(name=NAMES),
    grid(name=["camps of 2 and 2"]),
    rounds=100,
)
