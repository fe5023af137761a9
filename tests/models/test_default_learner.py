"""learner="auto" picks what suits the signal, in the sources that have few rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import mean_poisson_deviance

import drol_stats as ds
from tests.solver.test_left_out import MEANS, outcome

pytestmark = pytest.mark.filterwarnings("ignore::drol_stats.DrolWarning")


def sample(signal, family="gaussian", p=80, sizes=(130, 150)):
    rng = np.random.default_rng(0)
    slopes = np.full(p, 1 / np.sqrt(p)) if signal == "dense" else np.eye(p)[0]
    scale = {"gaussian": 2, "binomial": 3, "poisson": 1}[family]
    xs = [rng.normal(size=(n, p)) for n in sizes]
    return xs, [outcome(family, scale * x @ slopes, rng) for x in xs]


def learners(xs, ys, **options):
    fit = ds.drol_fit(xs, ys, correction="none", **options)
    return [source.learner for source in fit.source_fits.values()]


@pytest.mark.parametrize("p", [80, 160])
@pytest.mark.parametrize("family", MEANS)
@pytest.mark.parametrize(("signal", "best"), [("dense", "ridge"), ("sparse", "lasso")])
def test_the_signal_decides(signal, best, family, p):
    assert learners(*sample(signal, family, p), family=family) == [best] * 2


@pytest.mark.parametrize(("signal", "best"), [("dense", "ridge"), ("sparse", "lasso")])
@pytest.mark.parametrize(
    "options",
    [
        {"borrow": True},
        {"borrow": "shared"},
        {"cluster": [np.arange(130) // 5, np.arange(150) // 5]},
        {"sample_weight": [np.arange(130) % 4, np.arange(150) % 4]},
        {"unpenalized": [1, 2]},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_default_is_the_fit_of_the_chosen_learner_under_any_options(signal, best, options):
    xs, ys = sample(signal, p=60)
    expected = ds.drol_fit(xs, ys, learner=best, correction="none", **options).source_coef
    for given in (xs, [sparse.csr_array(x) for x in xs]):
        found = ds.drol_fit(given, ys, correction="none", **options)
        assert_allclose(found.source_coef, expected, atol=1e-6)


def test_the_quick_comparison_of_wide_fits_is_fair_to_ridge_on_large_counts():
    """The scaled Lasso shrinks these too far, although the signal is sparse."""
    rng = np.random.default_rng(0)
    for _ in range(3):
        x = rng.normal(size=(2500, 110))
        y = rng.poisson(np.exp(3 + x[:, :3].sum(axis=1) / np.sqrt(3)))
        default, lasso = (
            ds.fit_source(x[:500], y[:500], family="poisson", learner=name, cross_fit=False)
            for name in ("auto", "lasso")
        )
        own, other = (mean_poisson_deviance(y[500:], m.predict(x[500:])) for m in (default, lasso))
        assert own < 0.7 * other


def test_a_signal_in_the_contrasts_of_collinear_columns_is_not_shrunk_away():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(580, 1)) + 0.01 * rng.normal(size=(580, 20))
    mean = 100 * x @ np.resize([1, -1], 20)
    y = rng.normal(mean[:80], 0.5)
    error = ds.fit_source(x[:80], y).predict(x[80:]) - mean[80:]
    assert error.std() < 0.1 * mean.std()


@pytest.mark.parametrize(("family", "plain"), [("gaussian", "ols"), ("poisson", "glm")])
def test_large_sources_stay_unpenalised_and_sites_choose_by_their_own_rows(family, plain):
    xs, ys = sample("dense", family, 20, (125, 60))  # 125 rows leave 100 in each training fold
    assert learners(xs, ys, family=family) == [plain, "ridge"]
    sites = [ds.fit_source(x, y, family=family).learner for x, y in zip(xs, ys, strict=True)]
    assert sites == [plain, "ridge"]
    assert (
        ds.fit_source(*(part[1] for part in sample("sparse", family)), family=family).learner
        == "lasso"
    )


def test_rows_that_are_copies_within_a_cluster_are_held_out_together():
    (x,), (y,) = sample("sparse", p=100, sizes=[50])
    x, y = np.repeat(x, 3, axis=0), np.repeat(y, 3)
    assert learners([x], [y]) != ["lasso"]  # the others interpolate the copies
    assert learners([x], [y], cluster=[np.arange(150) // 3]) == ["lasso"]


@pytest.mark.parametrize("family", MEANS)
def test_a_degenerate_source_does_not_sway_the_choice(family):
    xs, ys = sample("dense", family, sizes=(130, 150, 30))
    for x, y in [(xs[2], np.zeros(30)), (xs[2], np.eye(30)[0]), (0 * xs[2], ys[2])]:
        assert learners([*xs[:2], x], [*ys[:2], y], family=family) == ["ridge"] * 3
