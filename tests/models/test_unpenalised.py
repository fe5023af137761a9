import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import drol_stats as ds


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_ols_matches_statsmodels(rng):
    x = rng.normal(size=(50, 4)) * [1e-4, 1, 10, 1e4] + 5
    y = rng.normal(size=50)
    model = ds.fit_ols(x, y)
    expected = sm.OLS(y, sm.add_constant(x)).fit(method="qr").params
    np.testing.assert_allclose([model.intercept, *model.coef], expected, rtol=1e-6)


def test_ols_drops_later_aliased_columns_as_r_does(rng):
    a, b, y = rng.normal(size=(3, 30))
    model = ds.fit_ols(np.column_stack([a, np.full(30, 0.3), 1e3 * a, b, a - 2 * b + 1]), y)
    assert model.aliased == (1, 2, 4)
    np.testing.assert_allclose(model.coef[[0, 3]], ds.fit_ols(np.column_stack([a, b]), y).coef)


def test_ols_needs_more_rows_than_columns(rng):
    with pytest.raises(ValueError, match="5 rows for 5 varying columns"):
        ds.fit_ols(rng.normal(size=(5, 5)), np.arange(5))


def test_models_match_columns_by_name(rng):
    x = pd.DataFrame(rng.normal(size=(20, 2)), columns=["a", "b"])
    model = ds.fit_ols(x, x["a"] - 3 * x["b"])
    np.testing.assert_allclose(model.predict(x[["b", "a"]].assign(c="text")), x["a"] - 3 * x["b"])


def test_logistic_matches_statsmodels(rng):
    source, target = rng.normal(size=(100, 3)), rng.normal(0.5, 1.5, size=(250, 3))
    model = ds.fit_logistic_ratio(source, target)
    design = sm.add_constant(np.vstack([source, target]))
    odds = np.exp(design @ sm.Logit(np.repeat([0, 1], [100, 250]), design).fit(disp=0).params)
    np.testing.assert_allclose(model.predict(design[:, 1:]), odds * 100 / 250, rtol=1e-8)


@pytest.mark.parametrize("complete", [True, False])
def test_separation_is_an_error(rng, complete):
    source, target = rng.normal(size=(2, 200, 2))
    if complete:
        target[:, 0] += 20
    else:
        source[:, 0], target[:, 0] = np.arange(200) == 0, 0
    with pytest.raises(ValueError, match="separable"):
        ds.fit_logistic_ratio(source, target)


def test_one_overlapping_row_is_not_separation():
    source, target = np.append(np.linspace(-9, -1, 99), 1.5), np.linspace(1, 9, 100)
    assert 0 < ds.fit_logistic_ratio(source, target).coef[0] < 10
