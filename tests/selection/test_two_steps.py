"""The default search: its source models, its path, its cautions, and tiny sources."""

import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.special import expit

import drol_stats as ds
from drol_stats._selection import search as two_steps
from drol_stats._selection.search import _best_mixture

OLS = {"learner": "ols", "borrow": False}


def frame(slopes, sizes, seed=0, binary=False, intercepts=0):
    rng, slopes = np.random.default_rng(seed), np.array(slopes, dtype=float)
    g = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=(len(g), slopes.shape[1]))
    link = np.sum(x * slopes[g], axis=1) + np.broadcast_to(intercepts, len(sizes))[g]
    y = 1.0 * (rng.random(len(g)) < expit(link)) if binary else link + rng.normal(size=len(g))
    return pd.DataFrame(x).add_prefix("x").assign(g=g, y=y).sample(frac=1, random_state=0)


CONFLICT = frame([[1, 1], [1, 1], [1, -1]], [600, 250, 250])


@pytest.fixture(scope="module")
def cv():
    return ds.cv_drol("y ~ .", CONFLICT, "g", demean=True)


def baselines(cv):
    return {name.removeprefix("pooled ") for name in cv.table.index[cv.table["pooled"]]}


def test_the_path_has_the_scores_of_the_same_candidates_given_by_hand(cv):
    options = cv.candidates[cv.advice]
    again = ds.cv_drol(
        "y ~ .", CONFLICT, "g", demean=True, candidates={"mine": options | {"prior": None}}
    )
    assert_allclose(again.by_source.loc["mine"], cv.by_source.loc["simplex"], atol=5e-3)
    assert again.path is None
    assert list(cv.path.index) == [0, 0.1, 0.2, 0.4, np.inf]
    assert cv.path["worst"].iloc[:4].is_monotonic_increasing
    assert (cv.path["worst_source"].iloc[:3] == 2).all()
    assert cv.verdict.startswith("DRoL is better")
    assert cv.advised.correction == "none"


def test_another_radius_needs_no_search(cv):
    other = cv.advised.update(prior=cv.path.loc[0.2, "prior"])
    direct = ds.drol("y ~ .", CONFLICT, "g", demean=True, **cv.candidates["radius 0.2"])
    assert_allclose(other.coef, direct.coef)


def test_the_printout_and_the_plot(cv):
    text = " ".join(repr(cv).split())
    assert "Source models: " in text
    assert f"{cv.advice} (advised)" in text
    assert f"worst source is {cv.by_source.loc[cv.advice].idxmin()}, which has" in text
    worst = cv.by_source.loc[[cv.advice, cv.pooling]].idxmin(axis=1)
    assert (f"The pooled model's is {worst.iloc[1]}," in text) == (worst.nunique() == 2)
    suggested = eval(text.partition("For another, call ")[2].partition(". ")[0])
    assert suggested.prior is cv.path.loc[0.2, "prior"]
    assert "hold_out" not in text
    ax = cv.plot()
    assert_allclose(ax.containers[0].lines[0].get_ydata().astype(float), cv.path["worst_gain"])
    pyplot.close(ax.figure)
    assert repr(pickle.loads(pickle.dumps(cv))) == repr(cv)
    with pytest.raises(FrozenInstanceError):
        cv.best = None


def test_the_pooled_fit_and_the_held_out_predictions():
    data = CONFLICT.copy()
    data.loc[5, "x0"] = np.nan
    cv = ds.cv_drol("y ~ .", data, "g", demean=False, **OLS)
    pooled = ds.fit_ols(*xy(data.dropna()))
    assert_allclose(cv.pooled_fit.coef, [pooled.intercept, *pooled.coef])
    assert cv.pooled_fit.predict(data).index.equals(data.index)
    held = cv.predictions
    assert held.index.equals(data.index)
    assert held.loc[5].isna().all()
    assert held["source"].dropna().astype(int).equals(data["g"].drop(5))
    for column, name in (("advised", cv.advice), ("pooled", cv.pooling)):
        gains = held["y"] ** 2 - (held["y"] - held[column]) ** 2
        assert_allclose(gains.groupby(held["source"], observed=True).mean(), cv.by_source.loc[name])


def xy(data):
    return data[["x0", "x1"]].to_numpy(), data["y"].to_numpy()


@pytest.mark.parametrize(("used", "size", "expected"), [(2, 1.0, "lasso"), (60, 0.15, "ridge")])
def test_the_source_models_suit_the_signal(used, size, expected):
    data = frame([size * (np.arange(60) < used)] * 3, [60] * 3)
    cv = ds.cv_drol("y ~ .", data, "g", demean=True)
    assert cv.candidates[cv.advice]["learner"].startswith(expected)
    assert cv.candidates[cv.advice]["borrow"]
    assert baselines(cv) == {"lasso", "lasso_cv", "lasso_post", "ridge"}


