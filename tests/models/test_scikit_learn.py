"""Habits from scikit-learn. `python -m validation estimators` tries all its estimators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import ensemble, linear_model, model_selection, svm
from sklearn.cluster import KMeans
from sklearn.compose import (
    TransformedTargetRegressor,
    make_column_selector,
    make_column_transformer,
)
from sklearn.cross_decomposition import PLSRegression
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from xgboost import XGBClassifier, XGBRegressor

import drol_stats as ds

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "g": np.repeat(["A", "B"], 120),
        "a": RNG.uniform(1, 3, 240),
        "k": RNG.integers(3, size=240),
        "soil": RNG.choice(["clay", "loam", "sand"], 240),
        "plot": np.arange(240) // 4,
        "w": RNG.uniform(1, 2, 240),
    }
).assign(y=lambda d: d["a"] + 2 * (d["soil"] == "loam") + (d["k"] == 1) + RNG.normal(size=240))
XS, YS = ([DATA.loc[DATA["g"] == g, names] for g in "AB"] for names in (["a", "k"], "y"))
LINEAR = [("ridge", Ridge()), ("ols", LinearRegression())]


def fit(formula="y ~ a + soil", data=DATA, **options):
    return ds.drol(formula, data, "g", folds=2, **options)


def encoder(columns, remainder="passthrough", *others):
    return make_column_transformer(
        (OneHotEncoder(drop="first"), columns), *others, remainder=remainder
    )


@pytest.mark.parametrize(
    ("formula", "step"),
    [
        ("y ~ a + soil", encoder(["soil"])),
        ("y ~ log(a) * soil", encoder(["soil"])),
        ("y ~ a + factor(k) + C(soil, contr.sum)", encoder(["k", "soil"])),
        (
            "y ~ a + soil",
            encoder(
                make_column_selector(dtype_exclude="number"), "drop", (StandardScaler(), ["a"])
            ),
        ),
        (
            "y ~ a + soil",
            FunctionTransformer(lambda d: np.c_[d.a, d.soil == "loam", d.soil == "sand"]),
        ),
    ],
)
def test_a_pipeline_that_codes_the_variables_equals_the_formula(formula, step):
    ours, plain = fit(formula, learner=make_pipeline(step, LinearRegression())), fit(formula)
    assert_allclose(ours.gamma_raw, plain.gamma_raw)
    assert_allclose(ours.predict(DATA[:1]), plain.predict(DATA[:1]))
    assert_allclose(ours.fitted, plain.fitted)


def test_variables_arrive_under_their_own_names_and_types():
    data = DATA.assign(
        wet=DATA["a"] > 2, soil=pd.Categorical(DATA["soil"], ["sand", "loam", "clay"], True)
    )
    seen = []

    def look(rows):
        seen.append(rows[["k", "soil", "wet", "a"]])
        return rows[["a"]]

    learner = make_pipeline(FunctionTransformer(look), Ridge())
    fit("y ~ k + soil + wet + a", data, learner=learner).predict(data)
    pd.testing.assert_frame_equal(seen[-1], data[["k", "soil", "wet", "a"]])


def test_a_ratio_can_name_columns_and_a_wrong_name_is_told_the_right_ones():
    named = make_pipeline(encoder(["soil"]), LogisticRegression(C=1e9, tol=1e-9))
    target = DATA[DATA["a"] > RNG.uniform(0, 3, 240)]
    assert_allclose(
        fit(target=target, ratio=named).gamma_raw,
        fit(target=target, ratio="logistic").gamma_raw,
        atol=1e-4,
    )
    with pytest.raises(ValueError, match="columns 'a', 'soil'"):
        fit(learner=make_pipeline(encoder(["Soil"]), Ridge()))


@pytest.mark.parametrize("wrap", ["search", "pipeline", "stack", "path"])
def test_group_folds_get_the_clusters(wrap):
    seen = []

    class Watching(model_selection.GroupKFold):
        def split(self, X, y=None, groups=None):
            seen.append(np.bincount(groups))
            return super().split(X, y, groups)

    search = model_selection.GridSearchCV(Ridge(), {"alpha": [1, 10]}, cv=Watching(2))
    learner = {
        "search": search,
        "pipeline": make_pipeline(StandardScaler(), search),
        "stack": ensemble.StackingRegressor(LINEAR, cv=Watching(2)),
        "path": linear_model.LassoCV(cv=Watching(2)),
    }[wrap]
    fit(learner=learner, cluster="plot", sample_weight="w")
    assert len(seen) == 6
    assert set(np.hstack(seen)) == {4}
    with pytest.raises(ValueError, match="Pass `cluster`"):
        fit(learner=learner)


@pytest.mark.parametrize(
    "learner",
    [
        ensemble.StackingRegressor(LINEAR, cv=2),
        ensemble.VotingRegressor(LINEAR),
        TransformedTargetRegressor(
            make_pipeline(StandardScaler(), Ridge()), transformer=StandardScaler()
        ),
        ensemble.HistGradientBoostingRegressor(max_iter=10, monotonic_cst={"a": 1}),
        XGBRegressor(n_estimators=10, max_depth=2, monotone_constraints={"a": 1}, n_jobs=1),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_compound_learners_work_with_weights_and_in_the_baselines(learner):
    rows = pd.DataFrame({"a": np.linspace(1, 3, 30), "k": 1})
    for model in (
        fit("y ~ a + k", learner=learner, sample_weight="w"),
        ds.baselines.pooled(XS, YS, learner=learner),
        ds.baselines.importance_weighted(XS, YS, XS[0][:50], learner=learner),
    ):
        steps = np.diff(model.predict(rows))
        assert steps.min() >= -1e-6
        assert steps.sum() > 0.3


@pytest.mark.parametrize(
    "options",
    [
        {"learner": PLSRegression(1)},
        {"learner": GaussianProcessRegressor(alpha=1)},
        {"learner": svm.SVR()},
        {"learner": linear_model.HuberRegressor()},
        {"ratio": GaussianNB()},
        {"ratio": XGBClassifier(n_estimators=5, max_depth=2, n_jobs=1)},
        {"ratio": ensemble.StackingClassifier([("a", GaussianNB())], cv=2)},
        {"ratio": ensemble.VotingClassifier([("a", GaussianNB())], voting="soft")},
    ],
    ids=str,
)
def test_a_sample_of_estimators(options):
    assert np.corrcoef(fit(**options).fitted, fit().fitted)[0, 1] > 0.8


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (
            {"learner": linear_model.RidgeClassifier()},
            "`predict_proba`, which RidgeClassifier lacks",
        ),
        ({"learner": make_pipeline(StandardScaler(), svm.LinearSVC())}, "classifier"),
        ({"learner": XGBClassifier()}, "XGBClassifier"),
        ({"learner": KMeans()}, "clusterer"),
        ({"ratio": ensemble.VotingClassifier([("a", GaussianNB())])}, "predict_proba"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(TypeError, match=cause):
        fit(**options)


def test_a_selector_of_whole_numbers_is_not_left_empty():
    step = encoder(make_column_selector(dtype_include="int64"), "drop", (StandardScaler(), ["a"]))
    ours = fit("y ~ a + k", learner=make_pipeline(step, LinearRegression()))
    assert_allclose(ours.gamma_plugin, fit("y ~ a + factor(k)").gamma_plugin)
