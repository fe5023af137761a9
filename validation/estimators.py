"""The estimators that several studies share."""

from functools import partial
from typing import Any

import drol_stats as ds

SHIFTS = (0.0, 0.5)
FIXED_PENALTY = 0.3


def corrections(fit: ds.DrolFit) -> dict[str, ds.DrolFit]:
    """The three estimators, from one one-step fit."""
    return {
        "plug-in": fit.update(correction="none"),
        "one-step": fit,
        "calibrated": fit.update(correction="calibrated"),
    }


def drol(data: Any, **options: Any) -> ds.DrolFit:
    return ds.drol_fit(data.xs, data.ys, data.x_target, progress=False, **options)


def fixed_penalty(data: Any) -> ds.DrolFit:
    """The negative control: a Lasso whose penalty does not shrink with n."""
    return drol(data, learner=partial(ds.fit_lasso, penalty=FIXED_PENALTY), correction="none")


def boosting() -> Any:
    """Our own setting of XGBoost. `paper.protocol` has the authors'."""
    from xgboost import XGBRegressor

    return XGBRegressor(n_estimators=100, max_depth=4, learning_rate=0.15, max_bin=64, n_jobs=1)
