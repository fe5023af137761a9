import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.tree import DecisionTreeRegressor

import drol_stats as ds
from drol_stats._inference.covariance import covariance
from drol_stats._weights.batches import optima
from drol_stats._weights.geometry import Geometry, repair
from drol_stats._weights.losses import LOSSES, optimum
from drol_stats._weights.region import simplex

DATA = ds.datasets.dense_linear().sample(300, 1000)
DAYS = np.arange(300) // 10


def fit(data=DATA, **options):
    return ds.drol_fit(data.xs, data.ys, data.x_target, **options)


@pytest.mark.parametrize("clustered", [False, True])
def test_one_source_gives_the_robust_intervals_of_statsmodels(clustered):
    x, y = DATA.xs["s1"], DATA.ys["s1"]
    ours = ds.drol_fit([x], [y], DATA.x_target, cluster=[DAYS] if clustered else None)
    kind = (
        {"cov_type": "cluster", "cov_kwds": {"groups": DAYS}} if clustered else {"cov_type": "HC1"}
    )
    theirs = sm.OLS(y, sm.add_constant(x)).fit(use_t=True, **kind)
    np.testing.assert_allclose(ours.confint(level=0.9), theirs.conf_int(0.1), rtol=1e-9)
    new = DATA.x_target[:600]
    band = ours.predict(new, interval="confidence")
    expected = theirs.t_test(sm.add_constant(new))
    np.testing.assert_allclose(
        band, np.column_stack([expected.effect, expected.conf_int()]), atol=1e-9
    )


def test_copies_of_a_source_with_the_same_clusters_add_no_information():
    x, y, even = DATA.xs["s1"], DATA.ys["s1"], ds.Hull([[0.5, 0.5]])
    twice = ds.drol_fit([x, x], [y, y], DATA.x_target, cluster=[DAYS, DAYS], prior=even)
    once = ds.drol_fit([x], [y], DATA.x_target, cluster=[DAYS])
    np.testing.assert_allclose(twice.confint(), once.confint(), rtol=1e-9)


def test_the_covariance_of_gamma_matches_its_spread_over_samples():
    estimates, variances = [], []
    for seed in range(200):
        found = fit(
            DATA.design.sample(300, 3000, seed=seed), ratio=ds.known_ratio(DATA.design.ratio)
        )
        estimates.append([*found.gamma_raw.to_numpy()[np.triu_indices(3)], *found.noise_variance])
        variances.append(covariance(found._estimate.evidence))
    spread, scale = np.cov(np.transpose(estimates)), np.std(estimates, axis=0)
    assert np.abs((np.mean(variances, axis=0) - spread) / np.outer(scale, scale)).max() < 0.3


@pytest.mark.parametrize("loss", LOSSES)
def test_solving_in_batches_agrees_with_solving_one_by_one(loss):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(80, 4, 4))
    gammas, noises = repair(2 * np.eye(4) + 1 + 0.5 * (noise + noise.mT)), rng.uniform(size=(80, 4))
    weights, values = optima(loss, gammas, simplex(4), noises)
    for gamma, own, found, value in zip(gammas, noises, weights, values, strict=True):
        expected = optimum(loss, Geometry.of(gamma), simplex(4), own)
        assert value == pytest.approx(expected.value, abs=1e-7)
        assert (found - expected.weights) @ gamma @ (found - expected.weights) < 1e-10


def test_the_debiased_lasso_is_near_least_squares_on_the_true_support():
    data = ds.datasets.sparse_linear(1, 300, 4, heterogeneity=0).sample(200, 100)
    x, y = data.xs["s1"], data.ys["s1"]
    ours = fit(data).confint(["x0", "x1", "x2", "x3"])
    oracle = sm.OLS(y, sm.add_constant(x[:, :4])).fit(cov_type="HC1", use_t=True).conf_int()[1:]
    np.testing.assert_allclose(ours, oracle, atol=0.04)
    null = fit(data).confint([f"x{j}" for j in range(4, 300)])
    missed = int(((null["lower"] > 0) | (null["upper"] < 0)).sum())
    assert stats.binomtest(missed, len(null), 0.05).pvalue > 0.001


@pytest.mark.parametrize("loss", LOSSES)
def test_intervals_follow_the_units(loss):
    base = fit(loss=loss)
    scaled = ds.drol_fit(
        DATA.xs, {s: 1e-8 * y for s, y in DATA.ys.items()}, DATA.x_target, loss=loss
    )
    for parm, unit in ((None, 1e-8), ("weights", 1), ("value", 1e-16)):
        np.testing.assert_allclose(scaled.confint(parm) / unit, base.confint(parm), atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "prior"),
    [
        ("reward", ds.ModelBall([0.4, 0.3, 0.3], 0.2)),
        ("squared_error", ds.Polytope([[1, 1, 0]], [0.5])),
        ("regret", ds.Box(0.2, 0.6)),
        ("regret", ds.Ball([0.4, 0.3, 0.3], 0.1)),
    ],
)
def test_intervals_hold_the_estimate_under_other_priors(loss, prior):
    found = fit(loss=loss, prior=prior)
    for parm, estimate in (("weights", found.weights), ("value", found.value), (None, found.coef)):
        ends = found.confint(parm)
        assert np.all((ends["lower"] <= estimate + 1e-9) & (estimate <= ends["upper"] + 1e-9))


