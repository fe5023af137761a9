"""The search in the binomial and Poisson families, its pooled fit, and its choice of models."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import drol_stats as ds
from drol_stats._selection import search as two_steps
from drol_stats._selection.scores import Deviances
from tests.slow_route import FORMULAS, Moved, new_site, sites

pytestmark = [
    pytest.mark.filterwarnings("ignore::drol_stats.DrolWarning"),
    pytest.mark.usefixtures("one_split"),
]

FAMILIES = ["binomial", "poisson"]
GLM = {"learner": "glm", "borrow": False, "cv": 2}
INTERCEPTS, SLOPES = [-1.5, 0, 0.7], [[0.8, 0.1], [0.5, 0.5], [0.2, -0.6]]


def pooled_glm(rows, slow):
    """Common slopes, and an intercept for each source. The model has the first source's."""
    columns = np.column_stack([rows[["x", "z"]], pd.get_dummies(rows.s, dtype=float)])
    found = sm.GLM(rows.y.to_numpy(), columns, slow.family, np.log(rows.e)).fit(tol=1e-12)
    params = np.asarray(found.params)

    def model(new):
        return slow.family.link.inverse(new[["x", "z"]].to_numpy() @ params[:2] + params[2])

    return model, params[:2]


@pytest.mark.parametrize("hold_out", ["rows", "sources"])
@pytest.mark.parametrize("family", FAMILIES)
def test_scores_are_against_the_moved_outcomes_of_separate_fits(family, hold_out):
    rows, target = sites(family, INTERCEPTS, SLOPES, [200, 160, 140]), new_site(family, 200)
    known = ds.known_ratio(lambda new: np.exp(0.2 * new["x"] - 0.02))
    cv = ds.cv_drol(FORMULAS[family], rows, "s", target, hold_out=hold_out, ratio=known, **GLM)
    whole = Moved(rows, target, family)
    rows["fold"] = np.concatenate(list(cv.folds.values()))
    for _, held in rows.groupby("fold"):
        training = rows.drop(held.index)
        slow = Moved(training, target, family, mean=whole.m)
        mixture = slow.shares @ [f(held) for f in slow.final]
        rows.loc[held.index, "radius 0"] = mixture
        rows.loc[held.index, "pooled glm"] = slow.moved(pooled_glm(training, slow)[0])(held)
        for s, own in held.groupby("s"):
            if hold_out == "rows":
                models = slow.fitted[s](own), slow.final[s](own)
            else:
                offset, y = slow.family.link(mixture), own.y / own.e
                refit = sm.GLM(y, np.ones(len(y)), slow.family, offset, var_weights=own.e * own.w)
                models = refit.fit(tol=1e-12).fittedvalues, mixture
            rows.loc[own.index, ["fitted", "moved"]] = np.column_stack(models)
    for s, own in rows.groupby("s"):
        w = own.e * own.w
        y = whole.outcomes(own.y / own.e, own.fitted, own.moved, w)

        def error(values, w=w, fold=own.fold):
            means = (w * values).groupby(fold).transform("sum") / w.groupby(fold).transform("sum")
            return np.average((values - means) ** 2, weights=w)

        for name in ("radius 0", "pooled glm"):
            assert_allclose(cv.by_source.loc[name, s], error(y) - error(y - own[name]), rtol=1e-5)
    assert_allclose(cv.predictions["pooled"], rows.e * rows["pooled glm"], rtol=1e-6)
    assert_allclose(cv.predictions["y"], rows.y)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_users_candidates_are_scored_and_judged_like_ours(family):
    data = FORMULAS[family], sites(family, INTERCEPTS, SLOPES, 300), "s", new_site(family, 300)
    ours = ds.cv_drol(*data, **GLM)
    theirs = ds.cv_drol(*data, candidates=ours.candidates, **GLM)
    # Our radii are centred on the shares of each training set, and theirs on those of all rows.
    names = ["simplex", "pooled glm"]
    assert_allclose(theirs.by_source.loc[names], ours.by_source.loc[names], rtol=1e-6)
    assert_allclose(theirs.table.loc[names, "mean_se"], ours.table.loc[names, "mean_se"], 1e-6)
    assert (theirs.advice, theirs.verdict[:20]) == (ours.advice, ours.verdict[:20])


@pytest.mark.parametrize("family", FAMILIES)
def test_intercepts_alone_are_no_conflict_and_an_opposed_slope_is(family):
    alike = sites(family, [-2.5, 0, 0.5], [0.7, 0.4], 1000)
    assert ds.cv_drol(FORMULAS[family], alike, "s", **GLM).verdict.startswith("Pooling is as good")
    opposed = sites(family, [-1, 0, 0.5], [[0.7, -0.8], [0.7, 0.8], [0.7, 0.8]], 3000)
    assert ds.cv_drol(FORMULAS[family], opposed, "s", **GLM).verdict.startswith("DRoL is better")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_source_without_events_is_not_scored(family):
    rows = sites(family, [-1, 0, 0.5, -30], [0.7, 0.4], [300, 300, 300, 40])
    cv = ds.cv_drol(FORMULAS[family], rows, "s", **GLM)
    assert cv.by_source.isna().all().tolist() == [False] * 3 + [True]
    assert any("the same in source 3, so it is not scored" in note for note in cv.notes)
    assert cv.verdict.startswith("Pooling is as good")
    assert cv.advised.assess().lower > 0


