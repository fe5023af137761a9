import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from sklearn.linear_model import Ridge

import drol_stats as ds
from drol_stats._estimator import ratios
from drol_stats._models.learners import OutcomeLearner
from tests.weight_problems import solve


@pytest.mark.parametrize("loss", ["reward", "squared_error", "regret"])
@pytest.mark.parametrize("prior", [None, ds.Box(0.1, {"s1": 0.2})])
def test_update_gives_the_direct_fit_without_refitting(arrays, loss, prior):
    calls = []

    def learner(x, y):
        calls.append(1)
        return ds.fit_ols(x, y)

    first = ds.drol_fit(*arrays, learner=learner, prior=ds.Box(0.3))
    updated = first.update(loss=loss, prior=prior)
    assert len(calls) == 18
    direct = ds.drol_fit(*arrays, learner=learner, loss=loss, prior=prior)
    assert_allclose(updated.weights, direct.weights)
    assert_allclose(direct.weights, solve(loss, direct.gamma, direct.noise_variance, prior).weights)
    assert updated.worst_case().value == pytest.approx(updated.value)
    assert (first.loss, first.weights.min() >= 0.3 - 1e-12) == ("reward", True)
    assert ("Box" in updated.call) == (prior is not None)


def test_update_to_the_plugin(arrays):
    direct = ds.drol_fit(*arrays, loss="squared_error", correction="none")
    updated = ds.drol_fit(*arrays).update(loss="squared_error", correction="none")
    assert_allclose(updated.weights, direct.weights)
    assert_allclose(updated.noise_variance, direct.noise_variance)


@pytest.fixture
def calls(monkeypatch):
    """A word for each outcome model and each ratio that is fitted, of whatever kind."""
    made = []

    def counting(owner, name, word):
        fit = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda spec, tasks: made.extend([word] * len(tasks)) or fit(spec, tasks)
        )

    counting(OutcomeLearner, "fit", "model")
    counting(ratios, "fit_ratios", "ratio")
    return made


