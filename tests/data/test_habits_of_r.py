"""Weights, offsets and natural splines, against the answers of `tests/reference/habits.R`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds

FOLDER = Path(__file__).parents[1] / "reference"
DATA = pd.read_csv(FOLDER / "habits_data.csv").assign(g="one")
ANSWERS = pd.read_csv(FOLDER / "habits_answers.csv").groupby("name")["value"]
R = {name: values.to_numpy() for name, values in ANSWERS}
NEW = pd.DataFrame({"a": [-6, 0, 0.3, 7], "b": [-2, 1.5, 4, 11], "o": [1, 2, 3, 4], "f": [*"pqrq"]})
X = DATA[["a", "b", "o"]]


def fit(formula, data=DATA, **options):
    return ds.drol(formula, data, "g", learner="ols", ratio="none", sample_weight="w", **options)


def coefficients(model):
    return np.append(model.intercept, model.coef)


@pytest.mark.parametrize("formula", [name[5:] for name in R if name.startswith("coef ")])
def test_weighted_fits_with_offsets_and_splines_equal_lm(formula):
    found = fit(formula)
    assert_allclose(found.coef, R[f"coef {formula}"], atol=1e-8)
    assert_allclose(found.predict(NEW), R[f"predict {formula}"], atol=1e-8)
    assert_allclose(found.predict(NEW, "confidence").iloc[:, 1:].mean(axis=1), found.predict(NEW))
    assert_allclose(fit(formula, target=NEW).predict(), R[f"predict {formula}"], atol=1e-8)
    assert_allclose(found.residuals[:5], R[f"residuals {formula}"], atol=1e-8)
    assert_allclose(found.fitted, found.predict())


@pytest.mark.parametrize(("kind", "cluster"), [("HC2", None), ("CR2", "id")])
def test_weighted_standard_errors_equal_sandwich(kind, cluster):
    assert_allclose(fit("y ~ a + b", cluster=cluster).tidy()["std_error"], R[kind], rtol=1e-7)


def test_weighted_penalised_fits_equal_glmnet():
    models = {
        "0": ds.fit_ridge(X, DATA["y"], 0.1, sample_weight=DATA["w"]),
        "0.5": ds.fit_elastic_net(X, DATA["y"], 0.5, 0.1, sample_weight=DATA["w"]),
        "1": ds.fit_lasso(X, DATA["y"], 0.1, sample_weight=DATA["w"]),
    }
    for alpha, model in models.items():
        assert_allclose(coefficients(model), R[f"glmnet {alpha}"], atol=1e-6)


@pytest.mark.parametrize(("name", "penalty"), [("glm", None), ("lognet", 0.03)])
def test_weighted_ratios_equal_r(name, penalty):
    z, w = DATA["z"] == 1, DATA["w"]
    model = ds.fit_logistic_ratio(X[~z], X[z], penalty, sample_weight=w[~z], target_weight=9 * w[z])
    odds = np.log(z.sum() / (~z).sum())
    assert_allclose(coefficients(model) + [odds, 0, 0, 0], R[name], atol=1e-6)


def test_an_offset_is_taken_from_the_outcome_and_from_a_benchmark_that_predicts_it():
    two = DATA.assign(g=np.arange(60) % 2)
    ours = fit("y ~ a + offset(o)", two, benchmark=lambda rows: rows["o"] + rows["a"])
    plain = fit("I(y - o) ~ a", two, benchmark=lambda rows: rows["a"])
    assert_allclose(ours.gamma_raw, plain.gamma_raw)
    assert_allclose(ours.predict_sources(), plain.predict_sources().add(two["o"], axis=0))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ a * offset(o)", "cannot interact"),
        ("y ~ a - offset(o)", "sign inside"),
        ("y ~ a + offset(log(a))", "not a number"),
        ("y ~ a + offset(f)", "offset"),
        ("y ~ ns(z, 4)", "boundary knot"),
    ],
)
def test_refusals(formula, cause):
    with pytest.raises(ds.DrolError, match=cause):
        fit(formula)
