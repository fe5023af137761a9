import os
import sys

# The problems here are small, and the tests run in parallel.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import drol_stats as ds

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
threadpool_limits(1)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def data():
    """Three linear sources of unequal size, and a shifted target."""
    return ds.datasets.dense_linear(p=4, seed=3).sample([150, 170, 203], 400, seed=1)


@pytest.fixture
def arrays(data):
    return data.xs, data.ys, data.x_target


@pytest.fixture
def one_split(monkeypatch):
    """A search does not repeat its folds, so `folds` holds all that its scores depend on."""
    monkeypatch.setattr("drol_stats._selection.search._MOST_SPLITS", 1)


@pytest.fixture
def wide():
    """More columns than rows."""
    return ds.datasets.sparse_linear(p=120, s=3, shift=1.0, seed=2).sample(90, 300, seed=1)
