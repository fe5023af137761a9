"""Section 5.3: does correction beat the plug-in under boosting?

Beside the paper's three estimators stand our calibration, on the same halves, and a probe of the
cause: their estimator given the true source models, which leaves only the noise of D.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import drol_stats as ds
from validation.figures import Axes, Curves, curve_points
from validation.paper.draws import MOST_ROUNDS, ROUNDS, by_draw, draw_of, gains, with_draws
from validation.paper.protocol import Authors, Functions
from validation.study import Records, Report, Study, grid
from validation.verdicts import means


def one_round(seed: int, n: int) -> Records:
    functions = Functions(draw_of(seed), 3)
    design = functions.design
    data = design.sample(n, 20_000, seed=seed + 1000 * n)
    theirs = Authors.of(data, data.x_target, functions.learners([n] * 3))
    oracle = ds.known_ratio(design.ratio)
    known = {name: _knowing(design, k) for k, name in enumerate(design.sources)}
    fits: dict[str, Any] = {
        "PlugIn": theirs.plugin,
        "Logistic": theirs,
        "Oracle": Authors(theirs.fit.update(ratio=oracle)),
        "calibrated": theirs.fit.update(correction="calibrated"),
        "Oracle, true models": Authors.of(data, data.x_target, known, oracle),
    }
    return [
        {
            "method": method,
            "weights": np.linalg.norm(np.asarray(fit.weights) - design.weights),
            "model": design.error(fit, n_test=4000),
            "gamma": (fit.gamma_raw.to_numpy() - design.gamma).diagonal().mean(),
            "ess": getattr(fit, "fit", fit).diagnostics["ess"].mean(),
        }
        for method, fit in fits.items()
    ]


def _knowing(design: Any, k: int) -> Any:
    return lambda x, y: SimpleNamespace(predict=lambda rows: design.f(rows)[:, k])


def analyse(records: pd.DataFrame) -> Report:
    records = with_draws(records)
    claims = [
        by_draw(says, gains(records, value, larger, smaller))
        for says, value, larger, smaller in (
            ("The one-step lowers ‖q̂ − q*‖", "weights", "PlugIn", "Logistic"),
            ("The one-step lowers ‖f̂ − f*‖", "model", "PlugIn", "Logistic"),
            ("True ratios do better still (‖q̂ − q*‖)", "weights", "Logistic", "Oracle"),
            ("Added: calibrated beats the one-step (‖f̂ − f*‖)", "model", "Logistic", "calibrated"),
        )
    ]
    largest = records[records["n"] == records["n"].max()]
    says = f"The one-step lowers ‖q̂ − q*‖ at n = {records['n'].max()} alone"
    claims.insert(1, by_draw(says, gains(largest, "weights", "PlugIn", "Logistic")))
    names = {"weights": "‖q̂ − q*‖", "model": "‖f̂ − f*‖", "gamma": "bias of diag Γ̂", "ess": "ess"}
    tables = {name: means(records, value, ["n"], "method") for value, name in names.items()}
    return Report(
        pd.concat(tables, names=["mean"]).reset_index(level=0),
        claims,
        curve_points(records, "n", "weights", "draw"),
    )


STUDY = Study(
    "correction",
    "Section 5.3: plug-in, logistic, oracle and calibrated",
    one_round,
    analyse,
    Curves(
        "Section 5.3: the error of the weights under boosting, by draw of the functions.",
        Axes("rows per source, n", "mean ‖q̂ − q*‖", True),
    ),
    grid(n=[100, 300, 500, 1000]),
    grid(n=[100]),
    rounds=ROUNDS,
    most_rounds=MOST_ROUNDS,
)
