"""Weights and clusters, through their one owner."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import drol_stats as ds
from drol_stats._sampling import Sampling, stacked_sampling


def test_the_variance_of_a_mean_is_the_cluster_sandwich():
    rng = np.random.default_rng(0)
    y, weights, cluster = rng.normal(size=60), rng.lognormal(size=60), rng.integers(9, size=60)
    theirs = sm.WLS(y, np.ones(60), weights).fit(cov_type="cluster", cov_kwds={"groups": cluster})
    sampling = Sampling(60, weights, cluster)
    assert_allclose(
        [sampling.mean(y), np.linalg.norm(sampling.influence(y))], [*theirs.params, *theirs.bse]
    )


def test_stacking_joins_equal_labels_and_keeps_unlabelled_rows_apart():
    labelled = Sampling(3, cluster=np.array([0, -1, 0], dtype=object))
    whole = stacked_sampling([labelled, Sampling(2), labelled, Sampling(2, np.array([1.0, 3.0]))])
    assert whole.codes.tolist() == [0, 1, 0, 2, 3, 0, 1, 0, 4, 5]
    assert whole.weights.tolist() == [1] * 9 + [3]


@pytest.mark.parametrize("learner", ["ridge", "lasso_cv"])
def test_a_source_without_clusters_has_a_unit_for_each_row(data, learner):
    some = {"s1": None, "s2": np.arange(170) // 5, "s3": None}
    every = some | {"s1": 1000 + np.arange(150), "s3": 2000 + np.arange(203)}
    options = {
        "learner": learner,
        "borrow": True,
        "folds": [np.arange(n) // 5 % 2 for n in (150, 170, 203)],
    }
    fits = [ds.drol_fit(data.xs, data.ys, cluster=c, **options) for c in (some, every)]
    # The Lasso's inner folds are drawn from the labels, so they differ.
    assert_allclose(
        fits[0].source_coef, fits[1].source_coef, atol=1e-9 if learner == "ridge" else 0.1
    )


def test_cross_validation_takes_clusters_for_only_some_sources(data):
    cluster = {"s1": None, "s2": np.arange(170) // 5, "s3": None}
    cv = ds.cv_drol_fit(data.xs, data.ys, cluster=cluster, candidates={"one": {"borrow": True}})
    assert np.ptp(cv.folds["s2"].reshape(-1, 5), axis=1).max() == 0
    assert "whole clusters" in cv.method
    assert cv.table.loc["one", "worst_se"] > 0
