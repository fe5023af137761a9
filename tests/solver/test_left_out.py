"""The approximations by which ridge is tuned, against the fits that they stand for."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import drol_stats as ds
from drol_stats._families import FAMILIES
from drol_stats._models.penalised import with_alpha
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._solver import ridge as krylov
from drol_stats._solver.newton import left_out_deviances
from drol_stats._solver.problem import Problem
from drol_stats._solver.ridge import _CLOSE, approximate_ridge

MEANS = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}
VARIANCES = {"gaussian": np.ones_like, "binomial": lambda m: m * (1 - m), "poisson": lambda m: m}


def outcome(family, link, rng):
    if family == "binomial":
        return 1.0 * (rng.random(len(link)) < expit(link))
    return 1.0 * rng.poisson(np.exp(link)) if family == "poisson" else rng.normal(link)


def newton(family, design, y, weights, offset, ridge, start, steps=20):
    theta = start
    for _ in range(steps):
        mean = MEANS[family](design @ theta + offset)
        hessian = design.T * (weights * VARIANCES[family](mean)) @ design + np.diag(ridge)
        theta = theta + np.linalg.solve(hessian, design.T @ (weights * (y - mean)) - ridge * theta)
    return theta


@pytest.mark.parametrize("size", [1, 3, 14], ids=["rows", "small clusters", "large clusters"])
@pytest.mark.parametrize("family", MEANS)
def test_the_left_out_deviances_against_refitting(family, size):
    rng, n = np.random.default_rng(0), 100
    x, offset, w = rng.normal(size=(n, 5)), rng.normal(0, 0.3, n), rng.uniform(0.5, 2, n)
    y, cluster = outcome(family, x[:, 0] / 2 + offset, rng), rng.permutation(n) // size
    sampling = Sampling(n, w / w.mean(), cluster if size > 1 else None)
    rows = Rows(x, all_sampling=sampling)
    problem = Problem.regression([rows], y, None, FAMILIES[family], offset).on(np.arange(5))
    problem = replace(problem, y=y, offset=offset)
    design, ridge, w = problem.design, np.append(0, np.full(5, 0.05)), w / w.sum()
    theta = newton(family, design, y, w, offset, ridge, np.zeros(6))

    def by_refitting(steps):
        link = offset.copy()
        for held in cluster == np.unique(cluster)[:, None]:
            link[held] += design[held] @ newton(
                family, design, y, w * ~held, offset, ridge, theta, steps
            )
        return problem.family.deviance(y, link)

    found = left_out_deviances(problem, design @ theta + offset, ridge, sampling)
    assert_allclose(found, by_refitting(1), atol=1e-6)
    in_sample = w @ problem.family.deviance(y, design @ theta + offset)
    assert w @ found - in_sample == pytest.approx(w @ by_refitting(5) - in_sample, rel=0.1)


@pytest.mark.parametrize("p", [6, 150])
@pytest.mark.parametrize("family", MEANS)
def test_the_krylov_path_is_close_to_ridges(family, p, monkeypatch):
    rng = np.random.default_rng(1)
    x, w = rng.normal(3, size=(80, p)) * rng.uniform(0.5, 5, p), rng.uniform(0.5, 2, 80)
    y = outcome(family, ((x - x.mean(axis=0)) / x.std(axis=0)).sum(axis=1) / p**0.5, rng)
    factors, penalties = np.append(0, np.ones(p - 1)), np.array([30, 3, 1])
    rows = Rows(x, all_sampling=Sampling(80, w / w.mean()))
    problem = with_alpha(Problem.regression([rows], y, factors, FAMILIES[family]), 0)
    paths = {_CLOSE: approximate_ridge(problem, penalties)}
    if p < 8:  # then its directions can span all the columns
        monkeypatch.setattr(krylov, "_CLOSE", 1e-6)
        monkeypatch.setattr(krylov, "_AIM", 1e-8)
        paths[1e-4] = approximate_ridge(problem, penalties)
    for k, penalty in enumerate(penalties):
        exact = ds.fit_ridge(x, y, penalty, family=family, sample_weight=w, penalty_factor=factors)
        expected = exact.intercept + x @ exact.coef
        for share, path in paths.items():
            error = path.intercepts[k] + x @ path.coef(k) - expected
            assert np.sqrt(np.mean(error**2)) < share * expected.std()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_ridge_chooses_a_penalty_about_as_good_as_refitting_would(family):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(70, 12))
    y = outcome(family, x.sum(axis=1) / 3.5, rng)
    design = np.column_stack([np.ones(70), (x - x.mean(axis=0)) / x.std(axis=0)])

    def deviance(penalty):
        ridge, w = np.append(0, np.full(12, penalty)), np.full(70, 1 / 70)
        theta = newton(
            family, design, y, w, 0, ridge, np.append(FAMILIES[family].link(y.mean()), np.zeros(12))
        )
        link = [
            design[i] @ newton(family, design, y, w * (np.arange(70) != i), 0, ridge, theta, 4)
            for i in range(70)
        ]
        return FAMILIES[family].deviance(y, np.array(link)).mean()

    penalty = ds.fit_ridge(x, y, family=family).penalty
    assert np.argmin([deviance(penalty * factor) for factor in (0.25, 1, 4)]) == 1
    assert ds.fit_ridge(x, y, "cv_1se", family=family).penalty > penalty


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_one_event_leaves_ridge_and_the_elastic_net_what_they_are(family):
    x = np.random.default_rng(0).normal(size=(60, 8))
    x[0, 0], y = 6, 1.0 * (np.arange(60) == 0)
    ridge = ds.fit_ridge(x, y, family=family)
    assert ridge.coef.all()
    assert_allclose(ridge.coef, ds.fit_ridge(x, y, ridge.penalty, family=family).coef, rtol=1e-4)
    assert_allclose(ds.fit_ridge(x, y, family=family, folds=5).coef, ridge.coef)
    assert_allclose(ds.fit_elastic_net(x, y, family=family).coef, ridge.coef)
    net = ds.fit_elastic_net(x, y, 0.5, family=family)
    assert net.alpha == 0.5
    assert net.coef[0] > 0
    assert net.penalty * 0.5 == pytest.approx(ds.fit_lasso(x, y, family=family).penalty)
