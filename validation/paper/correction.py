"""Section 5.3: does correction beat the plug-in under boosting? Each round draws new functions.

Beside the paper's three estimators stand our calibration, on the same halves, and a probe of the
cause: their estimator given the true source models, which leaves only the noise of D.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import drol_stats as ds
from validation.figures import draw, panels
from validation.paper.protocol import Authors, boosting, section5_depth
from validation.study import Records, Report, Study, grid
from validation.verdicts import exceeds, means


def one_round(seed: int, n: int) -> Records:
    design = ds.datasets.section5(3, seed=seed)
    data = design.sample(n, 20_000, seed=seed + 1000 * n)
    theirs, oracle = (
        Authors.of(data, data.x_target, boosting(section5_depth((n,)))),
        ds.known_ratio(design.ratio),
    )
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
    claims = [
        exceeds("Correction lowers ‖q̂ − q*‖", records, "weights", "PlugIn", "Logistic"),
        exceeds("Correction lowers ‖f̂ − f*‖", records, "model", "PlugIn", "Logistic"),
        exceeds("True ratios do better still (‖q̂ − q*‖)", records, "weights", "Logistic", "Oracle"),
        exceeds("Ours: calibrated beats it (‖f̂ − f*‖)", records, "model", "Logistic", "calibrated"),
    ]
    figure, axes = panels(2)
    draw(axes[0], records, "n", "weights", ("n", "mean ‖q̂ − q*‖"), True)
    draw(axes[1], records, "n", "model", ("n", "mean ‖f̂ − f*‖"), True)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", fontsize=8)
    names = {"weights": "‖q̂ − q*‖", "model": "‖f̂ − f*‖", "gamma": "bias of diag Γ̂", "ess": "ess"}
    tables = {name: means(records, value, ["n"], "method") for value, name in names.items()}
    return Report(pd.concat(tables, names=["mean"]).reset_index(level=0), figure, claims)


STUDY = Study(
    "correction",
    "Section 5.3: plug-in, logistic, oracle and calibrated",
    one_round,
    analyse,
    grid(n=[100, 300, 500, 1000]),
    grid(n=[100]),
    rounds=20,
)
