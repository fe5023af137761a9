import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import drol_stats as ds
from drol_stats._weights import program
from tests.weight_problems import solve

LOSSES = ["reward", "squared_error", "regret"]
NAMED = pd.DataFrame(np.diag([1.0, 2, 4]), index=list("abc"), columns=list("abc"))


def test_the_two_source_formula_has_its_factor_of_two():
    gamma, noise, grid = np.array([[2.0, 0.5], [0.5, 1]]), [1.6, 1], np.linspace(0, 1, 2001)
    worst = np.maximum(noise[0] + 2 * (1 - grid) ** 2, noise[1] + 2 * grid**2)
    assert ds.squared_error_weights(gamma, noise).weights[0] == pytest.approx(grid[worst.argmin()])
    assert grid[worst.argmin()] == pytest.approx(0.5 + 0.6 / (2 * 2))


@pytest.mark.parametrize(("loss", "value"), [("reward", 3), ("squared_error", 2), ("regret", 0)])
@pytest.mark.parametrize("prior", [None, ds.Box(0, 1), ds.Ball([1], 0.2), ds.Hull([[1]])])
def test_one_source(loss, value, prior):
    solution = solve(loss, [[3.0]], [2.0], prior)
    assert (list(solution.weights), solution.value) == ([1], value)


@pytest.mark.parametrize("loss", LOSSES)
def test_duplicates_share_their_weight(loss):
    gamma = np.diag([1.0, 2, 3])
    twice = [0, 1, 2, 0]
    single = solve(loss, gamma, np.ones(3), None)
    double = solve(loss, gamma[np.ix_(twice, twice)], np.ones(4), None)
    assert_allclose(double.weights, single.weights[twice] * [0.5, 1, 1, 0.5], atol=1e-10)
    assert (single.singular, single.unique, double.singular, double.unique) == (0, 1, 1, 0)
    for size in (2, 3):
        assert_allclose(solve(loss, np.zeros((size, size)), 1, None).weights, 1 / size)


def test_the_least_norm_weights_respect_the_prior():
    assert_allclose(
        ds.reward_weights(np.ones((3, 3)), ds.Box(lower=[0.6, 0, 0])).weights, [0.6, 0.2, 0.2]
    )


def test_of_two_duplicates_the_squared_error_takes_the_noisier():
    solution = ds.squared_error_weights(np.ones((3, 3)), [1, 2, 1])
    assert_array_equal(solution.weights, [0, 1, 0])
    assert (solution.singular, solution.unique) == (True, True)


def test_a_weight_that_is_only_just_zero_is_exactly_zero():
    f = np.array([[1.0, 1], [1, -1], [1, 3]])  # all three lie on the supporting line
    assert ds.reward_weights(f @ f.T + np.diag([0, 0, 1])).weights[2] == 0


def test_a_large_common_level_does_not_hide_the_sources():
    shifted = ds.regret_weights(np.diag([1.0, 2, 3]) + 1e8).weights
    assert_allclose(shifted, ds.regret_weights(np.diag([1.0, 2, 3])).weights, atol=1e-7)


def test_the_gap_bounds_the_error_of_an_unfinished_solution(monkeypatch):
    best = ds.reward_weights(NAMED).value
    rough = program.Iterate(np.array([0.5, 0.3, 0.2]), np.zeros(0), np.ones(3, bool))
    monkeypatch.setattr(program, "polish", lambda *_: rough)
    monkeypatch.setattr(program, "_interior_point", lambda _: ("MaxIterations", rough))
    with pytest.raises(ds.SolverError, match="MaxIterations"):
        ds.reward_weights(NAMED)
    monkeypatch.setattr(program, "_MOST_GAP", 1.0)
    found = ds.reward_weights(NAMED)
    assert 0.01 < found.value - best <= found.gap


def test_vectors_by_name():
    by_name = ds.squared_error_weights(NAMED, {"c": 3, "a": 1, "b": 2}, ds.Box(upper={"c": 0.3}))
    in_order = ds.squared_error_weights(NAMED.to_numpy(), [1, 2, 3], ds.Box(0, [1, 1, 0.3]))
    assert list(by_name.weights.index) == list("abc")
    assert_allclose(by_name.weights, in_order.weights)
    center = pd.Series({"c": 0.5, "b": 0.3, "a": 0.2})
    assert_allclose(ds.regret_weights(NAMED[::-1], ds.Ball(center, 0.1)).weights, [0.2, 0.3, 0.5])


def test_radius_path():
    path = ds.radius_path(NAMED, [0, 0.1, 2], center=[0, 0.5, 0.5])
    assert_allclose(path.weights.loc[0], [0, 0.5, 0.5], atol=1e-12)
    assert_allclose(
        path.weights.loc[0.1], ds.reward_weights(NAMED, ds.Ball([0, 0.5, 0.5], 0.1)).weights
    )
    assert_allclose(path.weights.loc[2], np.array([4, 2, 1]) / 7)
    assert path.value.is_monotonic_decreasing


