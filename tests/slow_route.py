"""The estimators written out as loops, on other libraries' fits. It shares no code with ours."""

import cvxpy as cp
import numpy as np
import statsmodels.api as sm
from sklearn.linear_model import Lasso


def with_one(x):
    return np.column_stack([np.ones(len(x)), x])


def ols(x, y):
    params = sm.OLS(y, with_one(x)).fit().params
    return lambda rows: with_one(rows) @ params


def scaled_lasso(x, y):
    mean, scale, sigma = x.mean(axis=0), x.std(axis=0), y.std()
    model = Lasso(tol=1e-13, max_iter=100_000)
    for _ in range(200):
        model.alpha = sigma * np.sqrt(2 * np.log(x.shape[1]) / len(x))
        model.fit((x - mean) / scale, y)
        last, sigma = sigma, np.std(y - model.predict((x - mean) / scale))
        if abs(last - sigma) < 1e-11:
            break
    return lambda rows: model.predict((rows - mean) / scale)


def logistic(source, target):
    label = np.repeat([0, 1], [len(source), len(target)])
    params = sm.Logit(label, with_one(np.vstack([source, target]))).fit(disp=0, tol=1e-12).params
    return lambda rows: len(source) / len(target) * np.exp(with_one(rows) @ params)


def logistic_l1(source, target):
    """By proximal gradient descent."""
    x = np.vstack([source, target])
    label = np.repeat([0, 1], [len(source), len(target)])
    mean, scale = x.mean(axis=0), x.std(axis=0)
    z = with_one((x - mean) / scale)
    penalty = np.sqrt(2 * label.var() * np.log(x.shape[1]) / len(x)) * (np.arange(z.shape[1]) > 0)
    step, theta = 4 * len(x) / np.linalg.norm(z, 2) ** 2, np.zeros(z.shape[1])
    for _ in range(1000):
        theta = theta + step * z.T @ (label - 1 / (1 + np.exp(-z @ theta))) / len(x)
        theta = np.sign(theta) * np.maximum(np.abs(theta) - step * penalty, 0)
    return lambda rows: len(source) / len(target) * np.exp(with_one((rows - mean) / scale) @ theta)


def pieces(data, folds, learner=ols, ratio=logistic, h=None, refit=True, normalize=True):
    """The plug-in Gram, the fold Gram, each source's per-row terms of D, σ̂², and predictions."""
    names, target = list(data.xs), data.x_target
    h = h or (lambda rows: 0.0)
    count = max(folds[names[0]]) + 1

    def training(name, a):
        return folds[name] != a if count > 1 else folds[name] == 0

    f = {
        (k, a): learner(data.xs[k][training(k, a)], data.ys[k][training(k, a)])
        for k in names
        for a in range(count)
    }
    if refit:
        final = [learner(data.xs[k], data.ys[k])(target) for k in names]
    else:
        final = [sum(f[k, a](target) for a in range(count)) / count for k in names]

    def gram(predictions):
        return np.array(
            [[np.mean((u - h(target)) * (v - h(target))) for u in predictions] for v in predictions]
        )

    fold_gram = sum(gram([f[k, a](target) for k in names]) for a in range(count)) / count
    terms, noise = [], []
    for name in names:
        x, y = data.xs[name], data.ys[name]
        w, residual, u = np.empty(len(y)), np.empty(len(y)), np.empty((len(y), len(names)))
        for a in range(count):
            held = folds[name] == a
            w[held] = ratio(x[training(name, a)], target)(x[held])
            residual[held] = f[name, a](x[held]) - y[held]
            for j, k in enumerate(names):
                u[held, j] = f[k, a](x[held]) - h(x[held])
        w = w / w.mean() if normalize else w
        terms.append(np.array([w[i] * u[i] * residual[i] for i in range(len(y))]))
        noise.append(np.sum(w * residual**2) / np.sum(w))
    return gram(final), fold_gram, terms, np.array(noise), np.column_stack(final)


def onestep(fold_gram, terms):
    bias = np.column_stack([own.mean(axis=0) for own in terms])
    return fold_gram - bias - bias.T


def repaired(gamma):
    values, vectors = np.linalg.eigh(gamma)
    return vectors @ np.diag(np.maximum(values, 0)) @ vectors.T


def reward_weights(gamma):
    q = cp.Variable(len(gamma), nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.quad_form(q, cp.psd_wrap(gamma))), [cp.sum(q) == 1])
    problem.solve(solver=cp.OSQP, eps_abs=1e-11, eps_rel=1e-11, max_iter=200_000)
    return q.value
