import os
import subprocess
import sys
import threading
import warnings

import joblib
import numpy as np
import pytest
from sklearn import config_context, get_config
from sklearn.ensemble import RandomForestRegressor
from threadpoolctl import threadpool_info, threadpool_limits

import drol_stats as ds
from drol_stats._parallel import Runner

DATA = ds.datasets.sparse_linear(p=60).sample(80, 300)


def fit(**options):
    return ds.drol_fit(DATA.xs, DATA.ys, DATA.x_target, **options)


@pytest.mark.parametrize("learner", ["lasso", RandomForestRegressor(3, max_depth=3)], ids=str)
def test_the_number_of_workers_does_not_change_the_fit(learner):
    serial = fit(learner=learner)
    for count in (2, -1):
        parallel = fit(learner=learner, n_jobs=count)
        np.testing.assert_allclose(parallel.gamma_raw, serial.gamma_raw, rtol=1e-12)
        np.testing.assert_allclose(parallel.predict(), serial.predict(), atol=1e-10)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_share_the_cores(backend, monkeypatch):
    for name in [name for name in os.environ if name.endswith("_NUM_THREADS")]:
        monkeypatch.delenv(name)  # joblib would obey it

    def report_threads(x, y):
        threads = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        return ds.LinearModel(max(threads, default=1), np.zeros(x.shape[1]))

    with threadpool_limits(joblib.cpu_count()), joblib.parallel_config(backend=backend):
        found = fit(learner=report_threads, correction="none", n_jobs=2)
    assert found.source_coef.iloc[0].max() <= max(1, joblib.cpu_count() // 2)


def test_a_workers_error_names_its_source():
    with pytest.raises(ds.DrolError, match="source 's2'.*division"):
        fit(learner={"s1": "lasso", "s2": lambda x, y: 1 / 0, "s3": "lasso"}, n_jobs=2)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_keep_the_users_thread_cap_and_configuration(backend, monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 16)
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.setenv(name, "2")

    def report():
        return max(p["num_threads"] for p in threadpool_info()), get_config()["working_memory"]

    with threadpool_limits(1), config_context(working_memory=7), joblib.parallel_config(backend):
        assert Runner(2).map(report, [()] * 4, "") == [(1, 7)] * 4


def test_threads_that_catch_warnings_leave_the_filters_alone():
    steps = [threading.Event() for _ in range(3)]

    def overlap(first):  # the second to enter is the last to leave
        assert first or steps[0].wait(10)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            steps[0 if first else 1].set()
            assert steps[1 if first else 2].wait(10)
        steps[2].set()

    before = list(warnings.filters), threadpool_info()
    with joblib.parallel_config("threading"):
        Runner(2).map(overlap, [(True,), (False,)], "")
    assert (warnings.filters, threadpool_info()) == before


def test_first_fits_change_no_global_state():
    script = """
import os, sys, warnings
import joblib, scipy.sparse, scipy.special  # their imports change those themselves
import drol_stats as ds
assert not {"sklearn", "matplotlib"} & set(sys.modules)
before = list(warnings.filters), dict(os.environ)
data = ds.datasets.dense_linear().sample(100, 100)
ds.drol_fit(data.xs, data.ys, data.x_target, ratio="none", n_jobs=2, progress=True)
from sklearn.linear_model import LogisticRegression, Ridge
ds.drol_fit(data.xs, data.ys, data.x_target, learner=Ridge(), ratio=LogisticRegression())
assert (warnings.filters, dict(os.environ)) == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
