"""The advised fit and the verdict, on data whose truth is known."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.special import expit

import drol_stats as ds

SLOPES = np.array([0.4, 0.3, 0])
RIDGE = {"demean": True, "learner": "ridge", "correction": "none"}


def sources(slopes, n, seed):
    rng = np.random.default_rng(seed)
    xs = [rng.standard_normal((n, len(own))) for own in slopes]
    return xs, [x @ own + rng.standard_normal(n) for x, own in zip(xs, slopes, strict=True)]


def true_reward(fit, slopes):
    coef = fit.coef.to_numpy()[1:]
    return 2 * coef @ slopes - coef @ coef


@pytest.fixture(scope="module")
def many_small():
    xs, ys = sources([SLOPES] * 50, 20, 0)
    tried = {"alone": {}, "mixed": {"borrow": "shared", "prior": ds.Box(upper=0.02)}}
    return xs, ys, ds.cv_drol_fit(xs, ys, candidates=tried, **RIDGE)


def test_many_small_identical_sources_are_advised_to_pool(many_small):
    *_, cv = many_small
    assert cv.verdict.startswith("Pooling is as good")
    assert not cv.table["ahead"].any()
    assert true_reward(cv.advised, SLOPES) > 0.23  # of 0.25
    assert true_reward(cv.best, SLOPES) < 0.15
    assert cv.winner == cv.table.loc[~cv.table["pooled"], "worst"].idxmax()


def test_both_fits_are_those_of_their_candidates(many_small):
    xs, ys, cv = many_small
    for fit, name in ((cv.advised, cv.advice), (cv.best, cv.winner)):
        again = ds.drol_fit(xs, ys, **RIDGE, **cv.candidates[name])
        pd.testing.assert_series_equal(fit.coef, again.coef)
        assert (fit.call, fit.warnings) == (again.call, again.warnings)


def test_the_display_leads_with_the_advice_and_says_why_best_differs(many_small):
    *_, cv = many_small
    text = " ".join(repr(cv).split())
    assert text.startswith(f"Advised: {cv.advice!r}")
    assert f"`best` is {cv.winner!r}" in text
    assert "may be noise" in text
    ax = cv.plot()
    assert [label.get_text() for label in ax.get_xticklabels()] == ["alone", "mixed"]
    gains = cv.table.loc[["alone", "mixed"], "worst_gain"]
    np.testing.assert_allclose(ax.containers[0].lines[0].get_ydata().astype(float), gains)
    pyplot.close(ax.figure)


def test_the_pooled_fit_is_not_a_timid_model_that_has_the_best_of_many_noisy_minima():
    rng = np.random.default_rng(0)
    slopes = np.array([0.3, 0.2, 0.2, 0.2])
    xs = [rng.standard_normal((30, 4)) for _ in range(60)]
    ys = [rng.random(30) < expit(x @ slopes) for x in xs]
    cv = ds.cv_drol_fit(xs, ys)
    assert cv.table.loc[cv.table["pooled"], "worst"].idxmax() == "pooled lasso"
    assert cv.pooling == "pooled glm"
    assert cv.pooled_fit.coef.iloc[1:].sum() == pytest.approx(slopes.sum(), abs=0.2)
    assert "also asks for a gain over pooled lasso" in " ".join(repr(cv).split())


def test_a_source_in_conflict_is_protected():
    slopes = [np.array([1, 1.0])] * 2 + [np.array([1, -1.0])]
    cv = ds.cv_drol_fit(*sources(slopes, 600, 0), learner="ols", correction="none")
    assert cv.verdict.startswith("DRoL is better")
    assert min(true_reward(cv.advised, own) for own in slopes) > 0.7  # pooling has 0.2, of 1
    assert cv.advised is cv.best
    assert "`best` is" not in repr(cv)


def test_undoing_the_lassos_shrinkage_is_not_taken_for_robustness():
    slopes = np.r_[[0.5] * 8, [0] * 92]
    tried = {"calibrated": {"learner": "lasso", "correction": "calibrated", "borrow": True}}
    cv = ds.cv_drol_fit(*sources([slopes] * 3, 150, 0), candidates=tried, cv=3, demean=False)
    assert cv.table.loc["calibrated", "worst"] > cv.table.loc["pooled lasso", "worst"] + 0.05
    assert cv.verdict.startswith("Pooling")


@pytest.mark.parametrize("sizes", [[50] * 12, [3000, 3000, 30]], ids=["small", "uneven"])
@pytest.mark.filterwarnings("ignore::drol_stats.DrolWarning")
def test_a_source_without_events_proves_nothing(sizes):
    rng = np.random.default_rng(0)
    xs = [rng.standard_normal((n, 2)) for n in sizes]
    ys = [rng.binomial(1, expit(x @ [1, -0.6] - 3)) for x in xs]
    ys[-1][:] = 0  # as in one source of 70, or of 12, at these sizes
    cv = ds.cv_drol_fit(xs, ys, family="gaussian", learner="ridge", borrow=False)
    assert cv.table["worst_gain"].max() > 0
    assert cv.verdict.startswith("Pooling is as good")


def test_a_gain_over_a_timid_rival_is_set_beside_a_better_rivals():
    slopes = [[0.12] * 40, [0.12] * 40, [0.12] * 40, [-0.12] * 40]
    cv = ds.cv_drol_fit(*sources(slopes, 400, 0))
    gains = cv.table.loc[cv.table["pooled"], "mean_gain"]
    assert cv.pooling == "pooled lasso"
    assert f"{gains.idxmax()} gains {gains.max():.3f}" in cv.verdict


def test_folds_of_one_cluster_warn_and_the_remedy_finds_the_conflict():
    rng = np.random.default_rng(0)
    cluster = [np.repeat(100 * s + np.arange(count), 10) for s, count in enumerate([60, 60, 8])]
    xs = [np.repeat(rng.standard_normal((len(own) // 10, 1)), 10, axis=0) for own in cluster]
    ys = [
        sign * x[:, 0] + rng.normal(0, 0.3, len(x)) for sign, x in zip([1, 1, -1], xs, strict=True)
    ]
    options = {"cluster": cluster, "demean": True, "learner": "ols", "folds": 3}
    options["candidates"] = {"a": {"correction": "none", "prior": ds.Box(upper=0.4)}}
    with pytest.warns(ds.DrolWarning, match="only one cluster of source 2.*Set `cv` to 4"):
        ds.cv_drol_fit(xs, ys, **options)
    assert ds.cv_drol_fit(xs, ys, cv=4, **options).by_source.loc["pooled ols", 2] < -0.1


def test_the_display_counts_dropped_rows():
    frame, _ = ds.datasets.dense_linear(p=2).sample(60, 1).frames()
    frame.loc[frame.index[:7], "x0"] = np.nan
    cv = ds.cv_drol("y ~ .", frame, "source", candidates={"a": {"correction": "none"}})
    assert "Dropped for missing values: 7 source rows." in " ".join(repr(cv).split())


def test_one_wild_candidate_does_not_round_the_figures_away():
    tried = {"a": {}, "wild": {"learner": lambda x, y: ds.fit_ols(x, 100 * y)}}
    cv = ds.cv_drol_fit(*sources([SLOPES] * 3, 60, 0), candidates=tried, correction="none")
    assert cv.table.loc["wild", "worst"] < -100
    assert f"(standard error {cv.table.loc['a', 'mean_se']:.2f}" in cv.verdict


def test_glmnets_nfolds_points_to_cv():
    with pytest.raises(ds.DrolError, match="Use `cv`"):
        ds.cv_drol_fit(*sources([SLOPES] * 3, 60, 0), nfolds=3)


@pytest.mark.filterwarnings("ignore::drol_stats.DrolWarning")
def test_a_constant_that_wins_does_not_set_the_decimals():
    xs, ys = sources([np.zeros(4)] * 3, 60, 1)
    cv = ds.cv_drol_fit(xs, ys, demean=True, learner="lasso", correction="none")
    assert abs(cv.table["mean"].max()) < 1e-12
    assert not re.search(r"\.\d{8}", repr(cv))


def curved(x):
    return 1.5 * np.sin(1.5 * x[:, 0]) + 0.3 * x[:, 1]


def test_the_default_search_scores_each_source_at_the_targets_spread():
    rng = np.random.default_rng(0)
    xs = [rng.standard_normal((1000, 2)) * [spread, 1] for spread in (0.8, 1, 2)]
    ys = [curved(x) + 0.3 * rng.standard_normal(1000) for x in xs]
    target, options = rng.standard_normal((1000, 2)), {"demean": True, "learner": "ols"}
    cv = ds.cv_drol_fit(xs, ys, target, **options)
    on_target = ds.reward(curved(target), cv.pooled_fit.predict(target), demean=True)
    np.testing.assert_allclose(cv.by_source.loc[cv.pooling], on_target, atol=0.08)
    # A linear ratio leaves the widest source on its own covariates.
    own = ds.cv_drol_fit(xs, ys, target, candidates={"a": {"correction": "none"}}, **options)
    linear = ds.cv_drol_fit(xs, ys, target, ratio="logistic", **options)
    assert linear.by_source.loc["pooled ols", 2] < on_target - 0.2
    np.testing.assert_allclose(own.by_source.loc["pooled ols"], cv.by_source.loc["pooled ols"])


def test_the_weights_towards_the_target_do_not_depend_on_the_seed():
    xs, ys = sources([SLOPES] * 3, 250, 0)
    target = np.random.default_rng(1).normal(0.5, 0.7, (300, 3))
    known = SimpleNamespace(predict=lambda rows: rows @ SLOPES)
    options = {"learner": lambda x, y: known, "borrow": False, "demean": False}
    one, other = (ds.cv_drol_fit(xs, ys, target, seed=seed, **options) for seed in (0, 1))
    np.testing.assert_allclose(one.by_source, other.by_source)


def test_advice_that_clearly_loses_in_the_worst_source_warns():
    xs, ys = sources([[1, 1.0], [1, 1.0], [1, -1.0]], 300, 0)
    options = {"learner": "ols", "correction": "none"}
    with pytest.warns(
        ds.DrolWarning, match=r"clearly worse than pooling.*consider `pooled_fit`\.$"
    ):
        ds.cv_drol_fit(xs, ys, prior=ds.Ball([0.45, 0.45, 0.1], 0), **options)
    assert not ds.cv_drol_fit(xs, ys, **options).warnings
