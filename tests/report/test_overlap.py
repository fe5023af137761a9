import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from scipy.stats import norm
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import roc_auc_score

import drol_stats as ds


def sample(shift, n=250, n_target=250, p=5, spread=False):
    rng = np.random.default_rng(0)
    xs = [rng.normal(size=(n, p)) for _ in range(2)]
    ys = [x[:, 0] + k * x[:, 1] + rng.normal(size=n) for k, x in enumerate(xs)]
    direction = np.full(p, p**-0.5) if spread else np.eye(p)[0]
    return xs, ys, rng.normal(size=(n_target, p)) + shift * direction


def warned(fit):
    return any("overlap" in message for message in fit.warnings)


class Radius:
    def __init__(self, *training):
        pass

    def predict(self, x):
        return 1 + np.round((x**2).sum(axis=1))


@pytest.mark.parametrize("shift", [0, 0.5, 1.5, 3])
def test_the_auc_of_a_gaussian_shift(shift):
    auc = ds.drol_fit(*sample(shift, 2000, 3000)).diagnostics["auc"]
    np.testing.assert_allclose(auc, norm.cdf(shift / np.sqrt(2)), atol=0.03)


def test_a_function_is_ranked_as_scikit_learn_would():
    xs, ys, target = sample(0, 1000, 1000)
    fit = ds.drol_fit(xs, ys, 1.3 * target, ratio=Radius)
    scores = Radius().predict(np.vstack([xs[0], 1.3 * target]))
    expected = roc_auc_score(np.repeat([0, 1], 1000), scores)
    assert fit.diagnostics["auc"].iloc[0] == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(
    ("sizes", "options"),
    [
        ({"p": 100}, {}),
        ({"p": 400, "spread": True}, {}),
        ({"p": 100, "n_target": 20}, {}),
        ({}, {"ratio": RandomForestClassifier(10, min_samples_leaf=2)}),
        ({"p": 100}, {"folds": 1}),
        ({}, {"repeats": 2}),
    ],
)
def test_a_distant_target_is_reported_and_a_near_one_is_not(sizes, options):
    assert warned(ds.drol_fit(*sample(3, **sizes), **options))
    assert not warned(ds.drol_fit(*sample(0.5, **sizes), **options))


@pytest.mark.parametrize("folds", [1, 5])
def test_a_forest_is_judged_on_rows_that_it_has_not_seen(folds):
    xs, ys, target = sample(0)
    options = {"ratio": RandomForestClassifier(20), "folds": folds}
    assert (ds.drol_fit(xs, ys, target, **options).diagnostics["auc"] < 0.6).all()
    assert (ds.drol_fit(xs, ys, 5 * target, **options).diagnostics["auc"] > 0.9).all()


def test_a_noisy_classifier_is_blamed_for_its_own_uneven_ratios():
    fit = ds.drol_fit(*sample(0.5), ratio=RandomForestClassifier(10))
    assert any("Uneven density ratios" in message for message in fit.warnings)


def noted(fit):
    return any("overlap" in message for message in fit.notes)


def test_a_pooled_target_compares_each_source_with_the_others():
    xs, ys, _ = sample(0, p=100)
    alike, distant = ds.drol_fit(xs, ys), ds.drol_fit([xs[0], xs[1] + 6 * np.eye(100)[5]], ys)
    assert (noted(alike), noted(distant)) == (False, True)
    assert not warned(alike)


def apart(slopes=(1,) * 6):
    """Six sources, each far along a column of its own, and as many new rows of each."""
    rng = np.random.default_rng(0)
    xs, fresh = ([rng.normal(size=(300, 7)) + 5 * np.eye(7)[k] for k in range(6)] for _ in "ab")
    ys = [slope * x[:, 6] + rng.normal(size=300) for x, slope in zip(xs, slopes, strict=True)]
    return xs, ys, fresh


