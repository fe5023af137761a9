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
