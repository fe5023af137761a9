"""Every regressor and probabilistic classifier that scikit-learn lists, in one small fit.

Acceptance range: each one works, or is refused by one of our errors that names the option.
"""

import inspect
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.utils import all_estimators

import drol_stats as ds
from validation.figures import panels
from validation.study import Claim, Records, Report, Study, grid

_KINDS = {"learner": "regressor", "ratio": "classifier"}


def one_round(seed: int, option: str) -> Records:
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(360, 3))
    data = pd.DataFrame(x, columns=["a", "b", "c"]).assign(
        y=2 + x @ [1, 2, 0] + 0.2 * rng.normal(size=360), g=np.arange(360) % 2
    )
    records = []
    for name, kind in all_estimators(_KINDS[option]):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                own: dict[str, Any] = {option: _instance(kind, option)}
                fit = ds.drol("y ~ .", data[:240], "g", data[240:], folds=2, **own)
            result = "works" if np.isfinite(fit.predict()).all() else "not finite"
            reason = ""
        except ds.DrolError as error:
            reason = " ".join(str(error).split())[:220]
            result = "refused" if f"`{option}`" in reason else "unclear"
        records.append({"estimator": name, "result": result, "reason": reason})
    return records


def _instance(kind: Any, option: str) -> Any:
    """With its defaults, around a linear model if it needs one."""
    inner = Ridge() if option == "learner" else LogisticRegression()
    parameters = inspect.signature(kind).parameters
    if "estimators" in parameters:
        return kind([("linear", inner)], **({"voting": "soft"} if "voting" in parameters else {}))
    needs = "estimator" in parameters and parameters["estimator"].default is inspect.Parameter.empty
    return kind(inner) if needs or "Chain" in kind.__name__ else kind()


def analyse(records: pd.DataFrame) -> Report:
    counts = records.groupby(["option", "result"]).size()
    measured = ", ".join(f"{option} {result}: {n}" for (option, result), n in counts.items())
    sound = bool(records["result"].isin(["works", "refused"]).all())
    table = records.loc[records["result"] != "works", ["option", "estimator", "result", "reason"]]
    claim = Claim("Each works or is refused by name", measured, sound)
    return Report(table, [claim], counts.unstack(fill_value=0).reset_index())


def draw(points: pd.DataFrame) -> Figure:
    figure, (ax,) = panels(1)
    points.set_index("option").plot.barh(ax=ax, stacked=True)
    return figure


STUDY = Study(
    "estimators",
    "Every scikit-learn regressor as the learner, and every classifier as the ratio",
    one_round,
    analyse,
    draw,
    grid(option=list(_KINDS)),
    grid(option=["ratio"]),
    rounds=1,
)
