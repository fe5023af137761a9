"""A spying learner and ratio record what they were trained on and asked about."""

import numpy as np
import pytest

import drol_stats as ds


class Spy:
    """Column 0 holds a row's identity and column 1 its cluster."""

    def __init__(self, *training):
        self.seen = np.vstack(training)
        self.asked = np.empty((0, self.seen.shape[1]))

    def predict(self, x):
        self.asked = np.vstack([self.asked, x])
        return 1 + x[:, 2] ** 2

    def leaks(self, column):
        return np.intersect1d(self.seen[:, column], self.asked[self.asked[:, 0] >= 0, column]).size


def run(target=True, clustered=False, **options):
    rng = np.random.default_rng(0)
    rows = np.column_stack([np.arange(180), np.arange(180) // 4, rng.normal(size=180)])
    xs = np.split(rows, 3)
    learners, ratios = [], []

    def spy_into(spies, *training):
        spies.append(Spy(*training))
        return spies[-1]

    ds.drol_fit(
        xs,
        list(rng.normal(size=(3, 60))),
        -1 - np.abs(rng.normal(size=(50, 3))) if target else None,
        learner=lambda x, y: spy_into(learners, x),
        ratio=lambda source, others: spy_into(ratios, source, others),
        cluster=[x[:, 1] for x in xs] if clustered else None,
        **options,
    )
    return learners, ratios


@pytest.mark.parametrize(
    "options",
    [{}, {"folds": 2, "refit": False}, {"repeats": 2}, {"folds": [np.arange(60) // 20] * 3}],
)
def test_no_row_is_corrected_by_what_it_trained(options):
    learners, ratios = run(**options)
    assert not any(spy.leaks(0) for spy in learners + ratios)
    corrected = np.concatenate([spy.asked[:, 0] for spy in ratios]).astype(int)
    corrected = corrected[corrected >= 0]  # target rows are ranked too
    assert (np.bincount(corrected, minlength=180) == options.get("repeats", 1)).all()
    assert {row for spy in learners for row in spy.asked[:, 0]} >= set(range(180))


def test_no_cluster_is_corrected_by_what_it_trained():
    assert not any(spy.leaks(1) for spies in run(clustered=True) for spy in spies)
    assert any(spy.leaks(1) for spies in run(clustered=False) for spy in spies)


def test_a_pooled_target_does_not_leak_into_the_ratio():
    ratios = run(target=False)[1]
    assert len(ratios) == 15
    assert not any(spy.leaks(0) for spy in ratios)


def test_the_spy_does_see_a_leak():
    assert all(spy.leaks(0) for spies in run(folds=1) for spy in spies)


@pytest.mark.parametrize(("refit", "fits"), [(True, 3), (False, 15)])
def test_the_plugin_fits_only_what_it_needs(refit, fits):
    learners, ratios = run(correction="none", refit=refit)
    assert (len(learners), len(ratios)) == (fits, 0)
