import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import drol_stats as ds


@given(
    st.lists(st.integers(1, 200), min_size=2, max_size=12), st.integers(2, 12), st.integers(0, 99)
)
def test_clusters_stay_whole_and_no_fold_is_empty(sizes, k, seed):
    k = min(k, len(sizes))
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    labels = ds.make_folds(len(cluster), k, cluster=cluster, seed=seed)
    assert set(labels) == set(range(k))
    assert len(set(zip(cluster, labels, strict=True))) == len(sizes)


def test_equal_clusters_give_equal_folds():
    assert set(np.bincount(ds.make_folds(120, 5, cluster=np.arange(120) // 6))) == {24}


def test_a_cluster_keeps_its_fold_when_rows_are_reordered():
    days = np.repeat([f"day {d}" for d in range(20)], 3)
    forward = ds.make_folds(60, 4, cluster=days)
    np.testing.assert_array_equal(forward, ds.make_folds(60, 4, cluster=days[::-1])[::-1])


def test_make_folds_gives_the_folds_of_a_fit(arrays):
    fit = ds.drol_fit(*arrays, folds=4, repeats=2, seed=7)
    np.testing.assert_array_equal(fit.folds["s2"], ds.make_folds(170, 4, repeats=2, seed=7))


def test_own_folds_must_not_split_a_cluster():
    x = np.arange(8.0)
    with pytest.raises(ValueError, match="source 'a' puts cluster 0 in more than one fold"):
        ds.fit_source(x, x, "a", folds=np.arange(8) % 2, cluster=np.arange(8) // 2)
