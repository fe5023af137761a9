"""borrow="shared" against mixed models that are fitted another way."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit

import drol_stats as ds

pytestmark = pytest.mark.filterwarnings("ignore::drol_stats.DrolWarning")

SHARED = {"borrow": "shared", "demean": True, "correction": "none"}
UNITS = np.array([1, 10, 0.1])


def sample(spread, count=12, sizes=(15, 60), seed=0, binary=False):
    rng = np.random.default_rng(seed)
    xs = [rng.normal(rng.normal(), size=(n, 3)) for n in rng.integers(*sizes, count)]
    links = [x @ rng.normal([0.8, 0.5, 0], spread) + rng.normal(0, 0.5) for x in xs]
    noise = rng.logistic if binary else rng.normal
    ys = [link + noise(size=len(link)) for link in links]
    return [x * UNITS for x in xs], [1.0 * (y > 0) for y in ys] if binary else ys


def within_scale(xs):
    return np.vstack([x - x.mean(axis=0) for x in xs]).std(axis=0)


def deviations(fit, pooled):
    return fit.source_coef.to_numpy()[1:].T - pooled.model.coef


def test_the_deviations_are_a_mixed_models_predictions():
    xs, ys = sample(0.4)
    pooled = ds.baselines.pooled(xs, ys, learner="ridge", demean=True)
    fit = ds.drol_fit(xs, ys, learner="ridge", **SHARED)

    group = np.repeat(range(len(xs)), [len(x) for x in xs])
    slopes = [[x / within_scale(xs) for x in xs]]
    names = [[["a", "b", "c"]] * len(xs)]
    mixed = sm.MixedLM(
        np.concatenate([y - pooled.predict(x) for x, y in zip(xs, ys, strict=True)]),
        pd.get_dummies(group).to_numpy(float),
        group,
        exog_vc=sm.regression.mixed_linear_model.VCSpec(["slopes"], names, slopes),
    ).fit(reml=True, method="bfgs", gtol=1e-9)
    predicted = np.array([mixed.random_effects[g] for g in range(len(xs))])
    assert_allclose(deviations(fit, pooled) * within_scale(xs), predicted, atol=1e-4)


def test_logistic_deviations_solve_one_ridge_problem_with_the_right_variance():
    xs, ys = sample(0.5, count=40, sizes=(150, 250), binary=True)
    pooled = ds.baselines.pooled(xs, ys, learner="glm", family="binomial", demean=True)
    fit = ds.drol_fit(xs, ys, learner="glm", family="binomial", **SHARED)
    ratios = []
    for x, y, own, coef in zip(
        xs, ys, deviations(fit, pooled), fit.source_coef.to_numpy().T, strict=True
    ):
        residuals = y - expit(coef[0] + x @ coef[1:])
        assert abs(residuals.mean()) < 1e-5
        ratios.append(own * within_scale(xs) ** 2 / (residuals @ x))  # τ², by the score equation
    assert_allclose(ratios, np.median(ratios), rtol=0.02)
    assert np.sqrt(np.median(ratios)) == pytest.approx(0.5, abs=0.1)


def test_many_small_identical_sources_do_as_well_as_pooling():
    beta = np.array([0.8, 0.5, 0])
    errors = {True: [], "shared": []}
    for seed, borrow in zip([0, 1, 2] * 2, [True, "shared"] * 3, strict=True):
        xs, ys = sample(0, count=60, sizes=(20, 21), seed=seed)
        fit = ds.drol_fit(xs, ys, learner="ridge", **SHARED | {"borrow": borrow})
        errors[borrow].append(np.sum((fit.coef.to_numpy()[1:] * UNITS - beta) ** 2))
    assert np.mean(errors["shared"]) < min(0.01, np.mean(errors[True]) / 3)


def test_repeated_rows_of_one_cluster_are_not_taken_for_differences():
    xs, ys = sample(0, count=20)
    pooled = ds.baselines.pooled(xs, ys, learner="ols", demean=True)
    cluster = [np.repeat(np.arange(len(y)) + 100 * s, 6) for s, y in enumerate(ys)]
    repeated = [[np.repeat(values, 6, axis=0) for values in part] for part in (xs, ys)]
    sizes = [
        np.abs(deviations(ds.drol_fit(*repeated, learner="ols", **SHARED, **own), pooled) * UNITS)
        for own in ({"cluster": cluster}, {})
    ]
    assert sizes[0].mean() < sizes[1].mean() / 3


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_storage_workers_and_free_columns(family):
    xs, ys = sample(0.6, sizes=(60, 90), binary=True)
    ys[0] = np.zeros(len(ys[0]))
    options = {"learner": "lasso", "family": family, "borrow": "shared", "unpenalized": [2]}
    fit = ds.drol_fit(xs, ys, **options)
    other = ds.drol_fit([sparse.csr_array(x) for x in xs], ys, n_jobs=2, **options)
    assert_allclose(other.predict(), fit.predict(), atol=1e-6)
    for x, y, source in zip(xs, ys, fit.source_fits.values(), strict=True):
        assert abs((y - source.predict(x)) @ x[:, 2]) < 1e-4 or y.std() == 0
    assert "one variance for all" in " ".join(str(fit.summary()).split())


def test_without_differences_every_source_has_the_pooled_slopes():
    xs, ys = sample(0, count=1)
    fit = ds.drol_fit(xs * 3, ys * 3, learner="ols", borrow="shared")
    assert_allclose(fit.coef.to_numpy()[1:], ds.fit_ols(xs[0], ys[0]).coef)
    assert_allclose(fit.weights, 1 / 3)
    assert "inf" in str(fit.summary())


def test_another_word_is_refused():
    with pytest.raises(ds.DrolError, match="True, False, 'shared' or 'complete', not 'share'"):
        ds.drol_fit(*sample(0), borrow="share")


def test_rows_of_next_to_no_weight_do_not_count_as_evidence():
    xs, ys = sample(0, count=20, sizes=(60, 61))
    options = {"sample_weight": [np.where(np.arange(60) < 10, 1, 1e-6)] * 20, "learner": "ols"}
    pooled = ds.baselines.pooled(xs, ys, demean=True, **options)
    fit = ds.drol_fit(xs, ys, **options, **SHARED)
    assert np.abs(deviations(fit, pooled) * UNITS).mean() < 0.08


def overdispersed(slopes, shapes, n=150):
    """Negative binomial sources. The less a source's shape, the greater its dispersion."""
    rng = np.random.default_rng(0)
    xs = [rng.normal(size=(n, 3)) for _ in shapes]
    means = [np.exp(3 + x @ b) for x, b in zip(xs, slopes, strict=True)]
    return xs, [rng.poisson(m * rng.gamma(k, 1 / k, n)) for m, k in zip(means, shapes, strict=True)]


