"""Our penalised fits against values from R's glmnet; see tests/reference/glmnet.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import drol_stats as ds

REFERENCE = Path(__file__).parents[1] / "reference"
DATA = pd.read_csv(REFERENCE / "glmnet_data.csv")
FITS = pd.read_csv(REFERENCE / "glmnet_fits.csv", index_col=0)
SOURCE = DATA.dropna()
X, TARGET = SOURCE.filter(like="x."), DATA[DATA["y"].isna()].filter(like="x.")
Y = SOURCE["y"]


def assert_matches(name, intercept, model):
    expected = FITS.loc[name].to_numpy()
    scale = X.std().to_numpy()
    assert model.penalty == pytest.approx(expected[0], rel=1e-9)
    assert intercept == pytest.approx(expected[1], abs=1e-6)
    np.testing.assert_allclose(model.coef * scale, expected[2:] * scale, atol=1e-6)
    np.testing.assert_array_equal(model.coef == 0, expected[2:] == 0)


@pytest.mark.parametrize("name", ["lasso_large", "lasso_small"])
def test_lasso(name):
    model = ds.fit_lasso(X, SOURCE["y"], FITS.at[name, "lambda"])
    assert_matches(name, model.intercept, model)


@pytest.mark.parametrize("name", ["cv", "cv_1se"])
def test_cross_validated_lasso(name):
    model = ds.fit_lasso(X, SOURCE["y"], name, folds=SOURCE["fold"])
    assert_matches(name, model.intercept, model)


@pytest.mark.parametrize("name", ["logistic_large", "logistic_small"])
def test_penalised_logistic(name):
    model = ds.fit_logistic_ratio(X, TARGET, FITS.at[name, "lambda"])
    assert_matches(name, model.intercept + np.log(len(TARGET) / len(X)), model)


FACTORS = [0, 2, 1, 0.5, 0, 3, 1, 1, np.inf, 1, 4, 1]


@pytest.mark.parametrize(
    ("name", "fit"),
    [
        ("ridge", lambda: ds.fit_ridge(X, Y, 0.7)),
        ("ridge_wide", lambda: ds.fit_ridge(X[:9], Y[:9], 0.7)),
        ("ridge_cv", lambda: ds.fit_ridge(X, Y, folds=SOURCE["fold"])),
        ("ridge_cv_1se", lambda: ds.fit_ridge(X, Y, "cv_1se", folds=SOURCE["fold"])),
        ("net", lambda: ds.fit_elastic_net(X, Y, 0.3, 0.2)),
        ("factors_0", lambda: ds.fit_ridge(X, Y, 0.7, penalty_factor=FACTORS)),
        ("factors_0.5", lambda: ds.fit_elastic_net(X, Y, 0.5, 0.1, penalty_factor=FACTORS)),
        ("factors_1", lambda: ds.fit_lasso(X, Y, 0.1, penalty_factor=FACTORS)),
    ],
)
def test_ridge_the_elastic_net_and_penalty_factors(name, fit):
    model = fit()
    assert_matches(name, model.intercept, model)
