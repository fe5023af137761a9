"""Sparse and memory-mapped input give the dense result, and are never made dense as a whole."""

import numpy as np
import pytest
from scipy import sparse

import drol_stats as ds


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