@pytest.mark.parametrize(
    ("gamma", "message"),
    [
        ([[1, 0.5], [0.4, 1]], "not symmetric"),
        (np.array([[1, 2], [2, 1]]) * 1e-14, "not positive semidefinite"),
        ([[1, np.nan], [np.nan, 1]], "missing or infinite"),
        ([[1, 0, 0], [0, 1, 0]], "square"),
        (NAMED.rename(index={"a": "z"}), "same sources as rows and columns"),
    ],
)
def test_bad_gamma(gamma, message):
    with pytest.raises(ValueError, match=message):
        ds.reward_weights(gamma)


def test_rounding_in_gamma_is_forgiven():
    assert_allclose(ds.reward_weights([[1, -1 - 1e-10], [-1, 1]]).weights, [0.5, 0.5])


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: ds.Box(0.4, 1), "empty.*`lower` sums to 1.2"),
        (lambda: ds.Box(0, 0.3), "empty.*`upper` sums to 0.9"),
        (lambda: ds.Box({"b": 0.5}, 0.4), "empty.*exceeds `upper` for source 'b'"),
        (lambda: ds.Polytope([[1, 1, 0], [0, 0, 1]], [0.3, 0.3]), "empty"),
        (lambda: ds.Polytope(A_eq=[[1, 1, 1]], b_eq=[2]), "empty"),
        (lambda: ds.Ball([1, 0, 0], 0.1) & ds.Ball([0, 1, 0], 0.1), "empty"),
        (lambda: ds.Hull([[1, 0, 0]]) & ds.Box(0.1), "empty"),
        (lambda: ds.Ball([0.5, 0.4, 0.2], 0.1), "`center` of Ball is off the simplex.*1.1"),
        (lambda: ds.ModelBall([1.5, -0.5, 0], 0.1), "off the simplex.*negative"),
        (lambda: ds.Ball([0.5, 0.5], 0.1), "wrong length: 2 entries for 3 sources"),
        (lambda: ds.Ball({"a": 0.5, "b": 0.5}, 0.1), "no entry for source 'c'"),
        (lambda: ds.Ball([1, 0, 0], -1), "`radius` must be at least 0"),
        (lambda: ds.Box(upper={"d": 0.5}), "names 'd', but the sources are"),
        (lambda: ds.Polytope([[1, 0, 0]], [1, 2]), "`b` of Polytope has 2 values for 1 rows"),
        (lambda: [0.2, 0.3, 0.5], "`prior` must be None or"),
    ],
)
def test_bad_priors(loss, prior, message):
    with pytest.raises(ds.DrolError, match=message):
        solve(loss, NAMED, 1, prior())


def test_regret_refuses_a_ball_cut_by_a_box_but_not_an_idle_one():
    with pytest.raises(ValueError, match="NP-hard.*Use a `Box`"):
        ds.regret_weights(NAMED, ds.Ball([0.8, 0.1, 0.1], 0.3) & ds.Box(0.02))
    box = ds.Box(0.2, 0.4)
    idle = ds.regret_weights(NAMED, box & ds.Ball([0.3, 0.3, 0.4], 0.4))
    assert_allclose(idle.weights, ds.regret_weights(NAMED, box).weights)
    on_a_segment = ds.regret_weights(np.eye(2), ds.Ball([0.9, 0.1], 0.3 * np.sqrt(2)))
    assert_allclose(on_a_segment.weights, [0.8, 0.2])


@pytest.mark.parametrize("radius", 10.0 ** -np.arange(2, 11))
@pytest.mark.parametrize("center", [[0, 0, 1], [0.2, 0.3, 0.5]])
def test_a_tiny_ball_moves_the_weights_by_its_radius(center, radius):
    weights = ds.reward_weights(NAMED, ds.Ball(center, radius)).weights
    assert np.linalg.norm(weights - center) == pytest.approx(radius, abs=2e-9)


@pytest.mark.parametrize("radius", [0, 0.05, 0.3, None])
def test_the_cheap_proof_of_uniqueness_agrees_with_the_search(radius, monkeypatch):
    rng = np.random.default_rng(0)
    prior = None if radius is None else ds.Ball(np.full(12, 1 / 12), radius)
    models = [rng.normal(level, size=(12, 3)) for level in (0, 0.3, 2) for _ in range(3)]
    models.append(models[-1][np.arange(12) // 2])
    quick = [ds.reward_weights(f @ f.T, prior) for f in models]
    monkeypatch.setattr("drol_stats._weights.losses.is_clearly_unique", lambda *_: False)
    for f, found in zip(models, quick, strict=True):
        searched = ds.reward_weights(f @ f.T, prior)
        assert found.unique == searched.unique
        assert_allclose(found.weights, searched.weights, atol=1e-6)
    assert {found.unique for found in quick} >= ({True, False} if radius is None else {True})
