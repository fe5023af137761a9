import numpy as np
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds
from tests import slow_route


def assert_agrees(fit, pieces):
    plugin, fold_gram, terms, noise, predictions = pieces
    raw = slow_route.onestep(fold_gram, terms)
    weights = slow_route.reward_weights(slow_route.repaired(raw))
    assert_allclose(fit.gamma_plugin, plugin, atol=1e-6, rtol=0)
    assert_allclose(fit.gamma_raw, raw, atol=1e-6, rtol=0)
    assert_allclose(fit.gamma, slow_route.repaired(raw), atol=1e-6, rtol=0)
    assert_allclose(fit.weights, weights, atol=1e-6, rtol=0)
    assert_allclose(fit.noise_variance, noise, atol=1e-6, rtol=0)
    assert_allclose(fit.predict(), predictions @ weights, atol=1e-5)
    assert fit.value == pytest.approx(weights @ slow_route.repaired(raw) @ weights, abs=1e-6)


@pytest.mark.parametrize(
    ("folds", "refit", "normalize"),
    [(5, True, True), (3, True, False), (1, True, True)],
    ids=["defaults", "raw ratios", "no splitting"],
)
def test_low_dimensions(data, arrays, folds, refit, normalize):
    fit = ds.drol_fit(
        *arrays, ratio="logistic", folds=folds, refit=refit, normalize_ratio=normalize
    )
    assert_agrees(fit, slow_route.pieces(data, fit.folds, refit=refit, normalize=normalize))


def test_algorithm_1_as_printed(data, arrays):
    """Sections 3.1 and 3.3 of the paper, with A and B for each source's halves."""
    xs, ys, target = list(data.xs.values()), list(data.ys.values()), data.x_target
    in_a = [np.arange(len(y)) < len(y) // 2 for y in ys]
    halves = list(zip(xs, ys, in_a, strict=True))
    f_a, f_b = ([slow_route.ols(x[a == s], y[a == s]) for x, y, a in halves] for s in (True, False))
    on_target = np.column_stack(
        [(a(target) + b(target)) / 2 for a, b in zip(f_a, f_b, strict=True)]
    )
    bias = np.zeros((3, 3))
    for source, (x, y, a) in enumerate(halves):
        w = np.where(a, slow_route.logistic(x[~a], target)(x), slow_route.logistic(x[a], target)(x))
        f = [np.where(a, f_b[k](x), f_a[k](x)) for k in range(3)]
        bias[:, source] = [np.mean(w * f[k] * (f[source] - y)) for k in range(3)]
    gamma = on_target.T @ on_target / len(target) - bias - bias.T
    weights = slow_route.reward_weights(gamma)

    fit = ds.drol_fit(*arrays, ratio="logistic", folds=in_a, refit=False, normalize_ratio=False)
    assert_allclose(fit.gamma_raw, gamma, atol=1e-6)
    assert_allclose(fit.weights, weights, atol=1e-6)
    assert_allclose(fit.predict(), on_target @ weights, atol=1e-5)


def test_high_dimensions(wide):
    fit = ds.drol_fit(wide.xs, wide.ys, wide.x_target, folds=3)
    assert (fit.diagnostics["max_ratio"] > 1.1).all()
    assert_agrees(
        fit, slow_route.pieces(wide, fit.folds, slow_route.scaled_lasso, slow_route.logistic_l1)
    )


def test_an_indefinite_estimate_is_repaired():
    data = ds.datasets.dense_linear(n_sources=4, p=3, heterogeneity=0.2).sample(80, 200)
    fit = ds.drol_fit(data.xs, data.ys, data.x_target)
    assert np.linalg.eigvalsh(fit.gamma_raw)[0] < -1e-3
    assert_agrees(fit, slow_route.pieces(data, fit.folds))


@pytest.mark.parametrize("kind", ["number", "mean", "function", "model"])
def test_benchmarks(data, arrays, kind):
    model = ds.fit_ols(data.xs["s1"][:20], data.ys["s1"][:20])
    mean = np.concatenate(list(data.ys.values())).mean()
    benchmark, h = {
        "number": (1.5, lambda x: 1.5),
        "mean": ("mean", lambda x: mean),
        "function": (lambda x: np.sin(x[:, 0]),) * 2,
        "model": (model, lambda x: model.intercept + x @ model.coef),
    }[kind]
    fit = ds.drol_fit(*arrays, benchmark=benchmark)
    assert_agrees(fit, slow_route.pieces(data, fit.folds, h=h))


def test_plugin(data, arrays):
    fit = ds.drol_fit(*arrays, correction="none")
    plugin = slow_route.pieces(data, ds.drol_fit(*arrays).folds)[0]
    assert_allclose(fit.gamma, plugin, atol=1e-9)
    assert_allclose(fit.weights, slow_route.reward_weights(plugin), atol=1e-6)


def test_repeats_average_over_splits(arrays):
    fit = ds.drol_fit(*arrays, repeats=3)
    singles = [
        ds.drol_fit(*arrays, folds={name: splits[r] for name, splits in fit.folds.items()})
        for r in range(3)
    ]
    assert not np.allclose(singles[0].gamma_raw, singles[1].gamma_raw)
    assert_allclose(fit.gamma_raw, sum(single.gamma_raw for single in singles) / 3)
    assert_allclose(ds.drol_fit(*arrays, folds=fit.folds).gamma_raw, fit.gamma_raw)


def test_the_estimate_approaches_the_truth():
    design = ds.datasets.dense_linear(seed=3)
    data = design.sample(20_000, 40_000)
    fit = ds.drol_fit(data.xs, data.ys, data.x_target)
    assert_allclose(fit.gamma, design.gamma, atol=0.15)
    assert design.error(fit) < 0.05


def test_the_correction_removes_the_bias_of_a_shrunken_learner():
    design = ds.datasets.dense_linear(seed=3)
    data = design.sample(20_000, 40_000)

    def shrunken(x, y):
        return ds.fit_ols(x, 0.85 * y)

    fit = ds.drol_fit(data.xs, data.ys, data.x_target, learner=shrunken)
    corrected, plugin = (
        np.abs(g - design.gamma).max(axis=None) for g in (fit.gamma, fit.gamma_plugin)
    )
    assert corrected < plugin / 4


def test_the_steps_compose_to_drol_fit(data, arrays):
    fits = [ds.fit_source(data.xs[s], data.ys[s], s, repeats=2, seed=4) for s in data.xs]
    parts = [
        ds.correct_source(data.xs[s], data.ys[s], s, fits[::-1], data.x_target, benchmark="mean")
        for s in reversed(data.xs)
    ]
    fit = ds.aggregate(fits, parts, data.x_target, benchmark="mean")
    whole = ds.drol_fit(*arrays, repeats=2, seed=4, benchmark="mean")
    assert_allclose(fit.gamma_raw, whole.gamma_raw, rtol=1e-12)
