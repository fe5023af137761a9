"""Intervals with estimated weights: against the delta method, and where the sources tie."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drol_stats as ds
from drol_stats._inference.gamma_errors import GammaErrors
from drol_stats._inference.influence import Inference

pytestmark = pytest.mark.filterwarnings("ignore::drol_stats.DrolWarning")

SLOPES = np.array([[1, 0.2, 0.3], [0.2, 1, 0.3], [0.3, 0.2, 1], [0.5, 0.5, 0.5]])


def errors_of(fit):
    has_estimated_benchmark = isinstance(fit._estimate.settings.benchmark, str)
    return GammaErrors(
        fit._estimate.nuisance, fit.loss, fit.weights.to_numpy(), has_estimated_benchmark
    )


def loadings_of_gamma(fit):
    """The errors of Γ̂ and σ̂² when each normal in turn is 1."""
    errors = errors_of(fit)
    return errors.drawn(np.hsplit(np.eye(sum(errors.sizes)), np.cumsum(errors.sizes)[:-1]))


@pytest.mark.parametrize(
    ("loss", "prior"),
    [
        ("reward", None),
        ("squared_error", None),
        ("regret", None),
        ("reward", ds.Box(upper=[0.2, 1, 1])),
        ("reward", ds.Ball([0.7, 0.2, 0.1], 0.15)),
        ("squared_error", ds.Hull([[0.8, 0.2, 0], [0.1, 0.1, 0.8]])),
    ],
    ids=str,
)
def test_well_identified_weights_give_the_delta_method(loss, prior):
    """The robust slopes are differentiated numerically in the slopes, Σ_Q and σ², all normal."""
    n, n_target = 6000, 1000
    data = ds.datasets.LinearDesign.from_coef(SLOPES).sample(n, n_target)
    fit = ds.drol_fit(data.xs, data.ys, data.x_target, loss=loss, prior=prior, ratio="none")

    def robust(point):
        slopes, change, noise = point[:12].reshape(4, 3), point[12:28].reshape(4, 4), point[28:]
        gamma = slopes.T @ (np.eye(4) + (change + change.T) / 2) @ slopes
        if loss == "squared_error":
            return slopes @ ds.squared_error_weights(gamma, noise, prior=prior).weights
        return slopes @ getattr(ds, f"{loss}_weights")(gamma, prior=prior).weights

    point = np.concatenate([SLOPES.ravel(), np.zeros(16), np.ones(3)])
    steps = np.diag(np.sqrt(np.repeat([1 / n, 2 / n_target, 2 / n], [12, 16, 3])))
    changes = [(robust(point + step / 10) - robust(point - step / 10)) * 5 for step in steps]
    assert_allclose(fit.tidy()["std_error"][1:], np.linalg.norm(changes, axis=0), rtol=0.12)


@pytest.mark.parametrize("loss", ["reward", "squared_error", "regret"])
@pytest.mark.parametrize("cluster", [None, [np.arange(120) // 3] * 3])
def test_the_gradients_errors_are_those_of_gamma(loss, cluster):
    data = ds.datasets.dense_linear(shift=0.7).sample(120, 200)
    fit = ds.drol_fit(data.xs, data.ys, data.x_target, loss=loss, cluster=cluster, benchmark="mean")
    of_gamma, of_noise = loadings_of_gamma(fit)
    expected = of_gamma @ fit.weights.to_numpy()
    if loss != "reward":
        expected -= (of_gamma.diagonal(axis1=1, axis2=2) + of_noise * (loss == "squared_error")) / 2
    found = np.vstack(errors_of(fit).at_estimate)
    assert_allclose(found.T @ found, expected.T @ expected, atol=1e-12)


def test_one_of_twenty_tied_sources_is_covered_when_it_decides():
    """Source 0 has the slopes (2.97, 0.25), and the rest (3, 0). It is the robust model."""
    slopes, covers = np.tile([3.0, 0.0], (20, 1)), []
    slopes[0] = 3 - 0.25**2 / 2, 0.25
    for seed in range(12):
        rng = np.random.default_rng(seed)
        xs = rng.normal(size=(20, 400, 2))
        ys = np.einsum("lij,lj->li", xs, slopes) + rng.normal(size=(20, 400))
        fit = ds.drol_fit(list(xs), list(ys), rng.normal(size=(1000, 2)), ratio="none", folds=2)
        rows = fit.confint().loc["x1"], fit.effects().loc["x1"]
        is_reached = fit.confint("weights")["upper"].iloc[0] > 1 - 1e-6
        covers.append([*(row.lower <= 0.25 <= row.upper for row in rows), is_reached])
    assert np.mean(covers, axis=0).min() > 0.8


def test_a_few_sources_that_decide_together_are_covered():
    """The box makes the robust model the mean of the first three of twelve sources."""
    slopes, covers = np.tile([6.0, 0.0], (12, 1)), []
    slopes[:3] = 6 - 0.35**2 / 5, 0.35
    design = ds.datasets.LinearDesign.from_coef(slopes.T)
    for seed in range(12):
        data = design.sample(400, 1000, seed=seed)
        options = {"prior": ds.Box(upper=1 / 3), "ratio": "none", "folds": 2}
        lower, upper = ds.drol_fit(data.xs, data.ys, data.x_target, **options).confint().loc["x1"]
        covers.append(lower <= 0.35 <= upper)
    assert np.mean(covers) > 0.7


def test_each_draw_has_its_own_degrees_of_freedom():
    centres, errors, freedom = np.array([[1.0, 1.1], [0.3, 0.05], [200, 2]])[..., None]
    union = Inference(centres, errors, freedom, np.ones((1, 1)))
    lower, upper = stats.t.interval(0.95, freedom, centres, errors)
    assert_allclose(union.ends(0.95), [[lower.min(), upper.max()]])
    assert union.p_values == pytest.approx(2 * stats.t.sf(centres / errors, freedom).max())


def test_a_weight_that_is_the_least_that_the_set_allows_is_covered():
    prior = ds.Ball([0.5, 0.25, 0.25], np.sqrt(1 / 24))  # it touches the equal weights
    for seed in range(4):
        data = ds.datasets.LinearDesign.from_coef(np.eye(3)).sample(400, 1000, seed=seed)
        ends = ds.drol_fit(data.xs, data.ys, data.x_target, prior=prior).confint("weights")
        assert ends["lower"].iloc[0] == pytest.approx(1 / 3, abs=1e-7)


def test_a_weight_that_is_the_most_that_a_ball_allows_is_covered():
    slopes = np.tile([3.0, 0], (20, 1))
    slopes[0] = 2.92, 0.4
    design, ball = ds.datasets.LinearDesign.from_coef(slopes.T), ds.Ball([0.05] * 20, 0.4)
    most = 0.05 + 0.4 * np.sqrt(19 / 20)
    assert design.truth(prior=ball).weights[0] == pytest.approx(most)
    for seed in (2, 3):
        data = design.sample(400, 1000, seed=seed)
        fit = ds.drol_fit(data.xs, data.ys, data.x_target, prior=ball)
        assert fit.confint("weights")["upper"].iloc[0] == pytest.approx(most, abs=1e-7)


def test_a_wider_target_warns_wherever_the_weights_are_estimated():
    data = ds.datasets.LinearDesign.from_coef(SLOPES).sample(400, 1000)
    fit = ds.drol_fit(data.xs, data.ys, 1.5 * data.x_target)
    for call in (fit.tidy, fit.vcov, lambda: fit.predict(data.x_target[:2], "confidence")):
        with pytest.warns(ds.DrolWarning, match="may be too short.*overlaps the target poorly"):
            call()


@pytest.mark.parametrize("is_fixed", [True, False])
def test_the_memory_of_effects_is_linear_in_the_sources(is_fixed):
    def peak(count):
        data = ds.datasets.dense_linear(count).sample(200, 200)
        prior = ds.Ball(np.full(count, 1 / count), 0) if is_fixed else None
        fit = ds.drol_fit(data.xs, data.ys, data.x_target, prior=prior, ratio="none")
        tracemalloc.start()
        fit.effects()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(2)  # the first call imports some modules
    assert peak(24) / peak(6) < 6


@pytest.mark.parametrize("level", [0.5, 0.95, 0.998])
def test_many_quantiles_are_students(level):
    freedom = np.append(np.geomspace(0.5, 1e9, 2000), [np.inf, np.nan])[None]
    found = Inference(0 * np.ones_like(freedom), np.ones_like(freedom), freedom, np.empty(0))
    assert_allclose(found.ends(level)[:, 1], stats.t.isf((1 - level) / 2, freedom[0]), rtol=1e-9)
