"""The advised fit and the verdict, on data whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import drol_stats as ds

SLOPES = np.array([0.4, 0.3, 0])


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
    return xs, ys, ds.cv_drol_fit(xs, ys, demean=True, learner="ridge")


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
        again = ds.drol_fit(xs, ys, demean=True, learner="ridge", **cv.candidates[name])
        pd.testing.assert_series_equal(fit.coef, again.coef)
        assert (fit.call, fit.warnings) == (again.call, again.warnings)


def test_the_display_leads_with_the_advice_and_says_why_best_differs(many_small):
    *_, cv = many_small
    text = " ".join(repr(cv).split())
    assert text.startswith(f"Advised: {cv.advice!r}")
    assert f"`best` is {cv.winner!r}" in text
    assert "may be noise" in text
    ax = cv.plot()
    assert {"best", "advised ± s.e. of its gain"} <= set(ax.get_legend_handles_labels()[1])
    pyplot.close(ax.figure)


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
    cv = ds.cv_drol_fit(*sources([slopes] * 3, 150, 0), candidates=tried, cv=3)
    assert cv.table.loc["calibrated", "worst"] > cv.table.loc["pooled lasso", "worst"] + 0.05
    assert cv.verdict.startswith("Pooling")
