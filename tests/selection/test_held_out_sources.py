"""Holding out whole sources."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds
from drol_stats._weights.losses import WeightProblem

DATA = ds.datasets.dense_linear(p=3).sample([60, 90, 150], 200)
QUICK = {"hold_out": "sources", "learner": "ols", "correction": "none", "borrow": False}


@pytest.mark.parametrize("loss", ["reward", "squared_error", "regret"])
def test_the_others_stand_in_for_a_held_out_source_that_the_prior_names(loss):
    point = {"s1": 0.5, "s2": 0.2, "s3": 0.3}
    cv = ds.cv_drol_fit(DATA.xs, DATA.ys, prior=ds.Hull([point]), loss=loss, **QUICK)
    # Without s1, its half goes to the others by their 90 and 150 rows.
    weights = {"s2": 0.2 + 0.5 * 90 / 240, "s3": 0.3 + 0.5 * 150 / 240}
    x, y = DATA.xs["s1"], DATA.ys["s1"]
    mixture = sum(q * ds.fit_ols(DATA.xs[s], DATA.ys[s]).predict(x) for s, q in weights.items())
    assert_allclose(
        cv.by_source.loc["DRoL", "s1"], ds.reward(y, mixture, demean=loss == "reward"), rtol=1e-6
    )


@pytest.mark.parametrize(
    "prior",
    [ds.Ball([0.3, 0.3, 0.4], 0.1), ds.Box(upper=0.4), ds.ModelBall([0.3, 0.3, 0.4], 0.1)],
    ids=repr,
)
def test_any_prior_for_all_the_sources_serves(prior):
    cv = ds.cv_drol_fit(DATA.xs, DATA.ys, prior=prior, **QUICK)
    assert prior.contains(cv.advised.weights, cv.advised.gamma)


@pytest.mark.parametrize("target", [None, DATA.x_target], ids=["no target", "target"])
def test_the_sources_need_no_clusters_for_folds_that_are_not_used(target):
    cluster = {s: [f"{s} {i % 3}" for i in range(len(y))] for s, y in DATA.ys.items()}
    cv = ds.cv_drol_fit(DATA.xs, DATA.ys, target, cluster=cluster, folds=2, **QUICK)
    assert np.isfinite(cv.by_source).all(axis=None)


def test_a_mixture_of_sources_has_their_noise_and_their_spread():
    """Half of f = x with noise 1, and half of f = −x with noise 3, is f = 0 with noise 2 + 1."""
    problem = WeightProblem("squared_error", np.array([[1.0, -1], [-1, 1]]), np.array([1.0, 3]))
    mixed = problem.of_mixtures(np.array([[1, 0, 0.5], [0, 1, 0.5]]))
    assert_allclose(mixed.noise, [1, 3, 3])
    assert_allclose(mixed.gamma[2], 0)
