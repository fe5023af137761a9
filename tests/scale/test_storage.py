"""Sparse and memory-mapped input give the dense result, and are never made dense as a whole."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import drol_stats as ds
from drol_stats._parallel import for_processes
from drol_stats._rows import Rows


def counts(rng, n, p=400):
    return rng.poisson(np.where(np.arange(p) < 5, 1.0, 0.05), size=(n, p)).astype(np.float32)


@pytest.fixture(scope="module")
def dense():
    rng = np.random.default_rng(0)
    xs = [counts(rng, 150) for _ in range(3)]
    ys = [x[:, :5] @ rng.normal(1, size=5) + rng.normal(size=150) for x in xs]
    target = counts(rng, 500)
    target[:, 0] += 1
    return xs, ys, target


def mapped(x, path):
    np.save(path, x)
    return np.load(path, mmap_mode="r")


@pytest.mark.parametrize("learner", ["lasso", "lasso_cv"])
@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.coo_array, mapped])
def test_other_storage_gives_the_dense_fit(dense, form, learner, tmp_path):
    xs, ys, target = dense
    options = {"learner": learner, "folds": 1 if learner == "lasso_cv" else 5}
    expected = ds.drol_fit(xs, ys, target, **options)
    *stored, stored_target = (
        form(x, tmp_path / f"{k}.npy") if form is mapped else form(x)
        for k, x in enumerate([*xs, target])
    )
    fit = ds.drol_fit(stored, ys, stored_target, **options)
    np.testing.assert_allclose(fit.gamma_raw, expected.gamma_raw, rtol=1e-6)
    np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-6)
    np.testing.assert_allclose(fit.predict(stored_target), expected.predict(), atol=1e-5)


def test_a_sparse_matrix_too_large_to_be_dense():
    rng, p = np.random.default_rng(0), 200_000  # the dense target would need 80 GB

    def rows(n, ones=0):
        where = (np.arange(ones), rng.integers(p - 2, size=ones))
        rare = sparse.coo_array((np.ones(ones), where), (n, p - 2))
        return sparse.hstack([rng.normal(size=(n, 2)), rare], format="csr")

    xs = [rows(2000), rows(2000)]
    ys = [x[:, [k]].toarray()[:, 0] + 0.1 * rng.normal(size=2000) for k, x in enumerate(xs)]
    fit = ds.drol_fit(xs, ys, rows(50_000, ones=50_000), folds=2)
    np.testing.assert_allclose(fit.coef.iloc[1:3], 0.5, atol=0.03)


def edited(x, path):
    np.save(path, np.zeros_like(x))
    view = np.load(path, mmap_mode="c")
    view[:] = x
    return view


def replaced(x, path):
    view = mapped(x, path)
    np.save(path.with_suffix(".new.npy"), np.zeros_like(x))
    path.with_suffix(".new.npy").replace(path)
    return view


VIEWS = {
    "transposed": lambda x, path: mapped(x.T.copy(), path).T,
    "reshaped": lambda x, path: mapped(x.ravel("F"), path).reshape(x.shape, order="F"),
    "reversed": lambda x, path: mapped(x[::-1], path)[::-1],
    "sliced": lambda x, path: mapped(np.repeat(x, 2, axis=1), path)[:, 1::2],
    "in a frame": lambda x, path: pd.DataFrame(mapped(x.T.copy(), path).T, copy=False),
    "edited": edited,
    "replaced": replaced,
}


@pytest.mark.parametrize("how", VIEWS)
def test_workers_see_the_values_of_a_memory_map(how, tmp_path):
    data = ds.datasets.dense_linear().sample(100, 30_000)
    plain = [np.asarray(x) for x in [*data.xs.values(), data.x_target]]
    *xs, target = (VIEWS[how](x, tmp_path / f"{k}.npy") for k, x in enumerate(plain))
    ys = list(data.ys.values())
    expected = ds.drol_fit(plain[:-1], ys, plain[-1], folds=2)
    found = ds.drol_fit(xs, ys, target, folds=2, n_jobs=2)
    np.testing.assert_allclose(found.gamma_raw, expected.gamma_raw, rtol=1e-7)


def test_a_memory_map_travels_as_its_place_in_the_file(tmp_path):
    x = mapped(np.arange(1e5).reshape(100, -1), tmp_path / "x.npy").T[::-2, 3:]
    sent = pickle.dumps(for_processes([(Rows(x),)]))
    assert len(sent) < 2000
    np.testing.assert_array_equal(pickle.loads(sent)[0][0].matrix, x)


def test_a_pickled_plug_in_with_ratios_by_source_can_be_assessed(arrays):
    fit = ds.drol_fit(*arrays, correction="none", ratio=["logistic"] * len(arrays[0]))
    assert pickle.loads(pickle.dumps(fit)).assess().lower == pytest.approx(fit.assess().lower)
