"""Intervals, covariances and tests when a source has few rows per column."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import drol_stats as ds
from drol_stats._results.confint import _coefficients

N, P = 60, 90
SLOPES = np.zeros((P, 2))
SLOPES[:3] = [[1.5, 1.5], [2, -0.5], [-0.5, 2]]  # by symmetry, the true weights are equal


def sample(seed, n=N):
    """The columns are equicorrelated."""
    rng = np.random.default_rng(seed)
    *xs, target = (
        (rng.normal(size=(m, P)) + rng.normal(size=(m, 1))) / 2**0.5 for m in (n, n, 300)
    )
    return xs, [x @ b + rng.normal(size=n) for x, b in zip(xs, SLOPES.T, strict=True)], target


XS, YS, TARGET = sample(0)


def by_the_formula(x, y, models, folds, loadings, is_controlled):
    """The estimate and the variance of docs/intervals.md for one source, with dense matrices."""
    residuals = y - np.array([models[a].predict(x)[i] for i, a in enumerate(folds)])
    residuals -= residuals.mean()
    slopes = np.mean([model.coef for model in models], axis=0)
    z, on_slopes = stats.zscore(x), loadings[1:] - loadings[0] * x.mean(axis=0)
    standardised, gram = on_slopes / x.std(axis=0), z @ z.T
    kappa = min(P, 4 * np.median(np.linalg.eigvalsh(gram)[1:]))
    mse = np.mean(residuals**2)
    v = mse / kappa + y.var() * is_controlled(standardised)
    # Lagrange's conditions for the least mse ‖d‖² + Σ v (Z'd − x)², subject to d'Zx = ‖x‖².
    zx = (z @ standardised)[:, None]
    system = np.block([[mse * np.eye(N) + z * v @ z.T, zx], [zx.T, np.zeros((1, 1))]])
    sides = np.append(z @ (v * standardised), standardised @ standardised)
    d = np.linalg.solve(system, sides)[:-1]
    estimate = loadings[0] * y.mean() + on_slopes @ slopes + d @ residuals
    noise = np.sum(((d + loadings[0] / N) * residuals) ** 2)
    bias = v @ (z.T @ d - standardised) ** 2
    return estimate, noise, bias


@pytest.mark.parametrize("kind", ["slope", "sum", "prediction", "intercept"])
def test_one_source_follows_the_formula(kind):
    x, y = XS[0] * np.geomspace(0.1, 10, P) + 2, YS[0]
    loadings = {
        "slope": np.eye(P + 1)[2],
        "sum": np.append(0, np.ones(P)),
        "prediction": np.append(1, x[0] + TARGET[0]),
        "intercept": np.eye(P + 1)[0],
    }[kind]
    fit = ds.drol_fit([x], [y], learner="lasso_post", ratio="none")
    own = fit.source_fits[0]
    (source,) = _coefficients(fit._fit).sources

    def is_controlled(standardised):
        rows = standardised[None]
        return source._balancing(rows, rows @ source.components.T, source._always_controlled)[2][0]

    estimate, noise, bias = by_the_formula(
        x, y, own.fold_models[0], own.folds[0], loadings, is_controlled
    )
    assert_allclose(fit.confint(loadings).mean(axis=1), estimate)
    assert_allclose(fit.vcov(loadings), max(noise, bias))


def test_sums_and_predictions_cover_with_correlated_columns():
    truth, covers = np.append(0, SLOPES.mean(axis=1)), []
    for seed in range(12):
        xs, ys, target = sample(seed, n=80)
        loadings = np.vstack([np.append(0, np.ones(P)), np.column_stack([np.ones(4), target[:4]])])
        lower, upper = ds.drol_fit(xs, ys, target, ratio="none").confint(loadings).to_numpy().T
        covers += list((lower <= loadings @ truth) & (loadings @ truth <= upper))
    assert np.mean(covers) >= 0.9


@pytest.mark.parametrize(
    "options",
    [
        {"learner": "ridge", "correction": "none"},
        {"learner": "lasso", "borrow": True},
        {"learner": "ridge", "borrow": "shared", "demean": True, "correction": "calibrated"},
    ],
    ids=str,
)
def test_fits_for_dense_signals_have_intervals(options):
    fit = ds.drol_fit(XS, YS, TARGET, **options)
    table = fit.tidy()
    assert table.drop(columns="q_value").notna().all(axis=None)
    assert table.loc["x0", "lower"] < 1.5 < table.loc["x0", "upper"]
    if fit.source_corrections:
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).tidy(), table)


def test_tidy_vcov_and_confint_agree():
    fit = ds.drol_fit(XS, YS, TARGET)
    table, covariance = fit.tidy(), fit.vcov()
    assert_allclose(table["debiased"], (table["lower"] + table["upper"]) / 2, atol=1e-12)
    assert_allclose(table[["lower", "upper"]], fit.confint())
    assert_allclose(np.diag(covariance), table["std_error"] ** 2)
    assert np.linalg.eigvalsh(covariance)[0] > -1e-10
    assert_allclose(fit.vcov(["x5", "x1"]), covariance.loc[["x5", "x1"], ["x5", "x1"]])
    ranked = table["p_value"].iloc[1:].sort_values(ascending=False)
    by_hand = (ranked * P / np.arange(P, 0, -1)).cummin()
    assert_allclose(table["q_value"][ranked.index], by_hand)
    assert np.isnan(table.loc["(Intercept)", "q_value"])


def test_least_squares_has_the_sandwich_covariance():
    import statsmodels.api as sm

    x, y = XS[0][:, :4], YS[0]
    expected = sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC2").cov_params()
    assert_allclose(ds.drol_fit([x], [y], ratio="none").vcov(), expected)


def test_a_group_may_have_more_terms_than_there_are_rows():
    fit = ds.drol_fit(XS, YS, TARGET)
    terms, table = list(fit.coef.index[1:]), fit.tidy()
    with_signal, without = fit.test(terms), fit.test(terms[3:])
    assert with_signal["p_value"] < 0.01 < without["p_value"]
    assert (with_signal["n_terms"], without["n_terms"]) == (P, P - 3)
    assert_allclose(with_signal["statistic"], (table["debiased"] / table["std_error"]).abs().max())
    assert_allclose(fit.test("x7")["p_value"], table.loc["x7", "p_value"])
    assert_allclose(fit.test(["x7"] * 20)["p_value"], table.loc["x7", "p_value"], atol=0.03)


def test_a_factors_name_stands_for_its_columns():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"f": rng.choice(list("pqr"), 200), "x": rng.normal(size=200), "g": [0, 1] * 100}
    )
    fit = ds.drol("y ~ f + x", data.assign(y=data["x"] + rng.normal(size=200)), "g")
    assert fit.test("f").equals(fit.test(["f[T.q]", "f[T.r]"]))
    with pytest.raises(ds.DrolError, match="`terms` names 'z'"):
        fit.test("z")


def test_columns_that_could_trade_a_slope_have_wide_intervals_and_a_sharp_sum():
    xs = [x.copy() for x in XS]
    for x in xs:
        x[:, 50] = x[:, 0] + 0.02 * x[:, 50]
    fit = ds.drol_fit(xs, YS, ratio="none")
    ends = fit.confint(["x0", "x50"])
    assert ends["lower"].max() < 0
    assert ends["upper"].min() > 1.5
    lower, upper = fit.confint({"x0": 1, "x50": 1}).iloc[0]
    assert 0 < lower < 1.5 < upper


@pytest.mark.parametrize("design", ["a total score", "opposite slopes"])
def test_slopes_that_the_lasso_gets_wrong_are_covered(design):
    covers = []
    for seed in range(8):
        rng, slopes = np.random.default_rng(seed), np.zeros(150)
        x = rng.normal(size=(100, 150))
        if design == "a total score":  # the Lasso takes it in place of its ten items
            x[:, 0], slopes[1:11] = 0.3 * x[:, :11].sum(axis=1), 0.5
        else:  # they nearly cancel, so the Lasso takes neither
            x[:, 1], slopes[[0, 1, 50]] = 0.8 * x[:, 0] + 0.6 * x[:, 1], [1, -1, 2]
        fit = ds.drol_fit([x], [x @ slopes + rng.normal(size=100)], ratio="none")
        lower, upper = fit.confint(["x0", "x1"]).to_numpy().T
        covers += list((lower <= slopes[:2]) & (slopes[:2] <= upper))
    assert np.mean(covers) >= 0.8


def test_a_column_that_no_source_varies_has_no_slope_but_leaves_the_predictions():
    xs = [np.column_stack([x, np.zeros(N)]) for x in XS]
    target = np.column_stack([TARGET, np.arange(300) < 10])
    fit = ds.drol_fit(xs, YS, target, demean=True)
    with pytest.warns(ds.DrolWarning, match=f"No interval for 'x{P}'"):
        assert fit.tidy()["lower"].isna().sum() == 1
    assert fit.predict(target[8:12], interval="confidence").notna().all(axis=None)


def test_sparse_matrices_and_units_change_nothing():
    expected = ds.drol_fit(XS, YS, ratio="none").tidy()
    as_sparse = ds.drol_fit([sparse.csr_array(x) for x in XS], YS, ratio="none").tidy()
    assert_allclose(as_sparse, expected, atol=1e-6)
    rescaled = ds.drol_fit([x * np.geomspace(1e-3, 1e3, P) for x in XS], YS, ratio="none").tidy()
    assert_allclose(rescaled["p_value"], expected["p_value"], atol=1e-6)


def test_sources_of_unequal_size_may_share_their_clusters():
    """With all the weight on one source, the other one's rows must not matter."""
    xs, ys = [XS[0], XS[1][:42]], [YS[0], YS[1][:42]]
    days = [np.arange(len(y)) // 2 for y in ys]
    folds, options = [day % 3 for day in days], {"ratio": "none", "learner": "lasso"}
    both = ds.drol_fit(xs, ys, cluster=days, folds=folds, prior=ds.Hull([[0, 1]]), **options)
    alone = ds.drol_fit(xs[1:], ys[1:], cluster=days[1:], folds=folds[1:], **options)
    assert_allclose(both.vcov(["x0", "x9"]), alone.vcov(["x0", "x9"]), rtol=1e-6)


def value_doubts(source_covariance, target_covariance, n=100):
    rng, p = np.random.default_rng(0), len(source_covariance)
    xs = list(rng.multivariate_normal(np.zeros(p), source_covariance, (2, n), method="cholesky"))
    target = rng.multivariate_normal(np.zeros(p), target_covariance, 300, method="cholesky")
    ys = [x[:, :2] @ b + rng.normal(size=n) for x, b in zip(xs, ([2, 1], [2, -1]), strict=True)]
    fit = ds.drol_fit(xs, ys, target)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.confint("value")
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("source", "target", "n"),
    [
        (np.eye(200), np.diag(np.r_[4, np.ones(199)]), 100),
        (np.eye(3), np.diag([4, 1, 1]), 500),
        (0.3 * np.eye(200) + 0.7, np.diag(np.r_[1.5, 0.1, np.ones(198)]), 100),
    ],
    ids=["one column is wider", "the same, with many rows", "less correlated"],
)
def test_the_values_interval_warns_of_a_wider_target(source, target, n):
    (message,) = value_doubts(source, target, n)
    assert "may be too short. Source 0 overlaps the target poorly: along some" in message
    assert not value_doubts(source, source, n)