def test_the_forms_of_parm_agree_and_intervals_are_seeded():
    found = fit()
    expected = found.confint([0, 1, -1, 0, 0, 0])
    for parm in ({"x1": -1, "x0": 1}, pd.Series({"x0": 1, "x1": -1}), [[0, 1, -1, 0, 0, 0]]):
        pd.testing.assert_frame_equal(found.confint(parm), expected)
    pd.testing.assert_frame_equal(found.confint("x2"), found.confint().loc[["x2"]])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit())).confint(), found.confint())


def test_an_aliased_column_has_no_interval():
    xs = {s: np.column_stack([x, x[:, 0]]) for s, x in DATA.xs.items()}
    with pytest.warns(ds.DrolWarning, match="No interval for 'x0', 'x5'"):
        ends = ds.drol_fit(xs, DATA.ys).confint()
    assert ends["lower"].isna().tolist() == [False, True] + [False] * 4 + [True]
    both = ds.drol_fit(xs, DATA.ys, ratio="none").confint({"x0": 1, "x5": 1})
    np.testing.assert_allclose(both, ds.drol_fit(DATA.xs, DATA.ys, ratio="none").confint("x0"))


@pytest.mark.parametrize("absent", ["a", "b", "c"])
def test_a_level_that_one_source_lacks_has_no_interval_and_the_others_do(absent):
    rng, means = np.random.default_rng(0), {"a": 0, "b": 2, "c": 3}
    data = pd.DataFrame({"site": rng.choice(["A", "B"], 900), "g": rng.choice(list(means), 900)})
    data = data.assign(y=data["g"].map(means) + rng.normal(size=900))
    data = data[(data["site"] == "B") | (data["g"] != absent)]
    found = ds.drol("y ~ g", data=data, group="site", loss="regret", ratio="none")
    band = found.predict(pd.DataFrame({"g": list(means)}, list(means)), "confidence", 0.99)
    assert band.loc[absent, ["lower", "upper"]].isna().all()
    for level, row in band.drop(absent).iterrows():
        assert row["lower"] < means[level] < row["upper"] < row["lower"] + 1


@pytest.mark.parametrize("copied", [True, False])
def test_changing_the_data_afterwards_never_changes_an_interval(copied, monkeypatch):
    monkeypatch.setattr("drol_stats._results.kept_rows._COPIED_BYTES", 2**25 * copied)
    xs = {s: x.copy() for s, x in DATA.xs.items()}
    found = ds.drol_fit(xs, DATA.ys, DATA.x_target)
    xs["s2"][:] = xs["s2"][::-1]
    if copied:
        pd.testing.assert_frame_equal(found.confint(), fit().confint())
    else:
        with pytest.raises(ValueError, match="'s2' have changed"):
            found.confint()


@pytest.mark.parametrize(
    ("options", "parm", "reason"),
    [
        ({"correction": "none"}, "weights", "plug-in"),
        ({"folds": 1}, "value", "cross-fitting"),
        ({"cluster": [DAYS // 5] * 3}, "weights", "10 independent"),
        ({"learner": DecisionTreeRegressor(max_depth=2)}, None, "linear"),
        ({}, "x11", "Did you mean 'x1'"),
        ({}, [1, 2], "6 entries"),
        ({}, [True] * 6, "mask"),
    ],
)
def test_refusals_give_the_reason(options, parm, reason):
    with pytest.raises(ds.DrolError, match=reason):
        fit(**options).confint(parm)


def test_a_federated_fit_has_intervals_for_the_weights_alone():
    fits = [ds.fit_source(DATA.xs[s], DATA.ys[s], s) for s in DATA.xs]
    parts = [ds.correct_source(DATA.xs[s], DATA.ys[s], s, fits, DATA.x_target) for s in DATA.xs]
    found = ds.aggregate(fits, parts, DATA.x_target)
    np.testing.assert_allclose(found.confint("weights"), fit().confint("weights"), atol=1e-8)
    with pytest.raises(ValueError, match="rows"):
        found.confint()


def test_clusters_cannot_be_forgotten_between_the_steps():
    x, y = DATA.xs["s1"], DATA.ys["s1"]
    with pytest.raises(ValueError, match="fitted with `cluster`"):
        ds.correct_source(x, y, "a", [ds.fit_source(x, y, "a", cluster=DAYS)], DATA.x_target)


def test_the_allowance_offsets_the_one_steps_shortfall_with_the_lasso():
    design = ds.datasets.sparse_linear(3, 220, 5, correlation=0.5)
    truth = design.weights @ design.gamma @ design.weights
    fits = [fit(design.sample(200, 1000, seed=seed)) for seed in range(6)]
    estimate = np.mean([found.value for found in fits])
    middle = np.mean([found.confint("value").to_numpy() for found in fits])
    assert abs(middle - truth) < truth - estimate
