"""Outcomes of 0 and 1: the logistic learners against R, classifiers, and what a fit shows."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

import drol_stats as ds
from drol_stats._data.folds import random_folds
from drol_stats._sampling import Sampling
from drol_stats._seeds import task_seed

REFERENCE = Path(__file__).parents[1] / "reference"
DATA = pd.read_csv(REFERENCE / "logistic_data.csv")
FITS = pd.read_csv(REFERENCE / "logistic_fits.csv")
FORMULA = "y ~ x1 + x2 + x3 + x4 + x5 + x6"
CASES = {
    "glm": {},
    "weighted_glm": {"sample_weight": "w"},
    "glmnet": {"learner": "lasso", "family": "binomial"},
    "weighted_glmnet": {"learner": "lasso", "family": "binomial", "sample_weight": "w"},
    "free_glmnet": {"learner": "lasso", "family": "binomial", "unpenalized": "x5"},
    "borrowed": {"borrow": True},
}


def fit(data=DATA, formula=FORMULA, **options):
    return ds.drol(formula, data, "source", **{"learner": "glm", "family": "binomial"} | options)


@pytest.mark.parametrize("case", CASES)
def test_against_r(case):
    expected = FITS[FITS["case"] == case].pivot(index="term", columns="source", values="coef")
    assert_allclose(fit(correction="none", **CASES[case]).source_coef, expected, atol=2e-6)


def test_the_pooled_lasso_meets_its_conditions_with_an_intercept_for_each_source():
    groups = [rows for _, rows in DATA.groupby("source")]
    xs, ys = [g.filter(like="x").to_numpy() for g in groups], [g["y"].to_numpy() for g in groups]
    model = ds.baselines.pooled(xs, ys, learner="lasso", family="binomial", demean=True).model
    residuals = []
    for x, y in zip(xs, ys, strict=True):
        level = 0.0
        for _ in range(200):
            level += 4 * np.mean(y - expit(level + x @ model.coef))
        residuals.append(y - expit(level + x @ model.coef))
    centred = np.vstack([x - x.mean(axis=0) for x in xs])
    score = np.concatenate(residuals) @ centred / len(DATA) / centred.std(axis=0) / model.penalty
    used = model.coef != 0
    assert 0 < used.sum() < 6
    assert_allclose(score[used], np.sign(model.coef[used]), atol=1e-5)
    assert np.abs(score[~used]).max() < 1


def test_the_robust_model_mixes_probabilities():
    found = fit(demean=False)
    design = np.column_stack([np.ones(len(DATA)), DATA.filter(like="x")])
    assert_allclose(found.predict(DATA), expit(design @ found.source_coef) @ found.weights)
    with pytest.raises(ds.DrolError, match="source_coef"):
        found.tidy()
    text = str(found.update(loss="squared_error").summary())
    assert "worst-case Brier score" in text
    assert "Log-odds in each source" in text
    assert_allclose(found.summary().coefficients, found.source_coef)


def test_a_classifier_agrees_with_our_own_learner():
    theirs = fit(learner=LogisticRegression(C=1e12, tol=1e-12, max_iter=1000), demean=True)
    assert_allclose(theirs.predict(), fit(demean=True).predict(), atol=1e-4)


@pytest.mark.parametrize("learner", ["glm", "lasso", DecisionTreeClassifier(max_depth=3)])
def test_predictions_are_probabilities(learner):
    found = fit(learner=learner, demean=True, correction="calibrated", target_mean=0.05)
    far = DATA.assign(x1=10 * DATA["x1"])
    outputs = [found.predict(far), found.predict_sources(far), found.fitted]
    for values in (*outputs, found.predict(far, interval="prediction")):
        assert 0 <= np.min(values) <= np.max(values) <= 1
    moved = found.update(correction="onestep")  # only calibrated models may need clipping
    assert moved.predict().min() > 0
    assert_allclose(moved.predict().mean(), 0.05)
    assert_allclose(pickle.loads(pickle.dumps(found)).predict(DATA), found.predict())
    with pytest.raises(ds.DrolError, match="between 0 and 1"):
        found.update(target_mean=5)


def test_factors_and_logicals_as_the_outcome():
    expected = fit().predict()
    words = DATA["y"].map({0: "alive", 1: "dead"})
    ordered = pd.Categorical(DATA["y"].map({0: "well", 1: "ill"}), ["unused", "well", "ill"])
    for outcome in (DATA["y"] == 1, words, ordered):
        assert_allclose(fit(DATA.assign(y=outcome)).predict(), expected)
    assert_allclose(fit(formula=FORMULA.replace("y ~", "factor(y) ~")).predict(), expected)
    assert "the probability of 'ill', and not 'well'" in str(fit(DATA.assign(y=ordered)).summary())
    xs = {s: rows.filter(like="x") for s, rows in DATA.groupby("source")}
    for form in (pd.Series, list, np.array):
        ys = {s: form(words[x.index]) for s, x in xs.items()}
        assert_allclose(ds.drol_fit(xs, ys, learner="glm", family="binomial").predict(), expected)
    with pytest.raises(ds.DrolError, match="family='binomial'"):
        fit(DATA.assign(y=words), learner="ols", family=None)


@pytest.mark.parametrize(
    "options", [{}, {"learner": "lasso", "family": "binomial", "unpenalized": "x1"}]
)
def test_a_separable_source_is_penalised_and_named(options):
    separable = DATA.assign(y=DATA["y"].mask(DATA["source"] == "b", 1 * (DATA["x1"] > 0)))
    found = fit(separable, **options)
    assert any("Separation: in source 'b'," in text for text in found.warnings)
    assert_allclose(
        found.source_coef["b"], fit(separable, learner="lasso", family="binomial").source_coef["b"]
    )


@pytest.mark.parametrize("options", [{}, {"borrow": True}, {"learner": LogisticRegression()}])
def test_a_source_with_one_outcome(options):
    found = fit(DATA.assign(y=DATA["y"].mask(DATA["source"] == "b", 0)), demean=False, **options)
    assert any("Every outcome is the same in source 'b'" in text for text in found.warnings)
    in_b = found.predict_sources(DATA[DATA["source"] == "b"])["b"]
    assert_allclose(in_b.mean(), 0.5 / 121)
    mended = found.update(demean=True)
    assert any("It takes the other sources' slopes" in text for text in mended.notes)
    assert mended.predict_sources(DATA)["b"].std() > 0.1


def test_refusals():
    for call, words in (
        (lambda: fit(DATA.assign(y=DATA["y"] + 1)), "must be 0 or 1.*source 'a' has 2"),
        (lambda: fit(formula="y ~ x1 + offset(x2)", learner=LogisticRegression()), "An offset"),
        (lambda: fit(learner=LogisticRegression(), borrow=True), "cannot take"),
        (lambda: fit(learner="logistic"), "Write family='binomial'"),
        (lambda: fit(learner=LinearSVC()), "CalibratedClassifierCV"),
    ):
        with pytest.raises(ds.DrolError, match=words):
            call()


def test_a_classifier_as_the_benchmark_gives_its_probability():
    score = LogisticRegression().fit(DATA[["x1", "x2"]], DATA["y"])
    expected = fit(benchmark=lambda rows: score.predict_proba(rows[["x1", "x2"]])[:, 1])
    assert_allclose(fit(benchmark=score).gamma, expected.gamma)


def test_a_level_that_separates_the_pooled_rows_is_named():
    data = DATA.assign(f=np.where((DATA["y"] == 1) & (DATA["x6"] > 1.5), "rare", "common"))
    found = fit(data, FORMULA + " + f", borrow=True)
    assert any("the pooled rows" in text and "f[T.rare]" in text for text in found.warnings)


def test_cv_drol_does_not_ask_a_classifier_to_borrow():
    options = {"correction": "none", "prior": None, "cv": 2}
    cv = ds.cv_drol(FORMULA, DATA, "source", learner=LogisticRegression(), **options)
    assert not cv.failures


def test_aliased_columns_are_left_out_and_named():
    found = fit(formula=FORMULA + " + I(2 * x1)")
    assert any("Aliased columns: 'I(2 * x1)'" in text for text in found.notes)
    assert_allclose(found.predict(), fit().predict(), atol=1e-6)


def sparse_log_odds(n=300, p=30):
    rng = np.random.default_rng(5)
    x = rng.normal(size=(n, p))
    return x, 1.0 * (1.5 * x[:, 0] - x[:, 1] + rng.logistic(size=n) > 0)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_refitted_lasso_is_a_plain_fit_on_the_selected_columns(family):
    x, y = sparse_log_odds()

    def pooled(learner, columns=slice(None)):
        xs, ys = [x[:120, columns], x[120:, columns] + 0.5], [y[:120], y[120:]]
        return ds.baselines.pooled(xs, ys, learner=learner, family=family, demean=True).model.coef

    support, refitted = np.flatnonzero(pooled("lasso")), pooled("lasso_post")
    assert 0 < len(support) < 10
    np.testing.assert_array_equal(np.flatnonzero(refitted), support)
    assert_allclose(refitted[support], pooled("glm", support), atol=1e-6)


def test_the_cross_validated_logistic_lasso_has_the_least_held_out_deviance():
    x, y = sparse_log_odds(p=8)
    model = ds.baselines.pooled([x], [y], learner="lasso_cv", family="binomial").model
    folds = random_folds(Sampling(len(y)), 10, task_seed(0))

    def deviance(penalty):
        chances = np.empty(len(y))
        for a in range(10):
            rest = x[folds != a]
            z = (x - rest.mean(axis=0)) / rest.std(axis=0)
            z = sm.add_constant(z)
            other = sm.Logit(y[folds != a], z[folds != a]).fit_regularized(
                alpha=np.append(0, np.full(8, penalty * len(rest))), disp=False, trim_mode="off"
            )
            chances[folds == a] = other.predict(z[folds == a])
        return -np.log(np.where(y, chances, 1 - chances)).mean()

    assert np.argmin([deviance(model.penalty * factor) for factor in (0.7, 1, 1.4)]) == 1


def test_with_one_event_the_cross_validated_penalty_is_the_theorys():
    x, y = sparse_log_odds()[0], 1.0 * (np.arange(300) == 0)
    one, other = (
        ds.baselines.pooled([x], [y], learner=name, family="binomial").model
        for name in ("lasso_cv", "lasso")
    )
    assert one.penalty == other.penalty
