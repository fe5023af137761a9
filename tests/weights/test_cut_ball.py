"""Regret on a ball that the simplex cuts, against samples of the set and against polytopes."""

import numpy as np
import pytest
from scipy.optimize import minimize

import drol_stats as ds


def problem(seed, size, kind, rank=None):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(rank or size, size)) * rng.uniform(0.2, 2, (rank or size, 1))
    gamma = root.T @ root
    centre = rng.dirichlet(np.ones(size)) * (np.arange(size) >= seed % 3)
    centre /= centre.sum()
    metric = np.eye(size) if kind is ds.Ball else root
    reach = np.linalg.norm((np.eye(size) - centre) @ metric.T, axis=1).max()
    return gamma, centre, rng.uniform(0.2, 0.95) * reach, metric


def boundary(centre, radius, metric, count):
    """From the centre towards random points near the faces, as far as the ball allows."""
    rng = np.random.default_rng(0)
    ends = np.vstack([rng.dirichlet(np.full(len(centre), a), count // 3) for a in (0.02, 0.2, 1)])
    lengths = np.linalg.norm((ends - centre) @ metric.T, axis=1, keepdims=True)
    return centre + (ends - centre) * radius / np.maximum(lengths, radius)


def regrets(points, weights, gamma):
    return np.einsum("ik,kl,il->i", points - weights, gamma, points - weights)


@pytest.mark.parametrize("kind", [ds.Ball, ds.ModelBall])
@pytest.mark.parametrize(("size", "rank"), [(3, None), (4, None), (4, 1), (5, 2), (6, None)])
@pytest.mark.parametrize("seed", range(3))
def test_the_solution_is_certified_from_both_sides(seed, size, rank, kind):
    gamma, centre, radius, metric = problem(seed, size, kind, rank)
    found = ds.regret_weights(gamma, prior := kind(centre, radius))
    assert found.gap <= 1e-7 * found.value
    # Below: no model does better than this on a mixture of points of the set.
    assert all(prior.contains(point, gamma) for point in (found.weights, *found.vertices))
    mean = found.multipliers @ found.vertices
    assert (
        found.multipliers @ regrets(found.vertices, mean, gamma) >= found.value - found.gap - 1e-9
    )
    # Above: neither a sample of the set, nor a climb from its farthest points, gets further.
    points = boundary(centre, radius, metric, 60_000)
    for weights in (found.weights, np.eye(size)[0], centre):
        value = ds.worst_case(weights, gamma, "regret", prior).value
        sampled = regrets(points, weights, gamma)
        assert 0.85 * value <= sampled.max() <= value * (1 + 1e-8)
        constraints = [
            {"type": "eq", "fun": lambda q: q.sum() - 1},
            {"type": "ineq", "fun": lambda q: radius**2 - np.sum((metric @ (q - centre)) ** 2)},
        ]
        for start in points[np.argsort(-sampled)[[0, 100, 3000]]]:
            climb = minimize(
                lambda q, w=weights: -regrets(q[None], w, gamma)[0], start, method="SLSQP",
                bounds=[(0, 1)] * size, constraints=constraints, tol=1e-12,
            )  # fmt: skip
            assert not climb.success or -climb.fun <= value * (1 + 1e-6)
    assert ds.worst_case(found.weights, gamma, "regret", prior).value == pytest.approx(found.value)


@pytest.mark.parametrize("kind", [ds.Ball, ds.ModelBall])
@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.parametrize("seed", range(3))
def test_it_lies_between_an_inner_and_an_outer_polygon(seed, rank, kind):
    gamma, centre, radius, metric = problem(seed, 3, kind, rank)
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    plane = np.linalg.svd(metric @ (np.eye(3) - 1 / 3))[0][:, :2]
    circle = np.column_stack([np.cos(angles), np.sin(angles)])[:, : plane.shape[1]]
    normals = circle @ plane.T @ metric
    inner, outer = (
        ds.regret_weights(gamma, ds.Polytope(normals, normals @ centre + radius * share)).value
        for share in (np.cos(np.pi / 200), 1)
    )
    assert (
        inner * (1 - 1e-7)
        <= ds.regret_weights(gamma, kind(centre, radius)).value
        <= outer * (1 + 1e-7)
    )
    assert outer <= inner * 1.002


def test_the_only_feasible_maximum_can_be_a_local_one():
    """The long axis's far end lies outside the simplex, and its near end inside."""
    centre, along = np.array([0.1, 0.6, 0.3]), np.array([2, -1, -1]) / np.sqrt(6)
    found = ds.worst_case(
        centre + 0.01 * along, np.outer(along, along), "regret", ds.Ball(centre, 0.3)
    )
    np.testing.assert_allclose(found.mixture, centre + 0.3 * along, atol=1e-7)
    assert found.value == pytest.approx(0.29**2)


def test_equal_sources_and_symmetry():
    ball = ds.Ball([0.25] * 4, 0.5)
    assert ds.regret_weights(np.ones((4, 4)), ball).value == 0
    found = ds.regret_weights(np.eye(4), ball)
    assert found.value == pytest.approx(0.25)
    np.testing.assert_allclose(found.weights, 0.25, atol=1e-4)


def test_a_fit_its_path_and_its_plots_take_such_a_ball(arrays):
    fit = ds.drol_fit(*arrays, loss="regret", prior=ds.Ball([0.7, 0.3, 0], 0.3))
    values = fit.radius_path([0.1, 0.3, 0.6, 2], [0.7, 0.3, 0]).value
    assert values.is_monotonic_increasing
    assert [values[0.3], values[2]] == pytest.approx([fit.value, fit.update(prior=None).value])
    assert fit.plot("path", radii=[0.1, 0.5]).get_xlabel() == "radius of the ball"
    assert "robust: regret" in fit.plot("geometry").get_legend_handles_labels()[1]


def test_too_many_sources_are_refused():
    with pytest.raises(ValueError, match="at most 16 sources, and there are 17"):
        ds.regret_weights(np.eye(17), ds.Ball(np.eye(17)[0], 0.3))


def test_a_local_maximum_whose_multiplier_lies_far_from_the_top_eigenvalue():
    gamma = np.array(
        [[12, 2, 7, -4, -10], [2, 27, 3, -18, -9], [7, 3, 19, -1, -7], [-4, -18, -1, 23, 3],
         [-10, -9, -7, 3, 13]]
    )  # fmt: skip
    found = ds.regret_weights(gamma, ds.Ball([0.5, 0.1, 0.3, 0.1, 0], 0.6))
    point = np.array([[0.2497569035, 0, 0.0585514769, 0.5602105216, 0.1314810980]])
    assert regrets(point, found.weights, gamma)[0] <= found.value + 1e-8