def test_poor_overlap_is_a_note_only_if_the_sources_reach_the_target():
    xs, ys, fresh = apart()
    for target in (None, np.vstack(fresh), fresh[0]):
        fit = ds.drol_fit(xs, ys, target, learner="lasso", demean=True)
        assert (noted(fit), warned(fit)) == (True, False)
    outside = ds.drol_fit(xs, ys, np.vstack(fresh) + 4 * np.eye(7)[6], learner="lasso", demean=True)
    assert warned(outside)
    assert warned(outside.update(correction="none"))


def test_poor_overlap_is_a_warning_if_the_ratios_move_the_predictions():
    xs, ys, _ = apart((1, 2, 3, 1, 2, 3))
    ys = [y + (x[:, 0] - x[:, 0].mean()) ** 2 for x, y in zip(xs, ys, strict=True)]
    fit = ds.drol_fit(xs, ys, demean=True, correction="calibrated")
    plug_in = fit.update(correction="none")
    assert np.std(fit.predict() - plug_in.predict()) > 0.5
    assert (warned(fit), warned(plug_in)) == (True, False)


@pytest.mark.parametrize(("shift", "least", "most"), [(0, -4, -1), (10, 1, 2)])
def test_the_plot_shows_a_gap_where_a_penalised_ratio_hides_it(shift, least, most):
    ax = ds.drol_fit(*sample(shift, p=100)).plot("overlap", Figure().add_subplot())
    source, target = (lines.get_segments()[0][:, 0] for lines in ax.collections[1::3])
    assert least < target[0] - source[1] < most  # the middle 90% of each


def test_copies_of_a_row_in_one_cluster_do_not_shrink_the_error():
    xs, ys, target = sample(1, 100, 1000)
    ids = np.repeat(np.arange(100), 9)
    fits = [
        ds.drol_fit(xs, ys, target),
        ds.drol_fit([x[ids] for x in xs], [y[ids] for y in ys], target, cluster=[ids, ids]),
    ]
    single, copied = (next(iter(f.source_corrections.values())).auc_error for f in fits)
    assert copied == pytest.approx(single, rel=0.2)


def test_sparse_rows_give_the_same_auc():
    xs, ys, target = sample(1)
    stored = ds.drol_fit([sparse.csr_array(x) for x in xs], ys, sparse.csr_array(target))
    np.testing.assert_allclose(
        stored.diagnostics["auc"], ds.drol_fit(xs, ys, target).diagnostics["auc"]
    )


@pytest.mark.parametrize("options", [{"correction": "none"}, {"ratio": "none"}])
def test_without_a_ratio_distant_predictions_are_reported(options):
    fit = ds.drol_fit(*sample(10), **options)
    assert warned(fit)
    assert fit.diagnostics["auc"].isna().all()
    assert not warned(ds.drol_fit(*sample(1), **options))


def test_the_auc_is_shown_and_survives_an_update():
    fit = ds.drol_fit(*sample(3)).update(correction="none")
    shown = f"AUC {fit.diagnostics['auc'].iloc[0]:.2f}"
    assert any(shown in message for message in fit.warnings)
    assert "auc" in fit.summary().sources
    (right,) = fit.plot("overlap", Figure().add_subplot()).child_axes
    assert shown in right.get_yticklabels()[0].get_text()


@pytest.mark.filterwarnings("ignore::drol_stats.DrolWarning")
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_tiny_source_does_not_hide_that_the_pooled_sources_are_apart(place):
    rng = np.random.default_rng(0)
    xs = [rng.normal(size=(300, 3)) + 8 * np.eye(3)[s] for s in range(2)]
    xs.insert(place, rng.normal(size=(3, 3)))
    ys = [x[:, 2] + rng.normal(size=len(x)) for x in xs]
    fit = ds.drol_fit(xs, ys, borrow=True, repeats=2)
    assert (fit.diagnostics["auc"].drop(place) > 0.99).all()