@pytest.mark.parametrize("target_mean", [None, 0.3])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_pooled_fit_is_the_regression_with_an_intercept_for_each_source(family, target_mean):
    rows, target = sites(family, INTERCEPTS, [0.6, 0.3], 200), new_site(family, 200)
    cv = ds.cv_drol(FORMULAS[family], rows, "s", target, target_mean=target_mean, **GLM)
    pooled, slow = pickle.loads(pickle.dumps(cv)).pooled_fit, Moved(rows, target, family)
    assert_allclose(pooled.coef[1:], pooled_glm(rows, slow)[1], rtol=1e-6)
    assert_allclose(pooled.weights, slow.shares, atol=1e-7)
    link = pooled.coef.iloc[0] + target[["x", "z"]] @ pooled.coef[1:]
    assert_allclose(pooled.predict(target), target.e * slow.family.link.inverse(link), rtol=1e-6)
    guess = slow.m * target.e.mean()
    assert_allclose(pooled.predict().mean(), target_mean or guess, 1e-6 if target_mean else 0.05)
    assert (pooled.score(rows)["reward"] > 0).all()
    assert (pooled.effects()["lower"] > 0).all()
    assert np.isfinite(pooled.assess().lower)
    assert np.isfinite(pooled.predict(interval="prediction")).all(axis=None)


def linear(slopes, n):
    rng = np.random.default_rng(0)
    xs = list(rng.normal(size=(len(slopes), n, 2)))
    return xs, [x @ own + rng.normal(size=n) for x, own in zip(xs, slopes, strict=True)]


def test_a_linear_pooled_fit_has_the_intervals_of_least_squares():
    xs, ys = linear([[1, 0.5]] * 3, 400)
    pooled = ds.cv_drol_fit(xs, ys, learner="ols", borrow=False, cv=2).pooled_fit
    columns = np.hstack([np.vstack(xs), np.repeat(np.eye(3), 400, axis=0)])
    expected = sm.OLS(np.concatenate(ys), columns).fit(cov_type="HC3")
    assert_allclose(pooled.coef[1:], expected.params[:2])
    assert_allclose(pooled.tidy()["std_error"][1:], expected.bse[:2], rtol=0.1)


@pytest.mark.parametrize(("slope", "borrow"), [(1, "shared"), (-1, False)])
def test_the_mixture_chooses_the_models_unless_a_radius_is_ahead(slope, borrow, monkeypatch):
    """The separate models are made the best by both deviances, and the second by the mixture's."""
    deviances = (Deviances(*np.outer(pair, np.ones(1200))) for pair in [(1, 3), (4, 2), (5, 5)])
    monkeypatch.setattr(two_steps, "deviances", lambda *_: next(deviances))
    cv = ds.cv_drol_fit(*linear([[1, 1], [1, 1], [1, slope]], 400), learner="ols", cv=2)
    assert cv.table["ahead"].any() == (slope < 0)
    assert cv.candidates[cv.advice]["borrow"] == borrow


@pytest.mark.parametrize(("errors_ahead", "learner"), [(1.9, "ridge"), (2.1, "lasso")])
def test_a_lasso_must_beat_ridge_by_two_standard_errors(errors_ahead, learner, monkeypatch):
    noise = np.resize([-1.0, 1.0], 1200)
    of_lasso = 5 + noise - errors_ahead * stats.sem(noise)
    by_kind = (Deviances(each, each) for each in (np.full(1200, 5.0), np.full(1200, 6.0), of_lasso))
    monkeypatch.setattr(two_steps, "deviances", lambda *_: next(by_kind))
    cv = ds.cv_drol_fit(*linear([[1, 1]] * 3, 400), cv=2)
    assert cv.candidates[cv.advice]["learner"] == learner


@pytest.mark.parametrize(("slope", "cannot_tell"), [(2, False), (0, True)])
def test_the_verdict_says_when_the_data_cannot_tell(slope, cannot_tell):
    xs, ys = linear([[slope, 0]] * 3, 60)
    options = {"learner": "ols", "borrow": False, "prior": ds.Ball([0, 0, 1], 0)}
    cv = ds.cv_drol_fit(xs, ys, **options)
    error, score = cv.table.loc[cv.advice, "worst_se"], cv.table.loc[cv.pooling, "mean"]
    assert (error > score) == cannot_tell
    assert cv.verdict.split(". ")[1].startswith("The data cannot tell") == cannot_tell
