"""Cross-validated penalties against their peers."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import Lasso, LassoCV, RidgeCV
from sklearn.model_selection import PredefinedSplit

import drol_stats as ds
from validation.speed import direct
from validation.speed.fits import wide_sample
from validation.speed.measure import (
    Measurement,
    peak_bytes,
    read_time,
    require_agreement,
    speed_up,
    timed,
)


def lasso() -> Iterator[Measurement]:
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
    work = "Cross-validated Lasso, n = 1000, p = 2000, against LassoCV"
    yield speed_up(work, slow, fast, 5, apart, read_time(z))


def ratio() -> Iterator[Measurement]:
    """The peers are spared the search: their grid ends three steps past the best penalty."""
    data = wide_sample(1)
    source, target = data.xs["s1"], data.x_target
    x, y = np.vstack([source, target]), np.repeat([0.0, 1.0], [len(source), len(target)])
    folds = np.concatenate([ds.make_folds(len(part), 10) for part in (source, target)])
    best = ds.fit_logistic_ratio(source, target, "cv").penalty
    grid = np.abs((y - y.mean()) @ x / x.std(axis=0)).max() / len(y) * np.geomspace(1, 1e-4, 100)
    grid = grid[: np.argmin(np.abs(grid - best)) + 4]
    _skglm_path(x[::10, :50], y[::10], grid[-2:])  # compiles it
    peers = {"glmnet": _glmnet_path, "skglm": _skglm_path}
    if not direct.HAS_GLMNET:
        del peers["glmnet"]
        yield Measurement("Cross-validated ratio, against glmnet", "skipped: it needs glmstar")
    *theirs, (fast, ours) = timed(
        *(partial(_cross_validated, path, x, y, folds, grid) for path in peers.values()),
        lambda: ds.fit_logistic_ratio(source, target, "cv"),
        repeats=1,
    )
    for name, (slow, coef) in zip(peers, theirs, strict=True):
        apart = require_agreement(np.abs(coef[1:] - ours.coef).max(), 1e-3)
        work = f"Cross-validated ratio, 11,000 rows, p = 2000, against {name}'s paths"
        yield speed_up(work, slow, fast, 3, apart, read_time(x))


def ridge(sources: Path | None = None) -> Iterator[Measurement]:
    if sources is None:
        yield Measurement("`fit_ridge` on wheat", "skipped: it needs --sources PATH")
        return
    table = pd.read_csv(sources / "wheat.csv.gz").query("source == 'env1'")
    x, y = table.drop(columns=["source", "line", "y"]).to_numpy(float), table["y"].to_numpy()
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    grid = len(y) * np.geomspace(1e3 * z.shape[1], 1e-6, 100)
    (slow, theirs), (fast, ours) = timed(
        lambda: RidgeCV(alphas=grid).fit(z, y), lambda: ds.fit_ridge(z, y), repeats=7
    )
    apart = require_agreement(np.abs(theirs.coef_ - ours.coef).max(), 1e-6)
    work = "`fit_ridge` on one wheat source, against RidgeCV on the same grid"
    yield speed_up(work, slow, fast, 1, apart, read_time(z))


def ridge_memory() -> Iterator[Measurement]:
    rng = np.random.default_rng(0)
    for rows, columns, clusters in ((40, 40_000, None), (20_000, 200, None), (1500, 2000, 3)):
        x, y = rng.normal(size=(rows, columns)), rng.normal(size=rows)
        cluster = None if clusters is None else np.arange(rows) % clusters
        peak = peak_bytes(partial(ds.fit_ridge, x, y, cluster=cluster))
        work = f"`fit_ridge`, {rows:,} × {columns:,}" + (
            f", {clusters} clusters" if clusters else ""
        )
        yield Measurement(work, f"{peak / 1e6:.0f} MB, {peak / x.nbytes:.1f} times the input")


def _cross_validated(path: Callable[..., Any], x: Any, y: Any, folds: Any, grid: Any) -> Any:
    deviance = np.zeros(len(grid))
    for a in range(folds.max() + 1):
        coefs, held = path(x[folds != a], y[folds != a], grid), folds == a
        link = coefs[:, 0] + x[held] @ coefs[:, 1:].T
        deviance += np.sum(np.logaddexp(0, link) - y[held, None] * link, axis=0)
    return path(x, y, grid[: np.argmin(deviance) + 1])[-1]


def _glmnet_path(x: Any, y: Any, grid: Any) -> Any:
    from glmnet import LogNet

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = LogNet(lambda_values=grid).fit(x, y)
    return np.column_stack([net.intercepts_, net.coefs_])


def _skglm_path(x: Any, y: Any, grid: Any) -> Any:
    from skglm import SparseLogisticRegression

    scales, model = direct.scales(x), SparseLogisticRegression(tol=1e-5, warm_start=True)
    z, found = np.divide(x, scales, order="F"), []
    for penalty in grid:
        model.set_params(alpha=penalty).fit(z, y)
        found.append(np.append(model.intercept_, model.coef_ / scales))
    return np.array(found)
