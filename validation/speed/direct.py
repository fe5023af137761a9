"""The baselines: the default estimator, with each fit sent straight to another package."""

import importlib.util
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import statsmodels.api as sm

HAS_GLMNET = importlib.util.find_spec("glmnet") is not None

Fitter = Callable[[np.ndarray, np.ndarray, float], np.ndarray]
"""Rows, a response and a penalty, to an intercept and slopes."""


def direct_weights(data: Any, ours: Any, outcome: Fitter, classifier: Fitter) -> np.ndarray:
    """The weights, with the folds and penalties read from our fit at no cost to the baseline."""
    names, target = list(data.xs), data.x_target
    fold_coefs, ratios = {}, {}
    for s in names:
        x, y, folds, models = data.xs[s], data.ys[s], ours.folds[s], ours.source_fits[s]
        outcome(x, y, models.model.penalty)
        log_w = np.empty(len(y))
        for a, ratio in enumerate(ours.source_corrections[s].ratio_models):
            rest = folds != a
            fold_coefs[s, a] = outcome(x[rest], y[rest], models.fold_models[0][a].penalty)
            labels = np.repeat([0.0, 1.0], [rest.sum(), len(target)])
            log_w[~rest] = _link(
                x[~rest], classifier(np.vstack([x[rest], target]), labels, ratio.penalty)
            )
        ratios[s] = np.exp(log_w) / np.exp(log_w).mean()
    count = len(fold_coefs) // len(names)
    gamma = np.zeros((len(names), len(names)))
    for a in range(count):
        coefs = np.column_stack([fold_coefs[s, a] for s in names])
        u = _link(target, coefs)
        gamma += u.T @ u / len(u) / count
        for k, s in enumerate(names):
            held = ours.folds[s] == a
            f = _link(data.xs[s][held], coefs)
            bias = (ratios[s][held] * (f[:, k] - data.ys[s][held])) @ f / len(held)
            gamma[k] -= bias
            gamma[:, k] -= bias
    values, vectors = np.linalg.eigh(gamma)
    return cvxpy_reward((vectors * values.clip(0)) @ vectors.T)


def cvxpy_reward(gamma: np.ndarray) -> np.ndarray:
    q = cp.Variable(len(gamma))
    problem = cp.Problem(cp.Minimize(cp.quad_form(q, cp.psd_wrap(gamma))), [q >= 0, cp.sum(q) == 1])
    problem.solve(solver=cp.CLARABEL)
    return np.asarray(q.value)


def glmnet_lasso(x: np.ndarray, y: np.ndarray, penalty: float) -> np.ndarray:
    return _glmnet("GaussNet", x, y, penalty)


def glmnet_logistic(x: np.ndarray, y: np.ndarray, penalty: float) -> np.ndarray:
    return _glmnet("LogNet", x, y, penalty)


def warm_skglm(logistic: bool) -> Fitter:
    """Each fit starts from the last. Scaling the columns also puts them in the order it wants."""
    from skglm import Lasso, SparseLogisticRegression

    model = (SparseLogisticRegression if logistic else Lasso)(tol=1e-5, warm_start=True)

    def fit(x: np.ndarray, y: np.ndarray, penalty: float) -> np.ndarray:
        scale = scales(x)
        model.set_params(alpha=penalty).fit(np.divide(x, scale, order="F"), y)
        return np.append(model.intercept_, model.coef_ / scale)

    return fit


def scales(x: np.ndarray) -> np.ndarray:
    """The columns' standard deviations, without a centred copy."""
    return np.sqrt(np.einsum("ij,ij->j", x, x) / len(x) - x.mean(axis=0) ** 2)


def statsmodels_ols(x: np.ndarray, y: np.ndarray, penalty: float) -> np.ndarray:
    return sm.OLS(y, sm.add_constant(x)).fit().params


def statsmodels_logit(x: np.ndarray, y: np.ndarray, penalty: float) -> np.ndarray:
    return sm.Logit(y, sm.add_constant(x)).fit(disp=0).params


def _glmnet(family: str, x: np.ndarray, y: np.ndarray, penalty: float) -> np.ndarray:
    import glmnet
    from glmnet.paths.fastnet import FastNetControl

    net = getattr(glmnet, family)(
        lambda_values=np.array([penalty]), control=FastNetControl(thresh=1e-10)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net.fit(x, y)
    return np.append(net.intercepts_[-1], net.coefs_[-1])


def _link(x: np.ndarray, coef: np.ndarray) -> np.ndarray:
    return coef[0] + x @ coef[1:]
