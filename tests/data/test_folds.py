import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import drol_stats as ds
from drol_stats._data.folds import assign_folds
from drol_stats._sampling import Sampling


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


def assign(clusters, folds=5, repeats=1, seed=0):
    given = folds if isinstance(folds, list) else [folds] * len(clusters)
    owners = [f"source {s}" for s in range(len(clusters))]
    return assign_folds(
        given, [Sampling(len(c), cluster=c) for c in clusters], repeats, seed, owners
    )


def folds_by_cluster(clusters, splits):
    return pd.Series(np.concatenate(splits)).groupby(np.concatenate(clusters)).nunique()


@pytest.mark.parametrize("seed", range(5))
def test_shared_clusters_have_one_fold_and_folds_are_balanced(seed):
    rng = np.random.default_rng(seed)
    days = [rng.integers(a, b, 400) for a, b in [(0, 60), (30, 120), (50, 90)]]
    days.append(np.repeat([3, 40, 55, 56, 110], 4))  # just one cluster for each fold
    splits = assign(days, repeats=2, seed=seed)
    for r in range(2):
        assert folds_by_cluster(days, [own[r] for own in splits]).max() == 1
        for own in splits:
            np.testing.assert_allclose(np.bincount(own[r]) / own.shape[1], [0.2] * 5, atol=0.04)
    assert not np.array_equal(*splits[0])
    for own, again in zip(splits, assign(days[::-1], repeats=2, seed=seed)[::-1], strict=True):
        np.testing.assert_array_equal(own, again)


def test_sources_whose_own_folds_agree_keep_them():
    days = np.arange(90) // 3
    clusters = [days, days[::-1], days + 100, days + 200, np.arange(210, 260)]
    for cluster, own in list(zip(clusters, assign(clusters), strict=True))[:3]:
        np.testing.assert_array_equal(own[0], ds.make_folds(90, cluster=cluster))


def test_drawn_folds_follow_another_sources_labels():
    days = [np.arange(30), np.arange(10, 50)]
    first, second = assign(days, [days[0] % 3, 3])
    np.testing.assert_array_equal(first[0], days[0] % 3)
    np.testing.assert_array_equal(second[0, :20], days[1][:20] % 3)


def test_folds_that_cannot_be_shared_are_refused():
    with pytest.raises(ds.DrolError, match="no fold of source . empty"):
        assign([np.array([0, 1]), np.array([1, 2]), np.array([2, 0])], 2)
    with pytest.raises(ds.DrolError, match="cluster 1 in one fold in source 0 and .* source 1"):
        assign([np.arange(4), np.arange(1, 5)], [[0, 1, 0, 1], [0, 1, 0, 1]])
    with pytest.raises(ds.DrolError, match="source 1 has no rows in fold 'a'"):
        assign([np.arange(3), np.arange(3, 6)], [list("abc"), list("bcc")])


@pytest.mark.parametrize(
    "relabel",
    [
        lambda a: a + 1,
        lambda a: 5.0 * a + 5,
        lambda a: np.array(list("abc"))[a],
        lambda a: pd.Categorical.from_codes(a, ["x", "y", "z", "unused"]),
    ],
)
def test_any_fold_labels(relabel):
    rng = np.random.default_rng(0)
    x, y, a = rng.normal(size=(90, 2)), rng.normal(size=90), rng.integers(3, size=90)
    data = pd.DataFrame({"x": x[:, 0], "y": y, "g": np.arange(90) // 45, "f": relabel(a)})
    fit = ds.drol("y ~ x", data, "g", folds="f")
    np.testing.assert_array_equal(np.concatenate([np.ravel(fit.folds[g]) for g in (0, 1)]), a)
    own = ds.fit_source(x, y, "s", folds=relabel(a))
    np.testing.assert_array_equal(own.folds[0], a)
    biases = [ds.correct_source(x, y, "s", [own], x, folds=f).bias for f in (a, relabel(a))]
    np.testing.assert_array_equal(*biases)
    penalties = [ds.fit_lasso(x, y, penalty="cv", folds=f).penalty for f in (a, relabel(a))]
    assert penalties[0] == penalties[1]


def test_sites_agree_on_folds_through_a_common_list():
    data = ds.datasets.dense_linear().sample(120, 200)
    days = {site: 15 * s + np.arange(120) // 3 for s, site in enumerate(data.xs)}
    folds = {site: ds.make_folds(70, cluster=np.arange(70))[d] for site, d in days.items()}
    own = {site: {"cluster": days[site], "folds": folds[site]} for site in days}
    fits = [ds.fit_source(data.xs[s], data.ys[s], s, **own[s]) for s in days]
    assert folds_by_cluster(list(days.values()), [fit.folds[0] for fit in fits]).max() == 1
    parts = [
        ds.correct_source(data.xs[s], data.ys[s], s, fits, data.x_target, **own[s]) for s in days
    ]
    central = ds.drol_fit(data.xs, data.ys, data.x_target, cluster=days, folds=folds)
    np.testing.assert_allclose(ds.aggregate(fits, parts, data.x_target).gamma, central.gamma)
