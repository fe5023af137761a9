"""A design's truth is what a fit with the same options converges to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression, LogisticRegression

import drol_stats as ds

SLOPES = np.array([[1, 0, 1], [0, 3, 1], [0.5, 0, 2]])
INTERCEPTS = np.array([2.0, -1.0, 4.0])
SIZES = [40, 60, 100]
RNG = np.random.default_rng(0)
TABLES = [RNG.lognormal(0, 0.5, (n, 3)) + k for k, n in enumerate(SIZES)]
TARGET = RNG.normal(0.5, 1, (70, 3))
EXACT = ds.datasets.custom_design(lambda x: INTERCEPTS + x @ SLOPES, TABLES, TARGET, noise=0)


def last_column(x):
    return np.asarray(x)[:, -1].astype(float)


OPTIONS = {
    "defaults": {},
    "regret": {"loss": "regret"},
    "regret, box": {"loss": "regret", "prior": ds.Box(upper={"s3": 0.1})},
    "squared error": {"loss": "squared_error"},
    "model ball": {"prior": ds.ModelBall([0.2, 0.2, 0.6], 0.5)},
    "constant": {"benchmark": 3.0},
    "mean": {"benchmark": "mean"},
    "function": {"benchmark": lambda x: 3 + last_column(x) ** 2},
    "model": {"benchmark": LinearRegression().fit(TARGET, 2 + TARGET[:, 1])},
    "demean": {"demean": True},
    "demean, function": {"demean": True, "benchmark": last_column},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_a_fit_to_the_whole_population_without_noise_is_the_truth(options):
    data, truth = EXACT.sample(SIZES, 70), EXACT.truth(n=SIZES, **options)
    labelled, target = data.frames()
    rotated_xs = {name: data.xs[name] for name in ("s3", "s1", "s2")}
    for fit in (
        ds.drol_fit(data.xs, data.ys, data.x_target, ratio="none", **options),
        ds.drol("y ~ .", labelled, "source", target, ratio="none", **options),
    ):
        assert_allclose(truth.gamma, fit.gamma, atol=1e-8)
        assert_allclose(truth.weights, fit.weights, atol=1e-6)
        assert truth.value == pytest.approx(fit.value)
        assert_allclose(truth.predict(target), fit.predict(), atol=1e-5)
        assert EXACT.error(fit) < 1e-5
    assert (EXACT.truth().error(fit) > 0.01) == bool(options)
    fit = ds.drol_fit(rotated_xs, data.ys, data.x_target, ratio="none", **options)
    assert EXACT.error(fit) < 1e-5


def test_an_offset_is_part_of_the_benchmark():
    labelled, target = EXACT.sample(SIZES, 70).frames()
    fit = ds.drol("y ~ . + offset(3 * x1)", labelled, "source", target, ratio="none", benchmark=2)
    assert EXACT.error(fit) < 1e-5
    assert EXACT.truth(benchmark=2).error(fit) > 0.01


def test_the_squared_error_takes_the_noise_on_the_target():
    design = ds.datasets.custom_design(
        lambda x: x * [1, 2], TARGET[:, :2] * 5, [[1, 0], [-1, 0], [0, 1], [0, -1]], noise=np.abs
    )
    noisier = ds.datasets.custom_design(
        lambda x: x * [1, 2], TARGET[:, :2], [[1, 0], [-1, 0], [0, 1], [0, -1]], noise=[1, 0]
    )
    assert_allclose(design.truth(loss="squared_error").weights, [0.5, 0.5])
    assert_allclose(noisier.truth(loss="squared_error").weights, [0.7, 0.3])  # ½ + 1 / (2 · 2.5)


@pytest.mark.parametrize("design", [ds.datasets.section5(seed=2), ds.datasets.dense_linear()])
@pytest.mark.parametrize("demean", [False, True])
def test_the_built_in_truths_match_monte_carlo(design, demean):
    x = design.sample_target(300_000, seed=1)
    for benchmark in (0.7, ds.LinearModel(1, np.arange(5) / 4), lambda x: np.abs(x[:, 0])):
        h = getattr(benchmark, "predict", benchmark)(x)[:, None] if benchmark != 0.7 else 0.7
        u = design.f(x) - h
        u = u - demean * u.mean(axis=0)
        gamma = design.truth(benchmark=benchmark, demean=demean).gamma
        assert_allclose(gamma, u.T @ u / len(u), rtol=0.02, atol=0.03)


def test_under_demean_the_guessed_mean_is_no_error_and_risks_stay_risks():
    truth = EXACT.truth(demean=True)
    assert truth.error(lambda x: truth.predict(x) + 7) < 1e-9
    risks = ds.datasets.custom_design(
        lambda x: expit(3 * x[:, :2] + [-6, 6]), TARGET, TARGET, noise="binomial"
    )
    predictions = risks.truth(demean=True, prior=ds.Hull([[1, 0]]), n=[1, 99]).predict(TARGET)
    assert 0.9 < predictions.max() < 1
    assert np.ptp(logit(predictions) - 3 * TARGET[:, 0]) < 1e-6


LINKS = {"binomial": expit, "poisson": np.exp}


@pytest.mark.parametrize("family", LINKS)
def test_under_demean_the_truth_compares_the_models_at_one_mean(family):
    mean = LINKS[family]
    links = TARGET @ SLOPES / 4 + INTERCEPTS / 2 - 1
    design = ds.datasets.custom_design(
        lambda x: mean(x @ SLOPES / 4 + INTERCEPTS / 2 - 1), TARGET, TARGET, noise=family
    )
    m = np.average(mean(links).mean(axis=0), weights=SIZES)
    shifts = [brentq(lambda c, eta=eta: mean(eta + c).mean() - m, -9, 9) for eta in links.T]
    moved, truth = mean(links + shifts), design.truth(n=SIZES)
    assert_allclose(truth.gamma, np.cov(moved.T, bias=True), atol=1e-9)
    assert_allclose(truth.predict(TARGET), moved @ truth.weights)
    assert truth.worst_reward(truth) == pytest.approx(truth.value)
    assert_allclose(design.weights, design.truth(demean=False).weights)
    assert design.truth(benchmark="mean").guessed_mean is None


@pytest.mark.parametrize("options", [{}, {"target_mean": 0.1}, {"demean": False}], ids=str)
@pytest.mark.parametrize("family", LINKS)
def test_a_fit_with_a_link_converges_to_its_own_truth(family, options):
    def rows(rng, n):
        return rng.normal(size=(n, 2))

    design = ds.datasets.custom_design(
        lambda x: LINKS[family](x @ [[0.8, 0], [0, 0.6]] + [-1.5, 0]),
        rows, rows, noise=family, draws=50_000,
    )  # fmt: skip
    data = design.sample([20_000, 40_000], 20_000)
    fit = ds.drol_fit(data.xs, data.ys, data.x_target, family=family, correction="none", **options)
    assert design.error(fit) < 0.1 * fit.predict().std()
    other = design.truth(demean=not options.get("demean", True))
    assert other.error(fit) > 0.3 * fit.predict().std()


def test_every_form_of_an_estimate_has_the_same_error():
    design = ds.datasets.dense_linear(p=3, correlation=0.3)
    data = design.sample(50, 100)
    fit = ds.drol_fit(data.xs, data.ys, data.x_target)
    error = design.error(fit)
    assert design.error(fit.coef.to_numpy()) == pytest.approx(error)
    assert design.error(fit.coef[::-1]) == pytest.approx(error)
    assert design.error(fit.predict) == pytest.approx(error, rel=0.02)
    assert design.error(design.coef) < 1e-12
    assert_allclose(design.truth().coef, [0, *design.coef])


def test_a_classifier_is_scored_by_its_probability():
    design = ds.datasets.custom_design(lambda x: expit(x[:, 0]), TARGET, TARGET, noise="binomial")
    data = design.sample(70, 1)
    model = LogisticRegression().fit(data.xs["s1"], data.ys["s1"])
    assert design.error(model) == design.error(lambda x: model.predict_proba(x)[:, 1])


@pytest.mark.parametrize("demean", [False, True])
def test_the_worst_reward_is_the_least_over_the_priors_vertices(demean):
    def model(x):
        return 1 + np.sin(x[:, 0])

    prior = ds.Box(lower=0.1)
    rewards = [ds.reward(f, model(TARGET), 2, demean=demean) for f in EXACT.f(TARGET).T]
    truth = EXACT.truth(prior=prior, benchmark=2, demean=demean)
    assert truth.worst_reward(model) == pytest.approx((prior.vertices(3) @ rewards).min())
    assert truth.worst_reward(truth) == pytest.approx(truth.value)


def test_both_terms_of_a_reward_come_from_the_same_rows():
    def normal(rng, n):
        return rng.normal(size=(n, 2))

    slopes = np.array([[5, -5], [0.3, 0.3]])
    custom = ds.datasets.custom_design(lambda x: x @ slopes, normal, normal)
    for truth in (custom.truth(), ds.datasets.LinearDesign.from_coef(slopes).truth()):
        assert truth.worst_reward(lambda x: 0 * x[:, 0]) == pytest.approx(0, abs=1e-12)
        assert 0.07 < truth.worst_reward(truth.predict) < 0.091  # the optimum is 0.3²


def test_a_fit_to_some_of_the_sources_is_named_and_the_remedy_works():
    data = EXACT.sample(SIZES, 70)
    xs, ys = ({name: part[name] for name in ("s1", "s3")} for part in (data.xs, data.ys))
    fit = ds.drol_fit(xs, ys, data.x_target, ratio="none")
    with pytest.warns(ds.DrolWarning, match="has the sources 's1', 's3'"):
        assert EXACT.error(fit.update(prior=ds.Ball([0.5, 0.5], 0.1))) > 0.1
    assert EXACT.truth(prior=ds.Box(upper={"s2": 0})).error(fit) < 1e-5


@pytest.mark.parametrize("shift", [0, 1.5])
def test_a_fit_without_a_target_is_named_if_the_target_is_shifted(shift, recwarn):
    design = ds.datasets.LinearDesign.from_coef(np.eye(2), [shift, 0])
    data = design.sample(200, 1)
    design.error(ds.drol_fit(data.xs, data.ys))
    assert any("has no target" in str(each.message) for each in recwarn) == bool(shift)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: EXACT.error([1, 2]), "2 coefficients.*3 covariates"),
        (lambda: EXACT.error(None), "not NoneType"),
        (lambda: EXACT.error(lambda x: x), r"shape \(70, 3\)"),
        (lambda: EXACT.truth(loss="mse"), "`loss`"),
        (lambda: EXACT.truth(benchmark="median"), "`benchmark`"),
        (lambda: EXACT.truth().coef, "LinearDesign"),
    ],
)
def test_bad_input_is_named(call, named):
    with pytest.raises(ds.DrolError, match=named):
        call()
