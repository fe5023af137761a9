import numpy as np
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds
from tests import slow_route
from tests.weight_problems import solve


def shrunken(x, y):
    return ds.fit_ols(x, 0.7 * y)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("level", [0.0, 1.5])
def test_against_the_slow_route(data, arrays, level, clustered):
    cluster = {s: np.arange(len(y)) // (3 if clustered else 1) for s, y in data.ys.items()}
    fit = ds.drol_fit(
        *arrays, learner=shrunken, correction="calibrated", benchmark=level, cluster=cluster
    )
    plugin, fold_gram, terms, _, predictions = slow_route.pieces(
        data, fit.folds, lambda x, y: slow_route.ols(x, 0.7 * y), h=lambda x: level
    )
    inverse, mixing = np.linalg.inv(fold_gram), np.eye(3)
    for k, (own, labels) in enumerate(zip(terms, cluster.values(), strict=True)):
        bias = own.mean(axis=0)
        sums = np.array([(own - bias)[labels == g].sum(axis=0) for g in np.unique(labels)])
        covariance = np.cov(sums.T) * len(sums) / len(own) ** 2
        share = 1 - np.trace(inverse @ covariance) / (bias @ inverse @ bias)
        assert 0.2 < share < 1
        mixing[:, k] -= share * inverse @ bias
    weights = slow_route.reward_weights(mixing.T @ plugin @ mixing)
    expected = level + (predictions - level) @ mixing @ weights
    assert_allclose(fit.gamma, mixing.T @ plugin @ mixing, atol=1e-6)
    assert_allclose(fit.weights, weights, atol=1e-6)
    assert_allclose(fit.predict(), expected, atol=1e-5)
    assert_allclose(fit.predict(data.x_target), expected, atol=1e-5)
    assert_allclose(fit.coef.iloc[0] + data.x_target @ fit.coef.iloc[1:], expected, atol=1e-5)


@pytest.mark.parametrize("loss", ["reward", "squared_error", "regret"])
def test_every_loss_prior_and_benchmark(data, arrays, loss):
    prior, linear = ds.Box(0.1, 0.6), ds.fit_ols(data.xs["s1"][:10], data.ys["s1"][:10])
    for benchmark in (linear, lambda x: np.sin(x[:, 0])):
        options = {"learner": shrunken, "benchmark": benchmark, "loss": loss, "prior": prior}
        fit = ds.drol_fit(*arrays, correction="calibrated", **options)
        assert_allclose(fit.weights, solve(loss, fit.gamma, fit.noise_variance, prior).weights)
        assert_allclose(fit.predict(data.x_target), fit.predict())
        updated = ds.drol_fit(*arrays, **options).update(correction="calibrated")
        assert_allclose(updated.predict(), fit.predict())
        if benchmark is linear:
            assert_allclose(fit.coef.iloc[0] + data.x_target @ fit.coef.iloc[1:], fit.predict())
        else:
            assert not hasattr(fit, "coef")


@pytest.mark.parametrize("jitter", [0, 1e-12, 1e-8, 1e-5, 1e-2])
def test_a_near_duplicate_changes_little(wide, jitter):
    base = ds.drol_fit(wide.xs, wide.ys, wide.x_target, correction="calibrated")
    twin = wide.ys["s2"] + jitter * np.random.default_rng(0).normal(size=90)
    xs, ys = wide.xs | {"twin": wide.xs["s2"]}, wide.ys | {"twin": twin}
    fit = ds.drol_fit(xs, ys, wide.x_target, correction="calibrated")
    assert np.std(fit.predict() - base.predict()) < (1e-6 if jitter < 1e-6 else 0.15)


def test_it_undoes_shrinkage():
    design = ds.datasets.dense_linear(seed=3)
    data = design.sample(5000, 10_000)
    fit = ds.drol_fit(data.xs, data.ys, data.x_target, learner=shrunken)
    assert design.error(fit.update(correction="calibrated")) < design.error(fit) / 3


def test_all_models_zero():
    x = np.random.default_rng(0).normal(size=(30, 2))
    fit = ds.drol_fit([x, x], [np.zeros(30)] * 2, x, correction="calibrated")
    assert (list(fit.weights), fit.value) == ([0.5, 0.5], 0)
