import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import drol_stats as ds
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._solver import left_out, ridge
from drol_stats._solver.left_out import left_out_error
from drol_stats._solver.problem import Problem

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("p", [3, 70])
@pytest.mark.parametrize("size", [1, 3, 13])
def test_the_left_out_error_equals_that_of_refitting(p, size, monkeypatch):
    monkeypatch.setattr(left_out, "_SMALL_GROUP", 4)
    x, y, w = RNG.normal(size=(40, p)), RNG.normal(size=40), RNG.uniform(0.5, 2, 40)
    cluster, factors = RNG.permutation(40) // size, np.append(0, RNG.uniform(1, 2, p - 1))
    sampling = Sampling(40, w, cluster)
    blocks = [
        Rows(x[rows], all_sampling=sampling.subset(rows)) for rows in np.split(np.arange(40), [25])
    ]
    problem = Problem.regression(blocks, y, factors)
    found = left_out_error(ridge.Spectrum.of(problem), np.array([0.3]))[0]

    design = np.column_stack([np.arange(40) < 25, np.arange(40) >= 25, x])
    penalty = 0.3 * w.sum() / problem.unit * problem.factors * problem.columns.moments.scale**2
    total = 0
    for g in np.unique(cluster):
        rest = design.T * (w * (cluster != g))
        coef = np.linalg.solve(rest @ design + np.diag([0, 0, *penalty]), rest @ y)
        total += (w * (cluster == g)) @ (y - design @ coef) ** 2
    assert_allclose(found, total / w.sum(), rtol=1e-7)


@pytest.mark.parametrize("size", [1, 4])
def test_the_left_out_error_stays_exact_near_interpolation(size):
    rng = np.random.default_rng(1)
    x, y, groups = rng.normal(size=(20, 40_000)), rng.normal(size=20), np.arange(20) // size
    problem = Problem.regression([Rows(x, all_sampling=Sampling(20, cluster=groups))], y)
    found = left_out_error(ridge.Spectrum.of(problem), np.array([1e-6]))[0]

    z = (x - x.mean(axis=0)) / x.std(axis=0)
    kernel, errors = z @ z.T / 20, []
    for held in groups == np.unique(groups)[:, None]:
        ones = np.ones((np.sum(~held), 1))
        inner = kernel[~held][:, ~held] + 1e-6 / y.std() * np.eye(len(ones))
        *dual, level = np.linalg.solve(np.block([[inner, ones], [ones.T, 0]]), [*y[~held], 0])
        errors += [*(y[held] - level - kernel[held][:, ~held] @ dual)]
    assert_allclose(found, np.mean(np.square(errors)), rtol=1e-5)


def test_a_wide_fit_takes_one_decomposition_of_n_by_n(monkeypatch):
    shapes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda a, **k: shapes.append(a.shape) or eigh(a, **k))
    x = 1.0 * (RNG.random((30, 200)) < 0.2)
    dense = ds.fit_ridge(x, x[:, :50].sum(axis=1))
    assert shapes == [(30, 30)]
    monkeypatch.setattr(ridge, "_BLOCK_CELLS", 500)
    assert_allclose(ds.fit_ridge(sparse.csr_array(x), x[:, :50].sum(axis=1)).coef, dense.coef)


def test_the_elastic_net_finds_whether_the_signal_is_dense():
    x, noise = RNG.normal(size=(80, 40)), RNG.normal(size=80)
    assert ds.fit_elastic_net(x, 3 * x[:, 0] + noise).alpha == 1
    assert ds.fit_elastic_net(x, x.sum(axis=1) / 4 + noise).alpha == 0


@pytest.mark.parametrize("learner", ["lasso", "lasso_cv", "ridge", "elastic_net"])
def test_unpenalized_terms_are_orthogonal_to_the_residuals(learner):
    data = ds.datasets.dense_linear(1, 6, norm=0.5).sample(60, 1).frames()[0]
    data["g"] = np.resize(list("abc"), 60)
    options = {"learner": learner, "unpenalized": ["g", "I(x0^2)"], "correction": "none"}
    residuals = data["y"] - ds.drol("y ~ . + I(x0^2)", data, "source", **options).predict()
    assert_allclose(
        [*residuals.groupby(data["g"]).sum(), residuals @ data["x0"] ** 2], 0, atol=1e-8
    )
    assert abs(residuals @ data["x1"]) > 1e-3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x, y: ds.fit_elastic_net(x, y, penalty=1), "needs one `alpha`"),
        (lambda x, y: ds.fit_elastic_net(x, y, 1.5), "between 0 and 1"),
        (lambda x, y: ds.fit_ridge(x, y, penalty_factor=[1, -1]), "at least 0"),
        (lambda x, y: ds.drol_fit([x], [y], unpenalized="x9"), "`unpenalized` has 'x9'"),
        (lambda x, y: ds.drol_fit([x], [y], unpenalized=0, learner=ds.fit_ols), "built-in"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ds.DrolError, match=words):
        call(RNG.normal(size=(20, 2)), RNG.normal(size=20))


@pytest.mark.parametrize("factors", [None, np.append(0, np.linspace(1, 2, 159))])
def test_repeated_rows_give_the_same_fit_from_a_smaller_decomposition(factors, monkeypatch):
    rng = np.random.default_rng(2)
    lines = rng.normal(5, size=(50, 160))
    grown = [rng.choice(50, size) for size in (60, 45, 30)]
    blocks = [
        Rows(lines[own], all_sampling=Sampling(len(own), rng.uniform(0.5, 2, len(own)), own))
        for own in grown
    ]
    problem = Problem.regression(blocks, rng.normal(size=135), factors)
    assert ridge.small_column_space(problem.columns).dimension <= 53
    small = ridge.Spectrum.of(problem)
    monkeypatch.setattr(ridge, "small_column_space", lambda columns: None)
    whole, penalties = ridge.Spectrum.of(problem), np.array([3, 0.01])
    assert_allclose(small.path(penalties).slopes, whole.path(penalties).slopes, atol=1e-9)
    errors = [left_out_error(spectrum, penalties) for spectrum in (small, whole)]
    assert_allclose(*errors, rtol=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("copies", [1, 3])
def test_rare_sparse_columns_give_the_dense_fit(family, copies):
    """Beside them are a free column, and one whose origin would swamp an uncentred product."""
    rng = np.random.default_rng(0)
    x = np.tile(1.0 * (rng.random((360 // copies, 600)) < 0.02), (copies, 1))
    x[:, 0], x[:, 1] = x[:, 2:50].sum(axis=1), 1e6 + x[:, 50:99].sum(axis=1)
    y = x[:, 0] + x[:, 50:300].sum(axis=1) + rng.normal(size=360)
    y = y > np.median(y) if family == "binomial" else y
    options = {"learner": "ridge", "borrow": "shared", "demean": True, "correction": "none"}
    options |= {"sample_weight": np.split(rng.uniform(1, 3, 360), 2), "unpenalized": [0]}
    dense, rare = (
        ds.drol_fit(list(map(kind, np.split(x, 2))), np.split(y, 2), family=family, **options)
        for kind in (np.array, sparse.csr_array)
    )
    assert dense.source_coef.iloc[3:].abs().max(axis=None) > 0.01
    assert_allclose(rare.source_coef.iloc[1:], dense.source_coef.iloc[1:], atol=1e-7)
