import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.tree import DecisionTreeRegressor

import drol_stats as ds


def test_coef_and_predict_agree(data, arrays):
    fit = ds.drol_fit(*arrays)
    assert_allclose(fit.coef, fit.source_coef @ fit.weights)
    assert_allclose(fit.source_coef["s2"][1:], ds.fit_ols(data.xs["s2"], data.ys["s2"]).coef)
    assert_allclose(fit.predict(), fit.coef.iloc[0] + data.x_target @ fit.coef.iloc[1:])
    assert_allclose(fit.predict(data.x_target[:5]), fit.predict()[:5])


def test_a_fit_cannot_be_changed(arrays):
    fit = ds.drol_fit(*arrays)
    before = str(fit), fit.predict(), fit.folds["s1"].sum(), fit.gamma.sum().sum()
    for table in (fit.weights, fit.gamma, fit.coef):
        table.iloc[:] = 0
    fit.predict()[:] = fit.folds["s1"][:] = arrays[2][:] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.weights = None
    after = str(fit), fit.predict(), fit.folds["s1"].sum(), fit.gamma.sum().sum()
    np.testing.assert_equal(before, after)


def test_a_fit_pickles_with_its_formula_and_functions(data):
    labelled, target = data.frames()

    def bent(x):
        return np.abs(x)

    formula = "y ~ bent(x0) + np.sin(x1) + bs(x2, df=4) + x3"
    fit = ds.drol(formula, labelled, "source", target, benchmark=lambda rows: rows["x0"])
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(target), fit.predict())


def test_other_learners_have_no_coefficients(arrays):
    fit = ds.drol_fit(*arrays, learner=DecisionTreeRegressor(max_depth=2))
    with pytest.raises(ValueError, match="'DecisionTreeRegressor' is not one"):
        fit.coef  # noqa: B018
    assert "Coefficients" not in str(fit.summary())


@pytest.mark.parametrize(
    ("n", "n_target", "learner", "ratio"),
    [
        (24, 500, "ridge", "logistic_l1"),
        (25, 500, "ols", "logistic_l1"),
        (99, 500, "ols", "logistic_l1"),
        (100, 80, "ols", "logistic"),
        (100, 79, "ols", "logistic_l1"),
    ],
)
def test_auto_counts_the_rows_of_every_training_set(n, n_target, learner, ratio):
    data = ds.datasets.dense_linear(p=4).sample([300, n, 300], n_target)
    diagnostics = ds.drol_fit(data.xs, data.ys, data.x_target).diagnostics
    assert diagnostics["learner"].tolist() == ["ols", learner, "ols"]
    assert set(diagnostics["ratio"]) == {ratio}


def test_auto_turns_to_the_penalised_ratio_on_separable_rows(arrays):
    xs, ys, target = arrays
    with pytest.warns(ds.DrolWarning, match="Separation") as caught:
        fit = ds.drol_fit(xs, ys, target + [30, 0, 0, 0])
    assert set(fit.diagnostics["ratio"]) == {"logistic_l1"}
    assert [w.filename for w in caught if "Separation" in str(w.message)] == [__file__]
    with pytest.raises(ValueError, match="source 's1', fold 0: .*separable"):
        ds.drol_fit(xs, ys, target + [30, 0, 0, 0], ratio="logistic")


def test_diagnostics(data, arrays):
    fit = ds.drol_fit(*arrays, ratio=ds.known_ratio(data.design.ratio))
    x, y, labels = data.xs["s1"], data.ys["s1"], fit.folds["s1"]
    w = data.design.ratio(x)
    fitted = np.empty(len(y))
    for a in range(5):
        fitted[labels == a] = ds.fit_ols(x[labels != a], y[labels != a]).predict(x[labels == a])
    expected = [
        150,
        1 - np.mean((y - fitted) ** 2) / y.var(),
        w.sum() ** 2 / (w @ w),
        w.max() / w.mean(),
    ]
    assert_allclose(list(fit.diagnostics.loc["s1", ["rows", "r2", "ess", "max_ratio"]]), expected)


def test_the_summary_shows_only_non_zero_coefficients_of_many(wide):
    fit = ds.drol_fit(wide.xs, wide.ys, wide.x_target, folds=3)
    text = str(fit.summary())
    assert "drol_fit(xs, ys, x_target, folds=3)" in text
    assert "lasso (auto), 120 columns" in text
    assert f"s2  {fit.weights['s2']:.4f}" in text
    assert list(fit.summary().coefficients.index) == list(fit.coef.index[fit.coef != 0])


def test_reward():
    assert ds.reward([3, 0], [2, 1], benchmark=[1, 4]) == ((4 - 1) + (16 - 1)) / 2
    with pytest.raises(ValueError, match="`prediction` has a missing value"):
        ds.reward([1, 2], [1, np.nan])
