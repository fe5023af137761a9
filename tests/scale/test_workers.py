import os

import joblib
import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from threadpoolctl import threadpool_info, threadpool_limits

import drol_stats as ds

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