@pytest.mark.parametrize(
    ("first", "change", "models", "ratios"),
    [
        ({"correction": "none"}, {"correction": "onestep"}, 18, 15),
        ({"correction": "none"}, {"loss": "squared_error"}, 18, 0),
        ({}, {"benchmark": "mean"}, 0, 0),
        ({}, {"refit": False}, 15, 0),
        ({"refit": False}, {"refit": True}, 18, 0),
        ({}, {"n_jobs": 1, "seed": 0, "folds": 5}, 0, 0),
        ({}, {"folds": 2}, 9, 6),
        ({}, {"repeats": 2}, 33, 30),
        ({}, {"seed": 1}, 18, 15),
        ({}, {"demean": True}, 18, 0),
        ({}, {"learner": "ridge", "borrow": True, "unpenalized": [0]}, 24, 0),
        ({}, {"ratio": "logistic_l1", "normalize_ratio": False}, 0, 15),
        ({}, {"x_target": np.random.default_rng(0).normal(size=(300, 5))}, 0, 15),
        ({}, {"target_weight": 1 + np.arange(400) % 2}, 0, 15),
        ({}, {"sample_weight": [np.arange(200) % 3] * 3}, 18, 15),
        ({}, {"cluster": [np.arange(200) // 2] * 3}, 18, 15),
    ],
    ids=lambda value: ",".join(value) if isinstance(value, dict) else None,
)
def test_update_equals_a_new_fit_and_keeps_the_models_or_ratios_if_it_can(
    first, change, models, ratios, calls
):
    data = ds.datasets.dense_linear(shift=0.2).sample(200, 400)
    options = {"x_target": data.x_target, "learner": ds.fit_ols, "ratio": ds.fit_logistic_ratio}
    options |= first
    fit = ds.drol_fit(data.xs, data.ys, **options)
    calls.clear()
    updated = fit.update(**change)
    assert (calls.count("model"), calls.count("ratio")) == (models, ratios)
    direct = ds.drol_fit(data.xs, data.ys, **options | change)
    assert_allclose(updated.gamma_raw, direct.gamma_raw)
    assert_allclose(updated.predict(), direct.predict())
    assert updated.call == direct.call


def test_update_reads_frames_again_as_they_were(data):
    labelled, target = data.frames()
    labelled["w"], power = 1.0 + np.arange(len(labelled)) % 3, 2
    formula = f"y ~ . - w + I(x0^power) + I(x1^{power})"
    fit = ds.drol(formula, labelled, "source", target)
    direct = ds.drol(formula, labelled, "source", target, sample_weight="w", demean=True)
    labelled["fitted"], power = fit.fitted, 3
    assert_allclose(fit.update(sample_weight="w").update(demean=True).coef, direct.coef)


def test_update_says_why_it_lacks_the_rows(data):
    xs = {name: x.copy() for name, x in data.xs.items()}
    target = data.x_target.copy()
    fit = ds.drol_fit(xs, data.ys, target)
    with pytest.raises(TypeError, match="Did you mean 'learner'"):
        fit.update(lerner="lasso")
    with pytest.raises(ValueError, match="'x_target' needs the data .* a pickle leaves out"):
        pickle.loads(pickle.dumps(fit)).update(x_target=target + 1)
    reopened = pickle.loads(pickle.dumps(fit)).update(learner="lasso")
    assert_allclose(reopened.coef, fit.update(learner="lasso").coef)
    with pytest.raises(ValueError, match="`aggregate` never sees"):
        ds.aggregate(fit.source_fits, None, target).update(correction="onestep")
    target += 1
    with pytest.raises(ValueError, match="target's covariates have changed"):
        fit.update(ratio="none")
    assert fit.update(x_target=target).predict().shape == (len(target),)
    xs["s2"][0] += 1
    with pytest.raises(ValueError, match="'s2' have changed"):
        fit.update(x_target=target)


def test_fitted_values_and_residuals_keep_the_index(data):
    labelled = data.frames()[0].sample(frac=1, random_state=0).rename(index=lambda i: f"r{i // 2}")
    labelled.iloc[3, labelled.columns.get_loc("x0")] = np.nan
    fit = ds.drol("y ~ .", labelled, "source", data.frames()[1])
    assert fit.fitted.index.equals(labelled.index)
    assert_allclose(fit.fitted, fit.predict(labelled))
    assert_allclose(fit.residuals, labelled["y"].to_numpy() - fit.fitted)
    assert [text.get_text() for text in fit.plot("residuals").get_yticklabels()] == list(
        fit.sources
    )
    arrays = ds.drol_fit(data.xs, data.ys, data.x_target)
    assert_allclose(arrays.residuals["s2"], data.ys["s2"] - arrays.predict(data.xs["s2"]))


def test_a_bad_prior_is_refused_before_any_fit(arrays):
    with pytest.raises(ValueError, match="NP-hard"):
        ds.drol_fit(
            *arrays,
            learner=lambda x, y: 1 / 0,
            loss="regret",
            prior=ds.Ball([1, 0, 0], 0.2) & ds.Box(0.02),
        )


def test_label_weights(data, arrays):
    fit = ds.drol_fit(*arrays)
    x = data.x_target[:20]
    y = data.design.f(x) @ [0.6, 0.4, 0] + np.random.default_rng(0).normal(size=20)
    # The minimiser of ‖Rq‖² + (Σq − 1)² over q ≥ 0 is a multiple of that of ‖Rq‖² on the simplex.
    residuals = fit.predict_sources(x).to_numpy() - y[:, None]
    ray = nnls(np.vstack([residuals, np.ones(3)]), np.append(np.zeros(20), 1))[0]
    assert_allclose(ds.label_weights(fit, x, y), ray / ray.sum(), atol=1e-7)
    with pytest.warns(ds.DrolWarning, match="left out 1 of 21 rows"):
        padded = ds.label_weights(fit, data.x_target[:21], np.append(y, np.nan))
    assert_allclose(padded, ds.label_weights(fit, x, y))


def test_the_path_of_a_fit(arrays):
    fit = ds.drol_fit(*arrays, loss="squared_error")
    path = fit.radius_path([0.05, 2])
    assert_allclose(path.weights.loc[0.05], fit.update(prior=ds.Ball([1 / 3] * 3, 0.05)).weights)
    assert path.value.loc[2] == pytest.approx(fit.value)


def test_update_is_not_misled_by_options_that_were_changed_in_place(arrays):
    learner = Ridge(1)
    fit = ds.drol_fit(*arrays, learner=learner)
    learner.set_params(alpha=500)
    assert_allclose(fit.update(learner=learner).coef, ds.drol_fit(*arrays, learner=learner).coef)
    assert_allclose(fit.update(folds=3).coef, ds.drol_fit(*arrays, learner=Ridge(1), folds=3).coef)


@pytest.mark.parametrize("option", ["sample_weight", "cluster", "folds", "target_weight"])
@pytest.mark.parametrize("there_at_first", [False, True])
def test_update_reads_a_named_column_as_it_is_now(data, option, there_at_first):
    frames = labelled, target = data.frames()
    for frame in frames if there_at_first else ():
        frame["k"] = np.sin(frame.index)
    fit = ds.drol("y ~ .", labelled, "source", target).update(seed=1)
    for frame in frames:
        frame["k"] = np.where(frame.index == 7, np.nan, 1 + frame.index % 6)
    direct = ds.drol("y ~ .", labelled, "source", target, seed=1, **{option: "k"})
    assert_allclose(fit.update(**{option: "k"}).coef, direct.coef)


def test_a_new_target_needs_weights_of_its_own(arrays):
    target = arrays[2]
    fit = ds.drol_fit(*arrays, target_weight=np.arange(len(target)) % 3)
    with pytest.raises(ValueError, match="`target_weight` is for the old target"):
        fit.update(x_target=target + 1)
    assert np.isfinite(fit.update(x_target=target + 1, target_weight=None).predict()).all()


def test_sources_may_have_any_indexes(data):
    xs = dict(data.xs)
    xs["s1"] = pd.DataFrame(xs["s1"], pd.date_range("2020", periods=len(xs["s1"])))
    assert ds.drol_fit(xs, data.ys).fitted["s1"].index[0] == pd.Timestamp("2020")
