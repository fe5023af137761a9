"""A real scheduler and two worker processes, on loopback."""

import os
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import drol_stats as ds
from validation.catalogue import STUDIES
from validation.runner import run_study


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as connection:
        yield connection


def test_a_fit_equals_the_serial_one_and_each_worker_gets_the_target_once(client):
    data = ds.datasets.sparse_linear(p=60).sample(80, 5000)
    shape = data.x_target.shape

    class Arrivals(WorkerPlugin):
        def setup(self, worker):
            self.worker, worker.targets = worker, 0

        def transition(self, key, start, finish, **details):
            if finish == "memory" and getattr(self.worker.data.get(key), "shape", None) == shape:
                self.worker.targets += 1

    client.amm.stop()  # on a slow run it would drop idle copies, which are then sent again
    client.register_plugin(Arrivals())
    with joblib.parallel_config(backend="dask"):
        fit = ds.drol_fit(data.xs, data.ys, data.x_target, n_jobs=-1)
    serial = ds.drol_fit(data.xs, data.ys, data.x_target)
    np.testing.assert_allclose(fit.gamma_raw, serial.gamma_raw, rtol=1e-12)
    np.testing.assert_allclose(fit.coef, serial.coef, atol=1e-10)
    assert max(client.run(lambda dask_worker: dask_worker.targets).values()) == 1


def test_a_study_survives_the_loss_of_a_worker(client, tmp_path):
    study, here, marker = STUDIES["target-size"], os.getpid(), str(tmp_path / "died")
    real = study.one_round

    def fatal_once(seed, **cell):
        if seed == 2 and os.getpid() != here and not Path(marker).exists():
            Path(marker).touch()
            os._exit(1)
        return real(seed, **cell)

    fragile = replace(study, one_round=fatal_once)
    with joblib.parallel_config(backend="dask"):
        records = run_study(fragile, study.quick_cells, 5, tmp_path / "dask", -1)
    assert Path(marker).exists()
    pd.testing.assert_frame_equal(records, run_study(study, study.quick_cells, 5, tmp_path))


def test_a_reproduction_runs_on_the_cluster(client):
    with joblib.parallel_config(backend="dask"):
        found = ds.theory.reproduce("theorem-4.1", rounds=2, n_jobs=-1)
    pd.testing.assert_frame_equal(found.table, ds.theory.reproduce("theorem-4.1", rounds=2).table)
