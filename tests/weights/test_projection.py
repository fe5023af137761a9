"""The projection of Γ̂ on the positive semidefinite matrices leaves no rounding to solve on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ortho_group

import drol_stats as ds
from drol_stats._weights.region import project_psd


def with_eigenvalues(values, seed):
    vectors = ortho_group.rvs(len(values), random_state=seed)
    matrix = (vectors * values) @ vectors.T
    return (matrix + matrix.T) / 2, vectors


@pytest.mark.parametrize("values", [[-3, -2, -1], [-3, -2, 0], [-1e-9, 0, 0], [-1e9, -1, 0]])
def test_without_a_positive_eigenvalue_the_projection_is_exactly_zero(values):
    stack = np.array([with_eigenvalues(values, seed)[0] for seed in range(20)])
    assert_array_equal(project_psd(stack), 0)


@pytest.mark.parametrize("small", [1e-3, 1e-6, 1e-9])
def test_a_small_positive_part_keeps_its_rank_and_its_ties(small):
    for seed in range(20):
        gamma, vectors = with_eigenvalues([-3, -2, -1, small], seed)
        exact = np.outer(vectors[:, -1], vectors[:, -1])
        projected = project_psd(gamma)
        assert_allclose(projected / small, exact, atol=1e-5)
        found, expected = ds.reward_weights(projected), ds.reward_weights(exact)
        assert_allclose(found.weights, expected.weights, atol=1e-4)


def test_each_matrix_of_a_stack_is_projected_on_its_own():
    definite, _ = with_eigenvalues([1e-12, 2e-12, 3e-12], 0)
    negative, _ = with_eigenvalues([-3e6, -2e6, -1e6], 1)
    mixed, vectors = with_eigenvalues([-1, 2, 3], 2)
    projected = project_psd(np.array([definite, negative, mixed]))
    assert_array_equal(projected[0], definite)
    assert_array_equal(projected[1], 0)
    assert_allclose(projected[2], (vectors * [0, 2, 3]) @ vectors.T, atol=1e-14)


# Regret takes the centre of an enclosing ball, where no point's weight exceeds a half.
@pytest.mark.parametrize(("loss", "largest_weight"), [("reward", 1), ("regret", 0.5)])
def test_a_negative_definite_estimate_gives_equal_weights(loss, largest_weight):
    data = ds.datasets.sparse_linear(3, 300, 5, norm=0.03, seed=0).sample(800, 2000, seed=800_000)
    with pytest.warns(ds.DrolWarning, match="selected no column"):
        fit = ds.drol_fit(
            data.xs, data.ys, data.x_target, loss=loss, learner="lasso", ratio="logistic_l1"
        )
    assert np.linalg.eigvalsh(fit.gamma_raw)[-1] < 0
    assert_allclose(fit.weights, 1 / 3)
    assert_allclose(fit.confint("weights"), [[0, largest_weight]] * 3, atol=1e-9)
