import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats
from sklearn.tree import DecisionTreeRegressor

import drol_stats as ds
from drol_stats._results.confint import inferences
from tests.inference.test_union import loadings_of_gamma

DATA = ds.datasets.dense_linear().sample(300, 1000)
DAYS = np.arange(300) // 10


def fit(data=DATA, **options):
    return ds.drol_fit(data.xs, data.ys, data.x_target, **options)


def bell_mccaffrey(x, y, groups, loading):
    """The estimate, its CR2 standard error and exact degrees of freedom, by n × n matrices."""
    x = sm.add_constant(x)
    bread, count = np.linalg.inv(x.T @ x), len(y)
    rest, direction = np.eye(count) - x @ bread @ x.T, x @ bread @ loading
    adjusted = np.zeros((groups.max() + 1, count))
    for g in range(len(adjusted)):
        own = groups == g
        root = linalg.fractional_matrix_power(rest[np.ix_(own, own)], -0.5).real
        adjusted[g, own] = root @ direction[own]
    values = np.linalg.eigvalsh(adjusted @ rest @ adjusted.T)
    return direction @ y, np.linalg.norm(adjusted @ rest @ y), values.sum() ** 2 / (values @ values)


@pytest.mark.parametrize("clustered", [False, True])
def test_one_source_gives_the_intervals_of_bell_and_mccaffrey(clustered):
    x, y = np.column_stack([DATA.xs["s1"], np.arange(300) % 100 == 0]), DATA.ys["s1"]
    ours = ds.drol_fit([x], [y], ratio="none", cluster=[DAYS] if clustered else None).tidy(0.9)
    groups = DAYS if clustered else np.arange(300)
    centre, error, freedom = np.transpose([bell_mccaffrey(x, y, groups, e) for e in np.eye(7)])
    np.testing.assert_allclose(ours[["estimate", "std_error"]].T, [centre, error], rtol=1e-7)
    longer = (ours["upper"] - centre) / (stats.t.ppf(0.95, freedom) * error)
    assert np.all((longer > 1 - 1e-9) & (longer < 1.03))  # ours are a lower bound on the freedom
    if not clustered:
        np.testing.assert_allclose(error, sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC2").bse)


@pytest.mark.parametrize("p", [5, 400])
@pytest.mark.parametrize("cluster", [None, [DAYS] * 3])
def test_a_coefficient_that_one_row_or_cluster_decides_has_no_interval(p, cluster):
    data = ds.datasets.sparse_linear(p=p, s=3).sample(300, 500)
    rare = np.arange(300) < (1 if cluster is None else 4)
    xs = [np.column_stack([rare, x]) for x in data.xs.values()]
    found = ds.drol_fit(xs, list(data.ys.values()), ratio="none", cluster=cluster)
    with pytest.warns(ds.DrolWarning, match="No interval for 'x0'.*single row"):
        assert found.confint(["x0", "x1"])["lower"].isna().tolist() == [True, False]


def test_p_values_agree_with_the_intervals():
    found = fit(ds.datasets.dense_linear(norm=0.4).sample(300, 1000))
    table = found.tidy(0.8)
    pd.testing.assert_frame_equal(table[["lower", "upper"]], found.confint(level=0.8))
    assert table["estimate"].equals(found.coef)
    for term, p in table["p_value"][table["p_value"].between(1e-9, 0.99)].items():
        for factor in (0.999, 1.001):
            lower, upper = found.confint(term, level=1 - factor * p).iloc[0]
            assert (lower <= 0 <= upper) == (factor < 1)


def test_a_fit_without_intervals_still_has_its_tables():
    found = fit(learner="ridge", folds=1)
    with pytest.warns(ds.DrolWarning, match="cross-fitting"):
        table = found.tidy()
    assert table["estimate"].equals(found.coef)
    assert table["p_value"].isna().all()
    row = found.glance().iloc[0]
    assert (row["value"], row["n_rows"], row["n_target"]) == (found.value, 900, 1000)


def test_joint_intervals_follow_the_correlation():
    x, y = DATA.xs["s1"], DATA.ys["s1"]
    found = ds.drol_fit([x], [y], ratio="none")

    def factor(parm):
        return np.diff(found.confint(parm, joint=True)) / np.diff(found.confint(parm))

    sidak = stats.norm.ppf((1 + 0.95 ** (1 / 6)) / 2) / stats.norm.ppf(0.975)
    np.testing.assert_allclose(factor(None), sidak, rtol=0.03)  # nearly independent
    np.testing.assert_allclose(factor(["x0"] * 6), 1, rtol=0.03)
    assert np.all(np.diff(fit().confint("weights", joint=True)) > np.diff(fit().confint("weights")))


@pytest.mark.parametrize("demean", [False, True])
def test_standard_errors_match_the_spread_over_samples(demean):
    design, tables = ds.datasets.dense_linear(p=3, heterogeneity=3, noise=0.5), []
    for seed in range(150):
        data = design.sample(400, 200, seed=seed)
        tables.append(fit(data, demean=demean, folds=2, ratio=ds.known_ratio(design.ratio)).tidy())
    ratio = np.mean([t["std_error"] for t in tables], 0) / np.std(
        [t["estimate"] for t in tables], 0
    )
    assert np.all((ratio > 0.85) & (ratio < 1.3))


def test_intervals_of_the_weights_and_the_value_hold_the_estimates_of_a_weak_fit():
    data = ds.datasets.sparse_linear(6, 100, 60, norm=1).sample(80, 200)
    for found in (fit(data), fit(data, correction="calibrated", loss="regret")):
        for parm, estimate in (("weights", found.weights), ("value", found.value)):
            ends = found.confint(parm)
            assert np.all((ends["lower"] <= estimate) & (estimate <= ends["upper"]))


def test_the_regret_of_equal_sources_may_be_zero():
    data = ds.datasets.dense_linear(6, heterogeneity=0).sample(100, 500)
    assert fit(data, loss="regret").confint("value")["lower"].item() == 0


def test_a_dense_signal_under_the_lasso_is_reported_and_its_value_is_covered():
    coef = np.zeros((150, 3))
    coef[:30] = 0.2
    for seed in range(5):
        data = ds.datasets.LinearDesign.from_coef(coef).sample(200, 500, seed=seed)
        found = fit(data, learner="lasso")
        assert any("does not look sparse" in w and "lasso_cv" in w for w in found.warnings)
        assert found.value < 0.6 < 1.2 < found.confint("value")["upper"].item()


def test_a_sparse_signal_is_rarely_called_dense():
    flagged = 0
    for seed in range(40):
        design = ds.datasets.sparse_linear(norm=1 + seed % 3, correlation=seed % 2 / 2, seed=seed)
        found = fit(design.sample(150, 10, seed=seed), correction="none")
        flagged += any("look sparse" in warning for warning in found.warnings)
    assert flagged <= 2


@pytest.mark.parametrize("parm", [None, "weights", "value"])
def test_ridge_has_intervals_with_many_rows_and_with_few(parm):
    assert fit(learner="ridge").confint(parm).notna().all(axis=None)
    wide = fit(ds.datasets.dense_linear(p=30).sample(100, 200), learner="ridge")
    assert wide.confint(parm).notna().all(axis=None)


def test_copies_of_a_source_with_the_same_clusters_add_no_information():
    x, y, even = DATA.xs["s1"], DATA.ys["s1"], ds.Hull([[0.5, 0.5]])
    twice = ds.drol_fit([x, x], [y, y], DATA.x_target, cluster=[DAYS, DAYS], prior=even)
    once = ds.drol_fit([x], [y], DATA.x_target, cluster=[DAYS])
    np.testing.assert_allclose(twice.confint(), once.confint(), rtol=1e-7)


@pytest.mark.parametrize("benchmark", [None, "mean"])
def test_the_covariance_of_gamma_matches_its_spread_over_samples(benchmark):
    design = ds.datasets.dense_linear(heterogeneity=0.3, shift=0.7, noise=0.3)
    estimates, variances, (first, second) = [], [], np.triu_indices(3)
    for seed in range(200):
        data = design.sample(300, 3000, seed=seed)
        found = fit(data, ratio=ds.known_ratio(design.ratio), benchmark=benchmark)
        estimates.append([*found.gamma_raw.to_numpy()[first, second], *found.noise_variance])
        of_gamma, of_noise = loadings_of_gamma(found)
        root = np.hstack([of_gamma[:, first, second], of_noise])
        variances.append(root.T @ root)
    spread, scale = np.cov(np.transpose(estimates)), np.std(estimates, axis=0)
    assert np.abs((np.mean(variances, axis=0) - spread) / np.outer(scale, scale)).max() < 0.3


def test_debiased_slopes_are_near_least_squares_on_the_true_support():
    data = ds.datasets.sparse_linear(1, 300, 4, heterogeneity=0).sample(200, 100)
    x, y = data.xs["s1"], data.ys["s1"]
    ours = fit(data).confint(["x0", "x1", "x2", "x3"])
    oracle = sm.OLS(y, sm.add_constant(x[:, :4])).fit(cov_type="HC2", use_t=True).conf_int()[1:]
    lengths = np.diff(oracle).ravel()
    assert np.all(np.abs(ours.mean(axis=1) - oracle.mean(axis=1)) < lengths / 4)
    assert np.mean(np.diff(ours).ravel() / lengths) < 1.5
    null = fit(data).confint([f"x{j}" for j in range(4, 300)])
    missed = int(((null["lower"] > 0) | (null["upper"] < 0)).sum())
    assert stats.binomtest(missed, len(null), 0.05).pvalue > 0.001


@pytest.mark.parametrize("loss", ["reward", "squared_error", "regret"])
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


def test_changing_the_data_afterwards_never_changes_an_interval():
    xs = {s: x.copy() for s, x in DATA.xs.items()}
    labelled, target = DATA.frames()
    found, from_frames = (
        ds.drol_fit(xs, DATA.ys, DATA.x_target),
        ds.drol("y ~ .", labelled, "source", target),
    )
    xs["s2"][:] = xs["s2"][::-1]
    labelled["x0"], target["x0"] = 0, 0
    pd.testing.assert_frame_equal(from_frames.confint(), fit().confint())
    with pytest.raises(ValueError, match="'s2' have changed"):
        found.confint()


@pytest.mark.parametrize(
    ("options", "parm", "reason"),
    [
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


def test_the_remainder_offsets_the_one_steps_shortfall_with_the_lasso():
    design = ds.datasets.sparse_linear(3, 220, 5, correlation=0.5)
    truth = design.weights @ design.gamma @ design.weights
    fits = [fit(design.sample(200, 1000, seed=seed)) for seed in range(6)]
    estimate = np.mean([found.value for found in fits])
    middle = np.mean([found.confint("value").to_numpy() for found in fits])
    assert abs(middle - truth) < truth - estimate


def test_sources_with_and_without_clusters_can_come_in_any_order():
    rng, even = np.random.default_rng(0), ds.Hull([[1 / 3] * 3])
    xs = list(DATA.xs.values())
    ys = [y + (k > 0) * 2 * np.sin(DAYS**2) for k, y in enumerate(DATA.ys.values())]
    target, parts = rng.normal(size=(200, 5)), (xs, ys, [None, DAYS, DAYS])
    tables = []
    for order in ([0, 1, 2], [1, 2, 0]):
        x, y, cluster = ([own[k] for k in order] for own in parts)
        tables.append(ds.drol_fit(x, y, target, cluster=cluster, prior=even).confint())
    np.testing.assert_allclose(*tables, atol=1e-8)


def test_a_level_and_the_mean_benchmark_err_together():
    """With levels of ±5, Γ̂₁₁ = (ȳ₁ − h)² errs by 5 (δȳ₁ − δȳ₂), whose variance is 50 / n."""
    rng = np.random.default_rng(0)
    xs, ys = rng.normal(size=(2, 2000, 1)), rng.normal(size=(2, 2000)) + [[5], [-5]]
    found = ds.drol_fit(xs, ys, xs[0], ratio="none", benchmark="mean")
    assert np.sum(loadings_of_gamma(found)[0][:, 0, 0] ** 2) == pytest.approx(50 / 2000, rel=0.15)


def test_the_weights_errors_offset_those_of_opposite_slopes():
    """The robust slope is 0 whatever the two estimates are."""
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(2, 2000, 1))
    ys = xs[..., 0] * [[1], [-2]] + rng.normal(size=(2, 2000))
    found = ds.drol_fit(xs, ys, rng.normal(size=(2000, 1)), ratio="none")
    fixed = found.update(prior=ds.Hull([found.weights.to_numpy()]))
    assert found.tidy().loc["x0", "std_error"] < 0.3 * fixed.tidy().loc["x0", "std_error"]


def test_merging_the_targets_clusters_keeps_the_standard_errors(monkeypatch):
    """The sources have no noise, so every error comes from the target."""
    data, cluster = ds.datasets.dense_linear(noise=0).sample(200, 6000), np.arange(6000) // 2
    errors = []
    for groups in (1000, 3000):
        monkeypatch.setattr("drol_stats._sampling.MOST_GROUPS", groups)
        found = fit(data, target_weight=1 + cluster % 3, target_cluster=cluster)
        errors.append(np.linalg.norm(loadings_of_gamma(found)[0], axis=0))
    assert 0 < np.abs(errors[0] / errors[1] - 1).max() < 0.08


def test_uneven_weights_cost_degrees_of_freedom():
    """For a weighted mean, Satterthwaite's are (Σw²)² / Σw⁴: here 3.1, with 57 effective rows."""
    rng = np.random.default_rng(0)
    x, y, w = rng.normal(size=(200, 1)), rng.normal(size=200), np.append([20.0, 20], np.ones(198))
    found = ds.drol_fit([x], [y], sample_weight=[w], ratio="none")
    (at_mean,) = inferences(found._fit, np.array([[1, np.average(x[:, 0], weights=w)]]))
    assert at_mean.degrees_of_freedom.item() == pytest.approx((w @ w) ** 2 / np.sum(w**4), rel=0.1)
