import numpy as np
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds
from tests.weight_problems import (
    CURVED,
    INNER,
    POLYHEDRAL,
    by_cvxpy,
    random_gamma,
    random_prior,
    solve,
)

PAIRS = [
    *((loss, kind) for loss in ("reward", "squared_error") for kind in POLYHEDRAL + CURVED + INNER),
    *(("regret", kind) for kind in POLYHEDRAL),
]


def problem(kind, seed):
    rng = np.random.default_rng(seed)
    gamma = random_gamma(rng, 2 + seed % 4)
    return gamma, rng.uniform(0.2, 2, len(gamma)), random_prior(kind, rng, gamma)


@pytest.mark.parametrize(("loss", "kind"), PAIRS)
def test_weights_and_value(loss, kind):
    for seed in range(8):
        gamma, noise, described = problem(kind, seed)
        ours = solve(loss, gamma, noise, described.prior)
        weights, value = by_cvxpy(loss, gamma, noise, described)
        assert_allclose(ours.weights, weights, atol=1e-6, rtol=0)
        assert ours.value == pytest.approx(value, abs=1e-7)
        assert 0 <= ours.gap < 1e-9
        assert (ours.weights[np.abs(weights) < 1e-8] == 0).all()
        assert described.prior.contains(ours.worst_mixture, gamma)


@pytest.mark.parametrize(("loss", "kind"), [*PAIRS, *(("regret", kind) for kind in INNER)])
def test_the_scale_of_gamma_does_not_matter(loss, kind):
    for seed in range(4):
        gamma, noise, described = problem(kind, seed)
        base = solve(loss, gamma, noise, described.prior)
        for scale in (1e-12, 1e-5, 1e12):
            prior = described.prior
            if "model" in kind:
                prior = ds.ModelBall(described.center, described.ball[1] * np.sqrt(scale))
            scaled = solve(loss, gamma * scale, noise * scale, prior)
            assert_allclose(scaled.weights, base.weights, atol=1e-9, rtol=0)
            assert scaled.value / scale == pytest.approx(base.value, abs=1e-9)


@pytest.mark.parametrize("kind", INNER)
def test_regret_on_an_inner_ball(kind):
    """Against the smallest ball around many points of its surface."""
    gamma, noise, described = problem(kind, 1)
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    around = np.column_stack([np.cos(angles), np.sin(angles)]) @ [[1, -1, 0], [1, 1, -2]]
    around *= described.ball[1] / np.linalg.norm(around @ described.ball[0].T, axis=1)[:, None]
    described.generators = lambda: described.center + around
    weights, value = by_cvxpy("regret", gamma, noise, described)
    ours = ds.regret_weights(gamma, described.prior)
    assert_allclose(ours.weights, weights, atol=1e-4)
    assert_allclose(ours.weights, described.center, atol=1e-15)
    assert ours.value == pytest.approx(value, rel=1e-4)
    rival = np.array([0.7, 0.3, 0.0])
    away = described.generators() - rival
    assert ds.worst_case(rival, gamma, "regret", described.prior).value == pytest.approx(
        np.sum(away @ gamma * away, axis=1).max(), rel=1e-4
    )


def test_the_simplex_formula_for_regret_is_wrong_on_a_box():
    gamma, box = np.eye(3), ds.Box(0, [0.4, 1, 1])
    simplex_formula = ds.squared_error_weights(gamma, 0, box).weights
    ours = ds.regret_weights(gamma, box)
    corners = np.array([[0, 1, 0], [0, 0, 1], [0.4, 0.6, 0], [0.4, 0, 0.6]])
    assert_allclose(simplex_formula, [1 / 3] * 3)
    assert np.sum((corners - simplex_formula) ** 2, axis=1).max() == pytest.approx(2 / 3)
    # The first two corners are √2 apart, and the others lie within 1/√2 of their midpoint.
    assert_allclose(ours.weights, [0, 0.5, 0.5], atol=1e-12)
    assert ours.value == pytest.approx(1 / 2)
    assert_allclose(ours.multipliers @ ours.vertices, ours.weights)
