"""Whole fits against their baselines."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.linear_model import Lasso, LassoCV
from sklearn.model_selection import PredefinedSplit

import drol_stats as ds
from validation.estimators import drol
from validation.speed import direct
from validation.speed.measure import (
    Measurement,
    duration,
    peak_bytes,
    require_agreement,
    speed_up,
    timed,
)


def wide_sample(sources: int = 5, n: int = 1000, n_target: int = 10_000, p: int = 2000) -> Any:
    return ds.datasets.sparse_linear(sources, p, 10).sample(n, n_target)


def input_bytes(data: Any) -> int:
    return sum(a.nbytes for a in (data.x_target, *data.xs.values(), *data.ys.values()))


def wide() -> Iterator[Measurement]:
    data = wide_sample()
    work = "L = 5, n = 1000, N = 10,000, p = 2000, against 55 glmnet calls"
    yield _against(work, data, direct.glmnet_lasso, direct.glmnet_logistic, 10, repeats=3)
    share = peak_bytes(lambda: drol(data)) / input_bytes(data)
    yield Measurement("Its peak memory", f"{share:.3f} times the inputs", "at most 1", share <= 1)


def narrow() -> Iterator[Measurement]:
    data = ds.datasets.dense_linear(5, 10).sample(2000, 20_000)
    work = "L = 5, n = 2000, N = 20,000, p = 10, against statsmodels and CVXPY"
    yield _against(work, data, direct.statsmodels_ols, direct.statsmodels_logit, 2, repeats=7)


def cross_validated() -> Iterator[Measurement]:
    data = wide_sample(1, n_target=1)
    x, y, folds = data.xs["s1"], data.ys["s1"], np.arange(1000) % 10
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    grid = np.abs(z.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 1e-2, 100)
    ds.fit_lasso(z, y)
    (slow, theirs), (fast, ours) = timed(
        lambda: LassoCV(alphas=grid, cv=PredefinedSplit(folds)).fit(z, y),
        lambda: ds.fit_lasso(z, y, "cv", folds=folds),
    )
    # We standardise within each fold, as glmnet does, and LassoCV does not, so the two may stop at
    # neighbouring penalties. Ours must be as good by their error, and solved as they solve it.
    errors = theirs.mse_path_.mean(axis=1)
    require_agreement(errors[np.argmin(np.abs(grid - ours.penalty))] / errors.min() - 1, 1e-3)
    at_ours = Lasso(ours.penalty, tol=1e-8).fit(z, y)
    apart = require_agreement(np.abs(at_ours.coef_ - ours.coef).max(), 1e-5)
    yield speed_up(
        "Cross-validated Lasso, n = 1000, p = 2000, against LassoCV", slow, fast, 3, apart
    )
    data = wide_sample(1)
    ((seconds, _),) = timed(
        lambda: ds.fit_logistic_ratio(data.xs["s1"], data.x_target, "cv"), repeats=1
    )
    yield Measurement("Cross-validated ratio, 11,000 rows, p = 2000", duration(seconds))


def formula() -> Iterator[Measurement]:
    data = wide_sample()
    labelled, target = data.frames()
    (slow, theirs), (fast, ours) = timed(
        lambda: ds.drol("y ~ .", data=labelled, group="source", target=target), lambda: drol(data)
    )
    require_agreement(np.abs(theirs.weights - ours.weights).max(), 1e-6)
    yield Measurement(
        '`drol("y ~ .")` with 2000 columns, against `drol_fit`',
        f"{duration(slow - fast)} more",
        "at most 2 s more",
        slow - fast <= 2,
    )


def intervals() -> Iterator[Measurement]:
    data = ds.datasets.dense_linear(5, 10).sample(2000, 20_000)
    fit = drol(data)
    fresh = [drol(data) for _ in range(3)]  # a fit keeps its draws
    ((seconds, _),) = timed(lambda: fresh.pop().confint())
    yield Measurement("`confint()`, L = 5, p = 10", duration(seconds), "under 1 s", seconds < 1)
    ((seconds, _),) = timed(lambda: fit.update(prior=ds.Ball([0.2] * 5, 0.1)).confint())
    yield Measurement("The same with a ball as the prior", duration(seconds))


def _against(
    work: str,
    data: Any,
    outcome: direct.Fitter,
    classifier: direct.Fitter,
    least: float,
    repeats: int,
) -> Measurement:
    plan = drol(data)
    (slow, theirs), (fast, ours) = timed(
        lambda: direct.direct_weights(data, plan, outcome, classifier),
        lambda: drol(data).weights.to_numpy(),
        repeats=repeats,
    )
    return speed_up(work, slow, fast, least, require_agreement(np.abs(theirs - ours).max(), 1e-3))
