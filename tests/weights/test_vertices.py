import math
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds
from tests.weight_problems import random_prior


def as_set(points):
    return {tuple(row) for row in np.round(np.asarray(points, dtype=float), 7) + 0.0}


@pytest.mark.parametrize("kind", ["box", "polytope", "flat"])
@pytest.mark.parametrize("size", [2, 3, 4, 5])
def test_against_every_basis(kind, size):
    for seed in range(4):
        described = random_prior(kind, np.random.default_rng(seed), np.eye(size))
        found, expected = described.prior.vertices(), as_set(described.generators())
        assert (as_set(found), len(found)) == (expected, len(expected))


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (ds.Polytope([[1, -1, 0], [-1, 1, 0]], [0, 0]), [[0.5, 0.5, 0], [0, 0, 1]]),
        (ds.Polytope([[1, -1, 0], [0, 1, -1], [-1, 0, 1]], [0, 0, 0]), [[1 / 3] * 3]),
        (ds.Polytope([[1, 1, 0, 0]], [0]), [[0, 0, 1, 0], [0, 0, 0, 1]]),
        (ds.Polytope([[1, 1, 1], [0, 0, 0], [2, 1, 0], [4, 2, 0]], [1, 0, 2, 4]), np.eye(3)),
        (ds.Polytope(A_eq=[[1, 1, 0], [2, 2, 0]], b_eq=[0.5, 1]), [[0.5, 0, 0.5], [0, 0.5, 0.5]]),
        (ds.Polytope([[1e9, -1e9]], [0]), [[0.5, 0.5], [0, 1]]),
        (ds.Box([0.2, 0.3, 0.5], 1), [[0.2, 0.3, 0.5]]),
        (ds.Box([0.2, 0, 0], [0.2, 1, 1]), [[0.2, 0.8, 0], [0.2, 0, 0.8]]),
        (ds.Hull([[1, 0], [1, 0], [0.5, 0.5], [0.7, 0.3]]), [[1, 0], [0.5, 0.5]]),
        (ds.Hull([[1, 0, 0], [0, 0.5, 0.5]]) & ds.Hull([[0, 1, 0], [0.5, 0, 0.5]]), [[1 / 3] * 3]),
        (ds.Ball([0.2, 0.8, 0], 0), [[0.2, 0.8, 0]]),
    ],
)
def test_flat_and_redundant_sets(prior, expected):
    found = prior.vertices()
    assert (as_set(found), len(found)) == (as_set(expected), len(expected))
    gamma = np.diag(np.arange(1.0, found.shape[1] + 1))
    for weights in (ds.reward_weights, ds.regret_weights):
        assert_allclose(
            weights(gamma, prior).weights, weights(gamma, ds.Hull(expected)).weights, atol=1e-9
        )


@pytest.mark.parametrize(("size", "top"), [(6, 2), (9, 3), (12, 6)])
def test_vertices_on_many_facets_are_listed_once(size, top):
    as_polytope = ds.Polytope(np.eye(size) + 1, np.full(size, 1 + 1 / top))  # goes through Qhull
    assert len(as_polytope.vertices()) == math.comb(size, top)
    assert as_set(as_polytope.vertices()) == as_set(ds.Box(0, 1 / top).vertices(size))


def test_diameter_and_membership():
    box = ds.Box(0, 0.5)
    assert box.diameter(4) == pytest.approx(1)
    assert [0.5, 0.25, 0.25] in box
    assert [0.6, 0.2, 0.2] not in box
    assert [0.5, 0.2, 0.2] not in box
    hull = ds.Hull([{"a": 1}, {"b": 0.5, "c": 0.5}])
    assert {"c": 0.25, "b": 0.25, "a": 0.5} in hull
    assert {"c": 0.3, "b": 0.2, "a": 0.5} not in hull
    assert list(hull.vertices().columns) == ["a", "b", "c"]
    with pytest.raises(ValueError, match="pass `sources`"):
        box.vertices()
    with pytest.raises(ValueError, match="is curved"):
        ds.Ball([1, 0, 0], 0.5).diameter()


@pytest.mark.parametrize("extra", [ds.Simplex(), ds.Polytope([np.arange(30)], [15])])
def test_too_many_vertices_are_refused_in_little_memory(extra):
    prior = ds.Box(0, 0.07) & extra
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit of (50,000|41,002)"):
        ds.regret_weights(np.eye(30), prior)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6
    assert ds.reward_weights(np.eye(30), prior).weights in prior
