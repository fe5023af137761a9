"""`assess`: against a slow derivation, known truths, and the two ways in which it could fail."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.tree import DecisionTreeRegressor

import drol_stats as ds

SLOPES = np.array([[1.0, 0.5, 0.0], [0.5, 1.0, 0.3], [0.8, -0.2, 0.6]])


def sample(seed=0, n=50, n_target=200):
    rng = np.random.default_rng(seed)
    xs = [rng.normal(size=(n, 3)) for _ in SLOPES]
    ys = [1 + x @ b + rng.normal(size=n) for x, b in zip(xs, SLOPES, strict=True)]
    return xs, ys, rng.normal(0.2, size=(n_target, 3))


@pytest.mark.parametrize("demean", [False, True])
def test_against_a_slow_derivation(demean):
    xs, ys, target = sample()
    fit = ds.drol_fit(xs, ys, target, learner="ols", demean=demean, benchmark=0.7)
    by_fold = list(zip(*(f.fold_models[0] for f in fit.source_fits.values()), strict=True))

    def u_of(a, x):
        values = np.column_stack([model.predict(x) for model in by_fold[a]])
        on_target = np.array([model.predict(target).mean() for model in by_fold[a]])
        return values - (on_target if demean else 0.7)

    q, expected = fit.weights.to_numpy(), []
    on_target = np.array([u_of(a, target) for a in range(5)])
    for s, (x, y) in enumerate(zip(xs, ys, strict=True)):
        folds = fit.folds[s]
        u = np.array([u_of(a, x[[i]])[0] @ q for i, a in enumerate(folds)])
        residuals = np.array([by_fold[a][s].predict(x[[i]])[0] for i, a in enumerate(folds)]) - y
        w, gaps = fit.source_corrections[s].ratios[0], u - np.mean(on_target @ q, axis=1)[folds]
        t = optimize.brentq(lambda t, w=w, gaps=gaps: w * np.exp(t * gaps) @ gaps, -20, 20)
        bias = np.average(u * residuals, weights=w * np.exp(t * gaps))
        plug_in = np.mean(2 * (on_target @ q) * on_target[..., s] - (on_target @ q) ** 2)
        expected.append(plug_in - 2 * bias)
    assert_allclose(fit.assess().by_source["reward"], expected, rtol=1e-7)


def test_a_final_model_that_is_worse_than_the_fold_models_decides_the_reward():
    """The reward of a slope b, where the truth is β, is 2bβ − b²."""

    def less_shrunken_on_all_rows(x, y):
        return ds.LinearModel(0.0, [np.sign(x[:, 0] @ y) * (1.0 if len(y) == 2000 else 0.5)])

    rng = np.random.default_rng(0)
    xs = rng.normal(size=(2, 2000, 1))
    ys = xs[..., 0] * [[1], [-1]] + rng.normal(size=(2, 2000))
    fit = ds.drol_fit(xs, ys, learner=less_shrunken_on_all_rows, prior=ds.Ball([1, 0], 0))
    table = fit.assess().by_source
    assert np.all(np.abs(table["reward"] - [0.75, -3]) < 3 * table["std_error"])
    assert table["std_error"].max() < 0.15


def test_the_standard_error_is_that_of_the_estimate():
    def known(x, y):  # a fixed and wrong model, so that the truth is fixed too
        return ds.LinearModel(0.5, [0.6, 0.6, 0.0])

    tables = []
    for seed in range(150):
        xs, ys, target = sample(seed, n=150, n_target=100)
        fit = ds.drol_fit(xs[:1], ys[:1], target, learner=known, folds=2)
        tables.append(fit.assess().by_source)
    table, fresh = pd.concat(tables), np.random.default_rng(0).normal(0.2, size=(10**6, 3))
    f, prediction = 1 + fresh @ SLOPES[0], known(0, 0).predict(fresh)
    truth = np.mean(f**2 - (f - prediction) ** 2)
    assert abs(table["reward"].mean() - truth) < 3 * table["reward"].sem()
    assert 0.8 < table["std_error"].mean() / table["reward"].std() < 1.25
    assert stats.binom.cdf((table["lower"] <= truth).sum(), 150, 0.95) > 0.001


@pytest.mark.parametrize("shared", ["no target", "the same rows", "clusters"])
@pytest.mark.parametrize("correction", ["onestep", "none"])
def test_a_model_is_not_scored_on_rows_that_trained_it(shared, correction):
    """Trees interpolate pure noise, which on new rows can only do harm."""
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(300, 2))
    frame = pd.DataFrame(np.tile(centres, (2, 1)), columns=["a", "b"])
    frame = frame.assign(g=np.repeat([0, 1], 300), k=np.tile(np.arange(300), 2).astype(str))
    frame["y"] = np.tile(rng.normal(size=300), 2)
    near = frame.assign(a=frame["a"] + 1e-4)[::-1]
    target = {"no target": None, "the same rows": frame[["a", "b"]], "clusters": near}[shared]
    options = {"learner": DecisionTreeRegressor(), "cluster": "k", "correction": correction}
    assessment = ds.drol("y ~ a + b", frame, "g", target, ratio="none", **options).assess()
    assert assessment.lower < -0.7
    assert abs(assessment.worst + 1) < 0.4


@pytest.mark.parametrize("signal", ["along the shift", "across it"])
def test_a_shift_that_a_penalised_ratio_misses(signal):
    rng = np.random.default_rng(0)
    shift = np.pad(np.full(25, 0.2), (0, 35))
    slopes = 1.5 * (shift if signal == "along the shift" else np.pad([0.5, -0.5] * 2, (0, 56)))

    def f(x):
        return 1.5 + x @ slopes - 0.45 * (x @ shift) ** 2

    fresh, held = shift + rng.normal(size=(20_000, 60)), 0
    for _ in range(8):
        xs = [rng.normal(size=(400, 60)) for _ in range(2)]
        ys = [f(x) + rng.normal(size=400) for x in xs]
        fit = ds.drol_fit(xs, ys, shift + rng.normal(size=(1500, 60)), learner="ols")
        held += fit.assess().lower < np.mean(f(fresh) ** 2 - (f(fresh) - fit.predict(fresh)) ** 2)
    assert held >= 7


def test_a_plug_in_computes_what_a_corrected_fit_keeps():
    options = {"learner": "ridge", "borrow": True, "demean": True, "repeats": 2}
    plug_in = ds.drol_fit(*sample(), correction="none", **options)
    updated = ds.drol_fit(*sample(), **options).update(correction="none")
    assert_allclose(plug_in.assess().by_source, updated.assess().by_source)
    assert "call fit.assess()" in plug_in.summary().bound
    assert "with 95% confidence" in updated.summary().bound
    assert "for the ideal model" in str(plug_in)
    assert_allclose(pickle.loads(pickle.dumps(updated)).assess().lower, updated.assess().lower)


def test_the_bound_is_over_the_prior():
    assessment = ds.drol_fit(*sample(), prior=ds.Box(lower=0.2), loss="regret").assess(0.9)
    for column, found in (("reward", assessment.worst), ("lower", assessment.lower)):
        values = assessment.by_source[column]
        assert_allclose(found, 0.2 * values.sum() + 0.4 * values.min(), rtol=1e-7)


def test_units_do_not_matter():
    xs, ys, target = sample(n=200)
    assessment = ds.drol_fit(xs, ys, target, demean=True).assess().by_source
    scale = np.array([1e-4, 1, 1e5])
    moved = [x * scale for x in xs], [1e3 * y + 1e6 for y in ys], target * scale
    assert_allclose(
        ds.drol_fit(*moved, demean=True).assess().by_source, 1e6 * assessment, rtol=1e-5
    )


def test_copies_of_a_row_in_one_cluster_add_nothing():
    xs, ys, target = sample()
    folds = [np.arange(50) % 5] * 3
    once = ds.drol_fit(xs, ys, target, ratio="none", folds=folds).assess().by_source
    copies = [[np.repeat(v, 3, axis=0) for v in part] for part in (xs, ys, folds)]
    cluster = [np.repeat(np.arange(50) + 50 * s, 3) for s in range(3)]
    thrice = ds.drol_fit(*copies[:2], target, ratio="none", folds=copies[2], cluster=cluster)
    assert_allclose(thrice.assess().by_source, once, rtol=1e-6)


def test_a_source_unlike_the_target_gives_no_bound():
    xs, ys, target = sample(n=100)
    xs[2] = xs[2] - 6
    ys[2] = ys[2] - 6 * SLOPES[2].sum()
    fit = ds.drol_fit(xs, ys, target)
    with pytest.warns(ds.DrolWarning, match="Source 2 gives no bound"):
        assessment = fit.assess()
    assert assessment.lower == -np.inf
    assert "no lower bound" in " ".join(str(assessment).split())
    assert np.isfinite(fit.update(prior=ds.Box(upper=[1, 1, 0])).assess().lower)
    assert fit.plot("rewards").get_title().endswith("see fit.assess())")


def test_a_constant_model_is_assessed():
    xs, ys, target = sample()
    assessment = ds.drol_fit(xs, [np.ones(50)] * 3, target, demean=True).assess()
    assert_allclose(assessment.by_source, 0, atol=1e-12)


def test_refusals():
    xs, ys, target = sample()
    fits = [ds.fit_source(x, y, s) for s, (x, y) in enumerate(zip(xs, ys, strict=True))]
    for fit, words in (
        (ds.aggregate(fits, None, target), "`aggregate` never sees"),
        (ds.drol_fit(xs, ys, target, folds=1), "`folds` of 2 or more"),
    ):
        with pytest.raises(ds.DrolError, match=f"`assess`.*{words}"):
            fit.assess()
        with pytest.raises(ds.DrolError, match=f"Prediction intervals.*{words}"):
            fit.predict(target, interval="prediction")
    with pytest.raises(ds.DrolError, match="`level`"):
        ds.drol_fit(xs, ys, target).assess(95)


def test_rare_events():
    rng, held = np.random.default_rng(0), 0
    for _ in range(60):
        x, y = rng.normal(size=(60, 2)), rng.random(60) < 0.02
        fit = ds.drol_fit(
            [x], [y], learner="lasso", family="binomial", ratio="none", benchmark=0.1, folds=2
        )
        prediction = fit.predict(rng.normal(size=(2000, 2)))
        held += fit.assess().lower <= 0.08**2 - np.mean((0.02 - prediction) ** 2)
    assert held >= 55


@pytest.mark.parametrize("options", [{"folds": 2}, {"repeats": 3}, {"folds": 2, "repeats": 3}])
@pytest.mark.parametrize("p", [1, 8])
def test_nearly_constant_models_have_a_bound(options, p):
    rng = np.random.default_rng(0)
    for _ in range(4):
        xs, ys = list(rng.normal(size=(3, 300, p))), list(rng.random((3, 300)) < 0.3)
        target = rng.normal(0.15, size=(400, p))
        fit = ds.drol_fit(
            xs, ys, target, learner="lasso", family="binomial", ratio="none", **options
        )
        assert -0.01 < fit.assess().lower < 1e-12
        assessment = fit.update(demean=False).assess()
        assert not assessment.warnings
        assert "from predicting 0:" in str(assessment)


def test_a_narrow_prior_does_not_pass_for_the_worst_source():
    data = ds.datasets.dense_linear(heterogeneity=2).sample(300, 300)
    fit = ds.drol_fit(data.xs, data.ys, data.x_target)
    narrow = fit.update(prior=ds.Ball([0.8, 0.1, 0.1], 0)).assess()
    least = narrow.by_source["lower"].min()
    assert f"any one source, the bound is {least:.3g}" in " ".join(repr(narrow).split())
    assert "prior" not in repr(fit.assess())
