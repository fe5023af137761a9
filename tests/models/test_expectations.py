"""Users' estimators get what scikit-learn's documentation says that they may expect."""

from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, TweedieRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer
from sklearn.tree import DecisionTreeRegressor

import drol_stats as ds

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"site": np.repeat(["a", "b"], 100), "x": RNG.normal(size=200)})
DATA["y"] = np.exp(DATA.x + 2 * (DATA.site == "a") + RNG.normal(size=200) / 3)
X = DATA[["x"]].to_numpy()
ON_LOGS = TransformedTargetRegressor(LinearRegression(), func=np.log, inverse_func=np.exp)


@pytest.mark.parametrize(
    "learner",
    [
        ON_LOGS,
        TransformedTargetRegressor(LinearRegression(), transformer=PowerTransformer("box-cox")),
        TweedieRegressor(power=0, link="log"),
        GridSearchCV(DecisionTreeRegressor(max_depth=2), {"criterion": ["poisson"]}, cv=2),
        lambda x, y: TransformedTargetRegressor(func=np.log, inverse_func=np.exp).fit(x, y),
    ],
    ids=["log", "Box-Cox", "log link", "loss in a grid", "function"],
)
def test_the_outcome_stays_in_its_own_range(learner):
    plain = ds.drol("y ~ x", DATA, "site", learner=learner, correction="none")
    moved = plain.update(demean=True)
    assert_allclose(moved.source_fits["a"].predict(X), plain.source_fits["a"].predict(X))
    assert np.corrcoef(moved.update(borrow="complete").predict(), np.exp(DATA.x))[0, 1] > 0.7


def test_a_search_takes_a_learner_of_positive_outcomes():
    assert ds.cv_drol("y ~ x", DATA, "site", learner=ON_LOGS).advised.value > 0


def test_a_frozen_transformer_is_not_the_classifier():
    features = FrozenEstimator(LinearDiscriminantAnalysis().fit(X, RNG.choice(list("uvw"), 200)))
    learner, events = make_pipeline(features, LogisticRegression()), DATA.y > DATA.y.median()
    fit = ds.drol_fit([X], [events], learner=learner)
    assert_allclose(fit.predict(X), learner.fit(X, events).predict_proba(X)[:, 1])


def test_a_frozen_regressor_takes_weights_and_stays_as_it_is():
    frozen = FrozenEstimator(DecisionTreeRegressor(max_depth=2).fit(X, DATA.y))
    fit = ds.drol_fit([X], [DATA.y], learner=frozen, sample_weight=[1 + X[:, 0] ** 2], demean=True)
    assert_allclose(fit.source_fits[0].predict(X), frozen.predict(X))


def test_a_parallel_fit_leaves_other_threads_able_to_limit_blas(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    release = getattr(threadpoolctl.OpenBLASController, "clear_controlling_thread", lambda _: None)

    def threads_under_a_limit():
        with blas.limit(limits=1):
            return {pool["num_threads"] for pool in blas.info()}

    original = blas.limit(limits=2)
    try:
        release(True)
        with joblib.parallel_config(backend="threading"):
            ds.drol("y ~ x", DATA, "site", n_jobs=2)
        with ThreadPoolExecutor(1) as other:
            assert other.submit(threads_under_a_limit).result() == {1}
    finally:
        original.restore_original_limits()


def frame_of(seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(200, 2)), columns=["x", "z"]).assign(g=[0, 1] * 100)
    return frame.assign(y=np.exp(frame.x / 3 + rng.normal(size=200) / 5))


def test_a_frozen_estimator_gets_its_own_columns_by_name():
    frame = frame_of()
    model = LinearRegression().fit(frame[["z", "x"]], frame.y)
    fit = ds.drol("y ~ x + z", frame, "g", learner=FrozenEstimator(model))
    assert_allclose(fit.predict(frame), model.predict(frame[["z", "x"]]))
    with pytest.raises(ds.DrolError, match="frozen estimator.* no column 'z'"):
        ds.drol("y ~ x", frame, "g", learner=FrozenEstimator(model))
    with pytest.raises(ds.DrolError, match="`borrow`"):
        ds.drol("y ~ x + z", frame, "g", learner=FrozenEstimator(model), borrow=True)


@pytest.mark.parametrize(
    "search",
    [
        GridSearchCV(TweedieRegressor(), {"power": [1.5, 2]}, cv=2),
        GridSearchCV(
            DecisionTreeRegressor(), {"max_depth": [1]}, scoring="neg_mean_gamma_deviance"
        ),
    ],
)
def test_a_search_that_needs_positive_outcomes_gets_them(search):
    fit = ds.drol("y ~ x", frame_of(), "g", learner=search, demean=True, correction="none")
    assert np.isfinite(fit.source_fits[0].predict(frame_of()[["x"]])).all()
    assert np.corrcoef(fit.predict(frame_of()), frame_of().y)[0, 1] > 0.5
