"""The solver on dependent columns: it finishes, is optimal, and ignores the columns' order."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import drol_stats as ds
from tests.solver.test_penalised import kkt_error
from validation.alike_columns import KINDS, dummies

SEEDS = st.integers(0, 9999)
SHAPES = st.sampled_from([(12, 40), (24, 200), (60, 12), (240, 320)])


def draw(kind, seed, shape):
    rng = np.random.default_rng(seed)
    x = kind(rng, *shape)
    x = x[:, x.std(axis=0) > 0]
    signal = x[:, rng.integers(x.shape[1], size=4)] @ rng.normal(size=4)
    y = signal / signal.std() + rng.choice([0.05, 1]) * rng.normal(size=len(x))
    return x, y, rng.permutation(x.shape[1])


def assert_permuted(model, other, x, order):
    assert_allclose(
        other.coef * x.std(axis=0)[order], (model.coef * x.std(axis=0))[order], atol=1e-6
    )


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12)
@given(SEEDS, SHAPES, st.sampled_from([0.1, 1e-3, "scaled", "cv"]))
def test_the_lasso(kind, seed, shape, penalty):
    x, y, order = draw(kind, seed, shape)
    model = ds.fit_lasso(x, y, penalty, folds=3)
    assert kkt_error(x, y - model.predict(x), model) < 1e-6
    assert_permuted(model, ds.fit_lasso(x[:, order], y, penalty, folds=3), x, order)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8)
@given(SEEDS, SHAPES, st.sampled_from([0.02, 1e-3, "theory"]))
def test_the_logistic_lasso(kind, seed, shape, penalty):
    x, y, order = draw(kind, seed, shape)
    label = y > np.median(y)
    model = ds.fit_logistic_ratio(x[~label], x[label], penalty)
    assert kkt_error(x, label - expit(model.predict_log(x)), model) < 1e-6
    other = ds.fit_logistic_ratio(x[~label][:, order], x[label][:, order], penalty)
    assert_permuted(model, other, x, order)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_no_solution_has_a_smaller_norm(kind, seed):
    """All solutions share their fitted values and their L1 norm, so CVXPY can search them."""
    x, y, _ = draw(kind, seed, (24, 32))
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    model = ds.fit_lasso(z, y, 0.02)
    score = (y - model.predict(z)) @ z / 24 / 0.02
    pressing = np.abs(score) > 1 - 1e-7
    beta = cp.Variable(pressing.sum())
    same = [z[:, pressing] @ beta == z @ model.coef, cp.multiply(score[pressing], beta) >= 0]
    cp.Problem(cp.Minimize(cp.sum_squares(beta)), same).solve(cp.CLARABEL)
    assert model.coef @ model.coef <= beta.value @ beta.value * (1 + 1e-6)


@pytest.mark.parametrize(
    ("means", "effects"),
    [
        ([-3, -1, 1, 3], [-2.9, -0.9, 0.9, 2.9]),  # the least norm centres the effects
        ([-2, -1, 1, 30], [-2.8, -1.8, 0, 29]),  # or goes as far as their signs allow
    ],
)
@pytest.mark.parametrize("unpenalised", [False, True])
def test_a_full_set_of_dummies(means, effects, unpenalised):
    x = np.eye(4)[np.arange(24) % 4]
    y, penalty, factors = x @ means, 0.1 / 4 / x[:, 0].std(), None
    if unpenalised:  # a column that says nothing of y, but rescales the factors to 5 / 4
        x, penalty, factors = np.c_[x, np.arange(24) // 4], penalty * 4 / 5, [1, 1, 1, 1, 0]
    assert_allclose(
        ds.fit_lasso(x, y, penalty, penalty_factor=factors).coef[:4], effects, atol=1e-9
    )


@pytest.mark.parametrize("alpha", [1, 0.5])
def test_a_tie_is_the_limit_of_the_elastic_net(alpha):
    rng = np.random.default_rng(0)
    x = dummies(rng, 48, 24)
    x = np.c_[x, x[:, :3], -x[:, :2]]
    y = x @ rng.normal(size=x.shape[1]) + rng.normal(size=48)
    blurred = x + 1e-9 * (alpha < 1) * rng.normal(size=x.shape)  # so that no copies are merged
    near = ds.fit_elastic_net(blurred, y, alpha - 1e-6, 0.05)
    assert_allclose(ds.fit_elastic_net(x, y, alpha, 0.05).coef, near.coef, atol=1e-5)


def test_columns_that_tie_in_training_share_the_held_out_prediction():
    rng = np.random.default_rng(3)
    x = np.repeat(rng.normal(size=(40, 5)), 2, axis=1)
    y, labels = x[:, ::2] @ [2, 1, 0, 0, 0] + rng.normal(size=40), np.arange(40) % 2
    x[labels == 0, 1::2] = rng.normal(size=(20, 5))
    model = ds.fit_lasso(x, y, "cv", folds=labels)
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    grid = np.abs(z.T @ y).max() / 40 * np.geomspace(1, 1e-4, 100)[:40]
    errors = [
        sum(
            np.sum((y[held] - ds.fit_lasso(x[~held], y[~held], penalty).predict(x[held])) ** 2)
            for held in (labels == 0, labels == 1)
        )
        for penalty in grid
    ]
    assert model.penalty == pytest.approx(grid[np.argmin(errors)])