@pytest.mark.usefixtures("one_split")
def test_an_outcome_of_zeros_and_ones_gets_logistic_models():
    data = frame([[2, 1, 0]] * 3, [120] * 3, binary=True)
    cv = ds.cv_drol("y ~ .", data, "g", cv=2)
    assert baselines(cv) == {"lasso", "lasso_cv", "lasso_post", "ridge"}
    assert cv.source_models.startswith("logistic models")
    assert cv.pooled_fit.source_fits[0].family == "binomial"
    within = ds.cv_drol("y ~ .", data, "g", cv=2, learner="glm", borrow=False, correction="onestep")
    assert within.advised.correction == "onestep"
    assert ds.cv_drol("y ~ .", data, "g", family="gaussian", **OLS).pooled_fit.predict().min() < 0


def test_leaning_on_a_source_with_few_events_warns():
    data = frame([[1.5, 1], [1.5, 1], [0, 0]], [400, 400, 150], binary=True, intercepts=[0, 0, 2.5])
    with pytest.warns(
        ds.DrolWarning, match=r"on source 2, which has only 150 rows, \d+ of them without"
    ):
        cv = ds.cv_drol("y ~ .", data, "g", data, prior=None, learner="glm", borrow=False, cv=2)
    assert "Warning: The fit puts" in repr(cv)
    assert 'hold_out="sources"' in repr(cv)


def test_giving_up_much_for_little_warns():
    data = frame([[0.5, 0.3]] * 30, [30] * 30)
    with pytest.warns(ds.DrolWarning, match="gives up .* in the mean source"):
        ds.cv_drol("y ~ .", data, "g", prior=None, **OLS)


def test_a_close_call_on_small_data_repeats_the_folds_for_any_candidates():
    data = frame([[1, 0.6], [1, 0.6], [1, -0.1]], [150] * 3, seed=1)
    cv = ds.cv_drol("y ~ .", data, "g", **OLS)
    given = ds.cv_drol("y ~ .", data, "g", candidates=cv.candidates, **OLS)
    assert "repeated 4 times" in cv.method
    assert (given.method, given.verdict, given.advice) == (cv.method, cv.verdict, cv.advice)
    np.testing.assert_equal(cv.folds, given.folds)
    assert_allclose(given.by_source.loc[cv.by_source.index], cv.by_source, atol=1e-6)


TINY = frame([[1, 1], [1, 0], [1, -1], [9, 9], [9, 9]], [80, 80, 80, 3, 1])


@pytest.mark.parametrize("hold_out", ["rows", "sources"])
def test_tiny_sources_are_not_scored(hold_out):
    cv = ds.cv_drol("y ~ .", TINY, "g", TINY, demean=True, hold_out=hold_out)
    assert cv.by_source.isna().all().tolist() == [False] * 3 + [True] * 2
    assert cv.predictions["advised"].isna().equals(TINY["g"] > 2)
    assert any("not scored: 2 of the 5 sources (3, 4)" in note for note in cv.notes)
    assert cv.advised.sources == (0, 1, 2, 3, 4)


@pytest.mark.parametrize("borrow", [True, "shared"])
@pytest.mark.parametrize("correction", ["onestep", "calibrated", "none"])
def test_a_tiny_source_takes_the_pooled_model(borrow, correction):
    fit = ds.drol("y ~ .", TINY, "g", learner="ols", borrow=borrow, correction=correction)
    within = TINY.groupby("g").transform(lambda column: column - column.mean())
    assert_allclose(fit.source_fits[3].model.coef, np.linalg.lstsq(*xy(within))[0])
    assert any("2 of the 5 sources (3, 4)" in note for note in fit.notes)
    lasso = {"learner": "lasso", "loss": "squared_error"}
    for changes in (lasso, {"folds": 3, "learner": "lasso"}, {"folds": 10}, {"refit": False}):
        options = {"learner": "ols", "borrow": borrow, "correction": correction} | changes
        assert_allclose(fit.update(**changes).coef, ds.drol("y ~ .", TINY, "g", **options).coef)
    with pytest.raises(ds.DrolError, match="source 3, 4 is too small"):
        fit.assess()
    with pytest.raises(ds.DrolError, match="has only 3 rows"):
        fit.update(borrow=False)


@pytest.mark.parametrize("slopes", [[[1, 0], [-1, 0]], np.zeros((2, 50))], ids=["opposed", "none"])
def test_a_plain_fit_that_explains_nothing_points_to_the_search(slopes):
    fit = ds.drol("y ~ .", frame(slopes, [100, 100]), "g")
    assert any("cv_drol chooses" in text for text in fit.warnings)


def test_moving_a_sources_columns_does_not_change_the_choice_of_models(monkeypatch):
    """Under `demean` it moves only that source's intercept, as a batch effect does."""
    seen, choose = [], _best_mixture

    def recording(tried, deviances, sampling):
        seen.append(np.mean(deviances, axis=1))
        return choose(tried, deviances, sampling)

    monkeypatch.setattr(two_steps, "_best_mixture", recording)
    data = frame([[1, 0.5, 0]] * 3, [60] * 3)
    for shift in (0, 30):
        ds.cv_drol("y ~ .", data.assign(x0=data.x0 + shift * data.g), "g", learner="ols")
    assert_allclose(*seen, rtol=1e-6)
