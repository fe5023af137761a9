import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LassoCV

import drol_stats as ds


def correlated(n, p, seed, shift=0.0):
    """Columns with correlation 0.9 between neighbours, and units from 1e-3 to 1e3."""
    z = ds.datasets.sparse_linear(p=p, s=1, correlation=0.9, shift=0).sample_target(n, seed)
    z[:, :3] += shift
    return (z + 2) * np.geomspace(1e-3, 1e3, p), z


def kkt_error(x, residual, model):
    """The largest violation of the optimality conditions, as a share of the penalty."""
    score = (x - x.mean(axis=0)).T @ residual / len(x) / x.std(axis=0) / model.penalty
    error = np.where(model.coef == 0, np.abs(score) - 1, np.abs(score - np.sign(model.coef)))
    return max(error.max(), abs(residual.mean()) / model.penalty)


@pytest.mark.parametrize("penalty", ["scaled", "cv", "cv_1se", 0.3, 0.01])
@pytest.mark.parametrize(("n", "p"), [(80, 200), (300, 40)])
def test_lasso_meets_kkt(n, p, penalty):
    x, z = correlated(n, p, 0)
    y = z[:, [0, 7, -1]] @ [2, -1, 1] + np.random.default_rng(1).normal(size=n)
    model = ds.fit_lasso(x, y, penalty)
    assert model.coef.any()
    assert kkt_error(x, y - model.predict(x), model) < 1e-6


@pytest.mark.parametrize("penalty", ["theory", "cv", 0.005])
@pytest.mark.parametrize(("m", "p"), [(80, 200), (300, 40)])
def test_logistic_meets_kkt(m, p, penalty):
    source, target = correlated(m, p, 0)[0], correlated(400, p, 1, shift=0.8)[0]
    model = ds.fit_logistic_ratio(source, target, penalty)
    x, label = np.vstack([source, target]), np.repeat([0, 1], [m, 400])
    assert model.coef.any()
    assert kkt_error(x, label - expit(model.predict_log(x) + np.log(400 / m)), model) < 1e-6


def test_a_column_that_matters_only_jointly_is_found():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 150))
    signal = x[:, 0].copy()
    x[:, 0] += x[:, 1]  # column 1 says nothing about y alone, so screening skips it
    y = signal + 0.1 * rng.normal(size=400)
    assert ds.fit_lasso(x, y, 0.2).coef[1] < -0.1


@pytest.mark.parametrize("constant", [0.5, np.sqrt(2), 3.0])
@pytest.mark.parametrize("p", [1, 150])
def test_scaled_penalty_is_a_fixed_point(p, constant):
    rng = np.random.default_rng(p)
    x = rng.normal(size=(100, p))
    y = 4 * x[:, 0] + rng.normal(size=100)
    model = ds.fit_lasso(x, y, constant=constant)
    sigma = np.sqrt(np.mean((y - model.predict(x)) ** 2))
    assert model.penalty == pytest.approx(constant * sigma * np.sqrt(np.log(max(p, 2)) / 100), 1e-6)


def test_theory_penalty():
    rng = np.random.default_rng(0)
    model = ds.fit_logistic_ratio(rng.normal(size=(50, 30)), rng.normal(size=(200, 30)), "theory")
    assert model.penalty == pytest.approx(np.sqrt(2 * 0.8 * 0.2 * np.log(30) / 250))


def test_stopping_early_finds_the_minimum_of_the_whole_grid():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 150))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    y = x[:, :3].sum(axis=1) + rng.normal(size=100)
    labels = ds.make_folds(100, 10)
    grid = np.abs(x.T @ (y - y.mean())).max() / 100 * np.geomspace(1, 0.01, 100)
    splits = [(np.flatnonzero(labels != a), np.flatnonzero(labels == a)) for a in range(10)]
    theirs = LassoCV(alphas=grid, cv=splits, max_iter=20_000).fit(x, y).alpha_
    # scikit-learn does not standardise within folds, which can move the minimum by a step or two.
    assert ds.fit_lasso(x, y, "cv", folds=labels).penalty == pytest.approx(theirs, rel=0.11)


def test_post_is_least_squares_on_the_support():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 100))
    y = 3 * x[:, 4] - 2 * x[:, 9] + rng.normal(size=80)
    support = np.flatnonzero(ds.fit_lasso(x, y).coef)
    model = ds.fit_lasso(x, y, post=True)
    expected = np.linalg.lstsq(np.column_stack([np.ones(80), x[:, support]]), y)[0]
    np.testing.assert_allclose([model.intercept, *model.coef[support]], expected)
    assert np.count_nonzero(model.coef) == len(support)


def test_noiseless_data_are_recovered():
    x = np.random.default_rng(0).normal(size=(60, 100))
    np.testing.assert_allclose(ds.fit_lasso(x, 2 * x[:, 0]).coef, 2 * np.eye(100)[0], atol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("penalty", ["scaled", "cv", 0.1])
def test_nothing_to_fit_gives_the_mean(penalty):
    x = np.random.default_rng(0).normal(size=(20, 3))
    for model, mean in [
        (ds.fit_lasso(x, np.full(20, 0.1), penalty), 0.1),
        (ds.fit_lasso(np.full((20, 3), 0.1), x[:, 0], penalty), x[:, 0].mean()),
    ]:
        assert model.intercept == pytest.approx(mean)
        assert not model.coef.any()


def test_a_solver_that_gives_up_is_reported(monkeypatch, wide):
    monkeypatch.setattr("drol_stats._solver.active_set._TOLERANCE", 0.5)
    with pytest.raises(ds.SolverError, match="source 's1', .*: The solution misses"):
        ds.drol_fit(wide.xs, wide.ys, learner="lasso")
    with pytest.raises(ds.SolverError, match="could not be chosen: The solution misses"):
        ds.drol_fit(wide.xs, wide.ys)


def test_the_end_of_the_grid_is_reported():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(40, 60)), rng.normal(size=40)
    with pytest.warns(ds.DrolWarning, match="last of the cross-validation grid"):
        model = ds.fit_lasso(x, x[:, 0], "cv")
    assert model.penalty == pytest.approx(x[:, 0].std() / 100)
    assert "last of its grid" in repr(model)
    assert not ds.fit_lasso(x, x[:, 0] + noise, "cv").at_grid_end
    ys = {"clean": x[:, 0], "noisy": x[:, 0] + noise}
    fit = ds.drol_fit(dict.fromkeys(ys, x), ys, learner="lasso_cv", correction="none")
    assert any("source 'clean', the best penalty is the last" in text for text in fit.warnings)
    with pytest.warns(ds.DrolWarning, match="last of the cross-validation grid"):
        ds.fit_source(x, x[:, 0], learner="lasso_cv", cross_fit=False)


def test_a_large_logistic_path_stops_sooner_at_the_same_penalty(monkeypatch):
    data = ds.datasets.sparse_linear(1, 60).sample(300, 900)
    patient = ds.fit_logistic_ratio(data.xs["s1"], data.x_target, "cv")
    monkeypatch.setattr("drol_stats._models.cross_validation._LARGE_CELLS", 0)
    assert ds.fit_logistic_ratio(data.xs["s1"], data.x_target, "cv").penalty == patient.penalty
