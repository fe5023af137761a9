"""The estimators written out as loops, on other libraries' fits. It shares no code with ours."""

import cvxpy as cp
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.optimize import brentq
from scipy.special import expit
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


class Moved:
    """Logistic or Poisson models under `demean`, from statsmodels, for the frames of `sites`.

    The ratio is known, as the column w. Every model is a function from a frame to its rates.
    """

    def __init__(self, labelled, target, family, folds=None, mean=None):
        self.family = {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson}[family]()
        self.sources, self.target = [own for _, own in labelled.groupby("s")], target
        self.shares = np.array([own.e.sum() for own in self.sources]) / labelled.e.sum()
        self.is_known, self.fitted = mean is not None, [self.glm(own) for own in self.sources]
        self.m = self.guess(self.fitted) if mean is None else mean
        self.final = [self.moved(f) for f in self.fitted]
        if folds is not None:
            self.folds = list(folds.values())
            self.fitted_by_fold = [
                [
                    self.glm(own[fold != a])
                    for own, fold in zip(self.sources, self.folds, strict=True)
                ]
                for a in np.unique(self.folds[0])
            ]
            self.by_fold = [[self.moved(f) for f in models] for models in self.fitted_by_fold]

    def glm(self, rows):
        model = sm.GLM(rows.y, with_one(rows[["x", "z"]]), self.family, offset=np.log(rows.e))
        params = model.fit(tol=1e-12).params.to_numpy()
        return lambda new: self.family.link.inverse(with_one(new[["x", "z"]]) @ params)

    def on_target(self, values):
        return np.average(values, axis=0, weights=self.target.e)

    def guess(self, models):
        return self.shares @ [self.on_target(f(self.target)) for f in models]

    def moved(self, f):
        link = self.family.link
        eta = link(f(self.target))
        c = brentq(lambda c: self.on_target(link.inverse(eta + c)) - self.m, -20, 20, xtol=1e-14)
        return lambda rows: link.inverse(link(f(rows)) + c)

    def outcomes(self, y, fitted, moved, weights):
        """ỹ."""
        variance = self.family.variance(moved)
        r = (y - fitted) * variance / self.family.variance(fitted)
        return moved + r - variance * np.sum(weights * r) / np.sum(weights * variance)

    def out_of_fold(self, s, by_fold):
        """The values of a function for each fold, on the rows of source s that it did not see."""
        values = np.array([f(self.sources[s]) for f in by_fold])
        return values[self.folds[s], np.arange(len(self.folds[s]))]

    def own(self, s):
        """Source s's weights and rates, and its own f̂ and f̃ out of fold."""
        rows, both = self.sources[s], (self.fitted_by_fold, self.by_fold)
        models = (self.out_of_fold(s, [each[s] for each in by_fold]) for by_fold in both)
        return (rows.e * rows.w).to_numpy(), (rows.y / rows.e).to_numpy(), *models

    def shortfall(self):
        """The doubly robust estimate of the sources' mean on the target, less m."""
        if self.is_known:
            return 0.0
        parts = map(self.own, range(len(self.sources)))
        residuals = [np.average(y - f, weights=w) for w, y, f, _ in parts]
        guess = np.mean([self.guess(models) for models in self.fitted_by_fold])
        return guess + self.shares @ residuals - self.m

    def correction(self, s, by_fold):
        """The reweighted mean of t (ỹ − f̃) in source s, given a function t for each fold."""
        w, y, fitted, moved = self.own(s)
        residuals = self.outcomes(y, fitted, moved, w) - moved
        return np.average(self.out_of_fold(s, by_fold) * residuals, weights=w)

    def covariance(self, t, f):
        return self.on_target((t - self.on_target(t)) * f)

    def derivative(self, t, f):
        """g, the derivative of cov_Q(t, f) in m."""
        variance = self.family.variance(f)
        return self.covariance(t, variance) / self.on_target(variance)

    def noise(self, s):
        """σ̂², for a row of the target's mean exposure."""
        w, y, fitted, moved = self.own(s)
        unit = self.on_target(self.family.variance(self.final[s](self.target)))
        if isinstance(self.family, sm.families.Binomial):
            return unit
        rescaled = fitted + (self.outcomes(y, fitted, moved, w) - moved) * fitted / moved
        pearson = np.average((rescaled - fitted) ** 2 / fitted, weights=w)
        return unit * pearson * self.sources[s].e.mean() / self.target.e.mean()


def sites(family, intercepts, slopes, n, seed=0, shift=0.0):
    """Logistic or Poisson sources, as a frame. Only the counts have exposures e other than 1.

    The column w is the density ratio towards such rows with `shift` = 0.2.
    """
    rng, s = np.random.default_rng(seed), np.repeat(np.arange(len(intercepts)), n)
    x = rng.normal([shift, 0], size=(len(s), 2))
    eta = np.array(intercepts)[s] + np.sum(x * np.broadcast_to(slopes, (s.max() + 1, 2))[s], axis=1)
    rows = pd.DataFrame({"s": s, "x": x[:, 0], "z": x[:, 1], "w": np.exp(0.2 * x[:, 0] - 0.02)})
    if family == "binomial":
        return rows.assign(e=1.0, y=1 * (rng.random(len(s)) < expit(eta)))
    e = (1 + s) * np.exp(rng.uniform(-1, 1, len(s)))
    return rows.assign(e=e, y=rng.poisson(e * np.exp(eta)))


def new_site(family, n, seed=1):
    return sites(family, [0], 0, n, seed, shift=0.2).drop(columns=["s", "y", "w"])


FORMULAS = {"binomial": "y ~ x + z", "poisson": "y ~ x + z + offset(log(e))"}


def calibrated(x, w, on_target, target_weights, v=1.0, target_v=1.0):
    """The terms t* by which `effects` multiplies a source's residuals, one for each column of x.

    They are x, centred, plus the combination of the standardised columns B that nearly gives
    mean(t* V B) its value on the target. V is `v` in the source and `target_v` on the target.
    """
    w, q, x, on_target = map(
        np.asarray, (w / w.sum(), target_weights / target_weights.sum(), x, on_target)
    )
    mean = q @ on_target
    here, there = (
        ((z - mean) / np.sqrt(q @ (on_target - mean) ** 2)).clip(-4, 4) for z in (x, on_target)
    )
    w, qv = w * np.asarray(v), q * np.asarray(target_v)
    t, here, there = x - w @ x / w.sum(), here - w @ here / w.sum(), there - qv @ there / qv.sum()
    gap = (there.T * qv) @ (on_target - mean) - (here.T * w) @ t
    return t + here @ np.linalg.solve((here.T * w) @ here + 0.01 * w.sum() * np.eye(len(gap)), gap)
