import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier
from xgboost import XGBRegressor

import drol_stats as ds
from drol_stats._models.scikit_learn import seeded_clone


@pytest.mark.parametrize(
    "learner",
    [
        LinearRegression(),
        make_pipeline(StandardScaler(), LinearRegression()),
        GridSearchCV(Ridge(), {"alpha": [1e-9, 1e6]}, cv=2),
        ds.fit_ols,
        lambda x, y: LinearRegression().fit(x, y),
        {"s1": "ols", "s2": LinearRegression(), "s3": ds.fit_ols},
    ],
)
def test_least_squares_in_any_form(arrays, learner):
    assert_allclose(
        ds.drol_fit(*arrays, learner=learner).coef, ds.drol_fit(*arrays).coef, atol=1e-8
    )


@pytest.mark.parametrize(
    "ratio",
    [
        LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12),
        ds.fit_logistic_ratio,
        {"s1": "logistic", "s2": "auto", "s3": ds.fit_logistic_ratio},
    ],
)
def test_the_logistic_ratio_in_any_form(arrays, ratio):
    ours, theirs = (
        ds.drol_fit(*arrays, ratio=r, normalize_ratio=False) for r in ("logistic", ratio)
    )
    assert_allclose(theirs.gamma_raw, ours.gamma_raw, atol=1e-7)


def test_a_known_ratio_is_given_the_rows_as_they_came(data, arrays):
    labelled, target = data.frames()
    by_name = ds.known_ratio(lambda rows: np.exp(rows["x1"]))
    by_position = ds.known_ratio(lambda rows: np.exp(rows[:, 1]))
    fit = ds.drol("y ~ .", labelled, "source", target, ratio=by_name, normalize_ratio=False)
    assert_allclose(fit.source_corrections["s2"].ratios[0], np.exp(data.xs["s2"][:, 1]))
    assert_allclose(fit.gamma, ds.drol_fit(*arrays, ratio=by_position, normalize_ratio=False).gamma)


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(StandardScaler(), RandomForestRegressor(3)),
        XGBRegressor(n_estimators=5, subsample=0.5, n_jobs=1),
        GridSearchCV(RandomForestRegressor(2), {"max_depth": [2, 3]}, cv=KFold(2, shuffle=True)),
    ],
)
def test_estimators_are_cloned_and_seeded(arrays, learner):
    before, state = pickle.dumps(learner), np.random.get_state()[1:3]  # noqa: NPY002
    folds = {name: np.arange(len(y)) % 2 for name, y in arrays[1].items()}
    first, again, other = (
        ds.drol_fit(*arrays, learner=learner, folds=folds, seed=s) for s in (1, 1, 2)
    )
    assert_array_equal(first.predict(), again.predict())
    assert not np.array_equal(first.predict(), other.predict())
    assert pickle.dumps(learner) == before
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002


def test_a_pipeline_can_pick_columns_by_name(data):
    labelled, target = data.frames()
    picky = make_pipeline(make_column_transformer(("passthrough", ["x2"])), LinearRegression())
    fit = ds.drol("y ~ .", labelled, "source", target, learner=picky, ratio="none")
    assert_allclose(
        fit.predict(target), ds.drol("y ~ x2", labelled, "source", target, ratio="none").predict()
    )


def test_a_log_link_is_not_mistaken_for_a_linear_model(arrays):
    xs, ys, target = arrays
    fit = ds.drol_fit(
        xs, {s: np.exp(y / 3) for s, y in ys.items()}, target, learner=PoissonRegressor()
    )
    assert not hasattr(fit, "coef")
    assert fit.predict().min() > 0


def test_certain_probabilities_give_finite_ratios_and_one_warning(arrays):
    with pytest.warns(ds.DrolWarning) as caught:
        fit = ds.drol_fit(*arrays, ratio=DecisionTreeClassifier(), normalize_ratio=False)
    assert sum("probabilities of 0 or 1 for 523 rows" in str(w.message) for w in caught) == 1
    assert np.isfinite(fit.gamma_raw).all(axis=None)
    assert fit.source_corrections["s1"].ratios.min() > 0


def test_a_rebalanced_classifier_is_refused(arrays):
    with pytest.raises(ValueError, match="`class_weight` distorts"):
        ds.drol_fit(*arrays, ratio=LogisticRegression(class_weight="balanced"))


class Constant:
    def __init__(self, value):
        self.value = value

    def predict(self, x):
        return np.full(len(x), self.value)


def fails_on_136_rows(x, _):
    return Constant(1 / (len(x) - 136) ** 2)


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"learner": fails_on_136_rows},
            "`learner` failed for source 's2', fold 0: .*ZeroDivision",
        ),
        ({"ratio": fails_on_136_rows}, "`ratio` failed for source 's2', fold 0: .*ZeroDivision"),
        ({"learner": lambda x, y: Constant(np.nan)}, "source 's1', fold 0: it returned NaN"),
        ({"learner": lambda x, y: None}, "source 's1', all rows: it must return a model"),
        ({"ratio": lambda x, t: Constant(-1)}, "source 's1', fold 0: it returned negative"),
        ({"ratio": ds.known_ratio(lambda x: 0 * x[:, 0])}, "source 's1'.*do not overlap"),
    ],
)
def test_failures_name_the_source_and_fold(arrays, options, message, n_jobs):
    with joblib.parallel_config("threading"), pytest.raises(ds.DrolError, match=message):
        ds.drol_fit(*arrays, n_jobs=n_jobs, **options)


def test_whatever_a_search_may_choose_is_seeded():
    forest, splitter = RandomForestRegressor(2), KFold(2, shuffle=True)
    frozen = FrozenEstimator(RandomForestRegressor(2).fit([[0], [1]], [0, 1]))
    inner = GridSearchCV(forest, {"random_state": [None, 3]})
    grid = [{"ridge": (make_pipeline(forest), frozen)}, {"ridge": [inner], "ridge__cv": [splitter]}]
    for search in (GridSearchCV, RandomizedSearchCV):
        copy = seeded_clone(search(make_pipeline(Ridge()), grid), 7)
        first, second = getattr(copy, "param_grid", None) or copy.param_distributions
        assert first["ridge"][0][0].random_state == second["ridge__cv"][0].random_state == 7
        assert second["ridge"][0].estimator.random_state == 7
        assert second["ridge"][0].param_grid == {"random_state": [7, 3]}
    assert forest.random_state is splitter.random_state is frozen.estimator.random_state is None
    assert inner.param_grid == {"random_state": [None, 3]}