def test_very_many_columns_with_no_shift_raise_no_doubt():
    """Some of 2000 columns always look imbalanced."""
    for seed in range(3):
        data = ds.datasets.sparse_linear(2, 2000, shift=0).sample(150, 300, seed=seed)
        fit = ds.drol_fit(data.xs, data.ys, data.x_target, learner="lasso")
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            fit.confint("value"), fit.assess(), fit.effects(["x0", "x9"], marginal=True)


def test_a_term_that_is_named_twice_is_tested_once():
    fit = ds.drol_fit(XS, YS, TARGET)
    pd.testing.assert_series_equal(fit.test(["x7", "x8", "x7"]), fit.test(["x7", "x8"]))
    assert repr(fit.test(["x7", "x8"])["n_terms"]) == "2"


def test_the_values_interval_warns_of_a_shift_that_the_penalised_ratio_leaves():
    rng = np.random.default_rng(0)
    xs, shift = list(rng.normal(size=(2, 100, 200))), 0.4 * (np.arange(200) < 20)
    ys = [x[:, :20].sum(axis=1) / 4 + rng.normal(size=100) for x in xs]
    with pytest.warns(ds.DrolWarning, match="may be too short"):
        ds.drol_fit(xs, ys, rng.normal(size=(300, 200)) + shift).confint("value")


def test_a_column_that_sums_many_causes_is_named():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 200))
    y = x[:, 1:31].sum(axis=1) / 4 + rng.normal(size=100)
    x[:, 0] = x[:, 1:31].sum(axis=1) + rng.normal(size=100)
    with pytest.warns(ds.DrolWarning, match="Many other columns together predict 'x0'"):
        ds.drol_fit([x], [y]).tidy()
    equicorrelated = ds.drol_fit(XS, YS, TARGET)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        equicorrelated.tidy()


def test_the_value_allows_for_a_signal_that_few_clusters_hide():
    """The Lasso misses 30 small slopes, and 40 clusters are too few to show that it has."""
    slopes = np.repeat([0.27, 0], [30, 170])
    for seed in range(3):
        rng, cluster = np.random.default_rng(seed), np.arange(200) // 5
        draws = (rng.normal(size=(200, 201)) + rng.normal(size=(40, 201))[cluster]) / np.sqrt(2)
        x, y = draws[:, 1:], draws[:, 1:] @ slopes + 2 * draws[:, 0]
        fit = ds.drol_fit([x], [y], learner="lasso", ratio="none", cluster=[cluster])
        assert fit.confint("value")["upper"].item() > slopes @ slopes
