"""Many problems solved from one start, against the conic solver on each."""

import numpy as np
import pytest

import drol_stats as ds
from drol_stats._weights import batches
from drol_stats._weights.losses import LOSSES, optimum
from drol_stats._weights.region import Geometry, project_psd
from drol_stats._weights.sets import region_of

PRIORS = {
    "simplex": None,
    "box": ds.Box(0.1, 0.4),
    "inner ball": ds.Ball([0.25] * 4, 0.1),
    "cut ball": ds.Ball([0.7, 0.1, 0.1, 0.1], 0.4),
    "hull": ds.Hull([[0.5, 0.5, 0, 0], [0, 0.5, 0.5, 0], [0, 0, 0.2, 0.8]]),
    "point": ds.Ball([0.25] * 4, 0),
}


def problems(rank, count):
    rng = np.random.default_rng(0)
    roots, noise = 1 + rng.normal(size=(4, rank)), rng.normal(size=(count, 4, 4))
    return project_psd(roots @ roots.T + 0.3 * (noise + noise.mT)), rng.uniform(size=(count, 4))


@pytest.mark.parametrize("rank", [1, 6])
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("loss", LOSSES)
def test_they_agree(loss, prior, rank):
    gammas, noises = problems(rank, 3 if loss == "regret" and prior == "cut ball" else 20)
    region = region_of(PRIORS[prior], range(4), None)
    start = batches.optima(loss, gammas[:1], region, noises[:1])
    weights, values, _ = batches.optima(loss, gammas, region, noises, start)
    for gamma, own, found, value in zip(gammas, noises, weights, values, strict=True):
        expected = optimum(loss, Geometry.of(gamma), region, own, ties=False)
        assert value == pytest.approx(expected.value, abs=1e-7)
        assert (found - expected.weights) @ gamma @ (found - expected.weights) < 1e-8


@pytest.mark.parametrize("prior", ["simplex", "inner ball", "cut ball"])
def test_few_need_the_conic_solver(prior, monkeypatch):
    gammas, noises = problems(6, 100)
    region, calls = region_of(PRIORS[prior], range(4), None), []
    start = batches.optima("reward", gammas[:1], region, noises[:1])
    monkeypatch.setattr(batches, "optimum", lambda *a, **k: calls.append(1) or optimum(*a, **k))
    batches.optima("reward", gammas, region, noises, start)
    assert len(calls) <= 10