def poisson_slopes(xs, ys, borrow):
    fit = ds.drol_fit(xs, ys, family="poisson", learner="glm", correction="none", borrow=borrow)
    return fit.source_coef.to_numpy()[1:].T


@pytest.mark.parametrize("shapes", [[1] * 8, [0.5, 50] * 4], ids=["equal", "unequal"])
def test_overdispersion_is_no_difference_between_the_sources(shapes):
    xs, ys = overdispersed([[0.3, 0, 0]] * 8, shapes)
    alone, shared = (poisson_slopes(xs, ys, b).std(axis=0).mean() for b in (False, "shared"))
    assert shared < alone / 2


def test_the_more_dispersed_a_source_the_more_it_borrows():
    slopes = np.random.default_rng(1).normal([0.3, 0, 0], 0.1, (12, 3))
    xs, ys = overdispersed(slopes, [0.5, 50] * 6)
    alone, shared, pooled = (poisson_slopes(xs, ys, b) for b in (False, "shared", "complete"))
    own, kept = alone - pooled, shared - pooled
    noisy, precise = (np.sum((own * kept)[k::2]) / np.sum(own[k::2] ** 2) for k in (0, 1))
    assert 0 < noisy < precise / 2 < 0.5
    assert np.abs(shared - slopes).mean() < np.abs(alone - slopes).mean()


@pytest.mark.parametrize("demean", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_complete_pooling_is_one_regression(family, demean):
    xs, ys = sample(0.4, count=3, sizes=(60, 90), binary=True)
    fit = ds.drol_fit(xs, ys, family=family, borrow="complete", demean=demean)
    intercepts = np.repeat(np.eye(3) if demean else np.ones((3, 1)), [*map(len, xs)], axis=0)
    model = getattr(sm.families, family.capitalize())()
    expected = sm.GLM(np.hstack(ys), np.hstack([np.vstack(xs), intercepts]), model).fit().params
    for source, intercept in zip(fit.source_fits.values(), np.resize(expected[3:], 3), strict=True):
        assert_allclose(source.model.coef, expected[:3], atol=1e-6)
        assert_allclose(source.model.intercept, intercept, atol=1e-6)
