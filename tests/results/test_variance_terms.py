"""Each term of a coefficient's variance, against the formula in docs/intervals.md."""

import numpy as np
import pandas as pd
import pytest

from drol_stats._inference.covariance import Block, FirstOrderErrors
from drol_stats._inference.draws import Draws
from drol_stats._inference.joint_draws import JointDraws
from drol_stats._inference.least_squares import LeastSquares
from drol_stats._sampling import Sampling

CURVATURE, MARGIN = 4, 1 / 4


def source_mean(value, shared, rest):
    """The error is `shared` times the normal that moves Γ, plus `rest` times one of its own."""
    directions = np.full((2, 1), 0.5)
    influence = np.array([[shared], [rest]])
    return LeastSquares(
        theta=np.array([value]),
        column_means=np.zeros(0),
        sampling=Sampling(2),
        directions=directions,
        adjusted=directions,
        influence=influence,
        residuals=np.array([1.0, -1.0]),
        noise_variance=1.0,
        not_estimable=np.zeros((0, 1)),
    )


def standard_error(weights, means, normals, shared=(0.0, 0.0), rest=(0.0, 0.0), widening=1.0):
    """The package's, for the robust intercept of two sources that have no covariates."""
    influence = pd.DataFrame([1.0, 0.0])  # Only a source's first row moves Γ.
    blocks = [Block([source], np.ones((1, 1)), influence) for source in range(2)]
    errors = FirstOrderErrors(blocks, np.zeros((0, 5)), np.zeros((2, 2)), np.full(2, 0.5), None)
    draws = Draws(
        weights=weights,
        values=np.zeros(len(weights)),
        errors=errors,
        normals=[normals[:, :1], normals[:, 1:], normals[:, :0]],
        means=np.zeros_like(weights),
        widening=widening,
        clusters=30,
        tail=0.005,
    )
    estimates = list(map(source_mean, means, shared, rest))
    return JointDraws(estimates, draws, None).spread(np.ones((1, 1))).standard_error.item()


def on_the_simplex(first):
    return np.column_stack([first, 1 - np.asarray(first)])


def test_weights_that_move_linearly_add_a_quarter_of_their_variance():
    """The intercept moves by 0.2 and by −0.2, so the pair shares nothing."""
    found = standard_error(on_the_simplex([0.5, 0.6, 0.4]), [3.0, 1.0], np.zeros((3, 2)))
    assert found**2 == pytest.approx(0.2**2 + MARGIN * 0.2**2)


def test_what_opposite_draws_share_counts_four_times_more():
    """The means are equal, so the weights alone add nothing.

    The first weight leaves its bound in one draw. The intercept moves by 0.4 and by 0, of which
    the pair shares 0.2.
    """
    normals = np.array([[0.0, 0], [1, 0], [-1, 0]])
    found = standard_error(on_the_simplex([0, 0.4, 0]), [1.0, 1.0], normals, shared=(1.0, 0.0))
    assert found**2 == pytest.approx(0.4**2 / 2 + CURVATURE * 0.2**2)


def test_all_the_terms_together_near_a_bound():
    means, shared, rest = np.array([[2.0, 0.5], [0.3, -0.2], [0.1, 0.15]])
    widening = 1.1
    z = widening * np.random.default_rng(0).normal(size=(50, 2))

    def weights(z):
        return on_the_simplex(np.clip(0.05 + z @ [0.2, -0.1], 0, 1))

    def move(z, shared):
        drawn = np.sum(weights(z) * (means + shared * z), axis=1)
        return (drawn - means @ [0.05, 0.95]) / widening

    normals = np.vstack([np.zeros(2), z, -z])
    independent = np.mean(weights(normals) ** 2 @ rest**2)
    squared_move = np.mean(move(z, shared) ** 2 + move(-z, shared) ** 2) / 2
    even = np.mean((move(z, shared) + move(-z, shared)) ** 2) / 4
    weights_alone = np.mean(move(z, 0) ** 2 + move(-z, 0) ** 2) / 2
    found = standard_error(weights(normals), means, normals, shared, rest, widening)
    variance = independent + squared_move + CURVATURE * even + MARGIN * weights_alone
    assert found == pytest.approx(np.sqrt(variance))
