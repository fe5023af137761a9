"""`effects`, against a slow derivation and against known truths."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.special import expit

import drol_stats as ds
from tests.slow_route import calibrated

SLOPES = np.array([[1.0, 1.0], [1.0, -0.5], [-0.5, 1.0], [0, 0]])


def sample(seed, n=300):
    rng = np.random.default_rng(seed)
    xs = list(rng.normal(size=(2, n, 4)))
    ys = [1.0 * (rng.random(n) < expit(x @ b)) for x, b in zip(xs, SLOPES.T, strict=True)]
    return xs, ys, rng.normal(0.2, size=(400, 4))


def frames():
    xs, ys, target = sample(0)
    labelled, new = (pd.DataFrame(x, columns=[*"abcd"]) for x in (np.vstack(xs), target))
    for frame in (labelled, new):
        frame["f"] = pd.cut(frame.pop("d"), [-9, -0.5, 0.5, 9], labels=[*"pqr"]).astype(str)
    return labelled.assign(y=np.concatenate(ys), g=np.repeat([0, 1], 300)), new


@pytest.mark.parametrize("marginal", [False, True])
def test_against_a_slow_derivation(marginal):
    labelled, new = frames()
    known = ds.known_ratio(lambda rows: np.exp(0.2 * rows["a"]))
    options = {"family": "binomial", "demean": False, "ratio": known}
    fit = ds.drol("y ~ a + b + c + f", labelled, "g", new, **options)

    def columns(frame):
        return pd.get_dummies(frame[[*"abcf"]], drop_first=True).to_numpy(float)

    expected, t = [], columns(new)
    for g, rows in labelled.groupby("g"):
        models, x = fit.source_fits[g].fold_models[0], columns(rows)
        f = np.mean([model.predict(t) for model in models], axis=0)
        own = [models[a].predict(row[None])[0] for a, row in zip(fit.folds[g], x, strict=True)]
        weights = np.exp(0.2 * rows["a"])
        c = np.cov(t.T, f, ddof=0)[-1, :-1]
        c += (weights * (rows["y"] - own)) @ calibrated(x, weights, t, np.ones(400)) / weights.sum()
        v = np.cov(t.T, ddof=0)
        if marginal:
            v *= np.equal.outer([0, 1, 2, 3, 3], [0, 1, 2, 3, 3])
        expected.append(np.linalg.solve(v, c))
    by_source = fit.effects(marginal=marginal, by_source=True)
    assert_allclose(by_source["estimate"], np.ravel(expected))
    table = fit.effects(marginal=marginal)
    assert_allclose(table["estimate"], fit.weights @ np.array(expected))
    assert list(table) == ["estimate", "std_error", "lower", "upper", "p_value", "q_value"]
    assert list(fit.effects(["f", "a"]).index) == ["f[T.q]", "f[T.r]", "a"]


@pytest.mark.parametrize("prior", [None, ds.Ball([0.5, 0.5], 0)], ids=["estimated", "fixed"])
@pytest.mark.parametrize("has_target", [True, False])
def test_the_standard_errors_are_those_of_the_estimates(prior, has_target):
    x = np.random.default_rng(0).normal(0.2 * has_target, size=(200_000, 4))
    truth = np.linalg.lstsq(x - x.mean(axis=0), expit(x @ SLOPES).mean(axis=1))[0]
    tables = []
    for seed in range(40):
        xs, ys, target = sample(seed)
        options = {"family": "binomial", "demean": True, "prior": prior, "folds": 3}
        tables.append(ds.drol_fit(xs, ys, target if has_target else None, **options).effects())
    estimates, errors = (np.array([t[name] for t in tables]) for name in ("estimate", "std_error"))
    assert 0.85 < np.mean(errors.mean(axis=0) / estimates.std(axis=0)) < 1.35
    assert np.mean(np.abs(estimates - truth) < 2 * errors) > 0.9


def test_for_a_linear_truth_they_are_the_slopes():
    data = ds.datasets.dense_linear(heterogeneity=2).sample(2000, 4000)
    fit = ds.drol_fit(data.xs, data.ys, data.x_target)
    table, slopes = fit.effects(), fit.tidy().iloc[1:]
    assert np.all(np.abs(table["estimate"] - slopes["estimate"]) < 1.5 * table["std_error"])
    assert_allclose(table["std_error"], slopes["std_error"], rtol=0.35)


def test_copies_in_one_cluster_add_nothing():
    xs, ys, target = sample(0, n=80)
    options = {"ratio": "none", "family": "binomial"}
    folds = [np.arange(80) % 4] * 2
    once = ds.drol_fit(xs, ys, target, folds=folds, **options).effects()
    xs, ys, folds = ([np.repeat(v, 2, axis=0) for v in part] for part in (xs, ys, folds))
    cluster = [np.arange(160) // 2 + 80 * s for s in (0, 1)]
    twice = ds.drol_fit(xs, ys, target, folds=folds, cluster=cluster, **options).effects()
    assert_allclose(twice["estimate"], once["estimate"], atol=1e-6)
    assert_allclose(twice["std_error"], once["std_error"], rtol=0.05)


def test_many_columns(monkeypatch):
    rng = np.random.default_rng(0)
    xs, target = list(rng.normal(size=(2, 100, 300))), rng.normal(size=(200, 300))
    fit = ds.drol_fit(xs, [x[:, 7] + rng.normal(size=100) for x in xs], target)
    with pytest.raises(ds.DrolError, match="300 columns needs at least 600.*marginal=True"):
        fit.effects()
    table = fit.effects(marginal=True)
    assert table["q_value"].idxmin() == "x7"
    monkeypatch.setattr("drol_stats._results.effects._BLOCK_CELLS", 50_000)
    assert_allclose(fit.effects(marginal=True), table)
    ax = fit.plot("effects", marginal=True)
    assert ax.get_yticklabels()[0].get_text() == "x7"
    pyplot.close(ax.figure)


@pytest.mark.parametrize("correlated", ["target", "sources"])
def test_many_small_changes_of_correlation_warn(correlated):
    rng = np.random.default_rng(0)
    *xs, target = (rng.normal(size=(n, 150)) for n in (100, 100, 300))
    for x in [target] if correlated == "target" else xs:
        x[:] = 0.95 * x + 0.3 * rng.normal(size=(len(x), 1))
    fit = ds.drol_fit(xs, [x[:, :20].mean(axis=1) * 4 + rng.normal(size=100) for x in xs], target)
    with pytest.warns(ds.DrolWarning, match="many columns together|along some direction"):
        fit.effects(marginal=True)


def test_a_pair_that_is_correlated_only_in_the_target():
    """The Lasso shrinks the slope of x0, and no reweighting of 100 rows makes x3 follow x0."""
    estimates, covers = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x, target = rng.normal(size=(100, 400)), rng.normal(size=(300, 400))
        target[:, 3] = 0.95 * target[:, 0] + np.sqrt(1 - 0.95**2) * target[:, 3]
        y = x[:, 0] + rng.normal(size=100)
        fit = ds.drol_fit([x], [y], target, learner="lasso", ratio="none")
        row = fit.effects("x3").iloc[0]
        estimates.append(row["estimate"])
        covers.append(row["lower"] < 0.95 < row["upper"])
    assert np.mean(estimates) == pytest.approx(0.95, abs=0.1)
    assert np.mean(covers) >= 0.85


def test_sources_that_differ_do_not_warn_without_a_target():
    heart = ds.datasets.load_heart()
    fit = ds.drol("y ~ age + oldpeak + sex", heart, "source", family="binomial", na_action="impute")
    assert not warnings_of(lambda: fit.effects(marginal=True))
    assert not warnings_of(fit.assess)


@pytest.mark.parametrize("rows", [0, 1])
def test_a_source_with_at_most_one_row_of_a_level_has_no_interval_for_it(rows):
    xs, ys, _ = sample(0)
    xs = [
        np.column_stack([x, np.arange(300) < count])
        for x, count in zip(xs, (rows, 60), strict=True)
    ]
    with pytest.warns(ds.DrolWarning, match="No interval for 'x4'"):
        table = ds.drol_fit(xs, ys, learner="ridge").effects("x4", by_source=True)
    assert table["std_error"].isna().tolist() == [True, False]


def test_a_column_that_is_constant_on_the_target_has_no_effect():
    labelled, new = frames()
    fit = ds.drol("y ~ a + b + f", labelled, "g", new.assign(b=1.0), family="binomial")
    for marginal in (False, True):
        with pytest.warns(ds.DrolWarning, match="No effect for 'b'"):
            assert fit.effects(marginal=marginal).isna().all(axis=1).tolist() == [0, 1, 0, 0]


def test_a_fit_without_coefficients_points_here():
    fit = ds.drol_fit(*sample(0), family="binomial")
    assert any("fit.effects()" in note for note in fit.summary().notes)
    with pytest.raises(ds.DrolError, match=r"fit\.effects\(\)"):
        fit.tidy()


@pytest.mark.parametrize("result", ["effects", "tidy"])
def test_an_indicator_whose_few_rows_have_no_events_is_no_discovery(result):
    rng = np.random.default_rng(0)
    xs = [np.column_stack([rng.normal(size=500), np.arange(500) < 10]) for _ in range(3)]
    ys = [(rng.random(500) < 0.04) * (1 - x[:, 1]) for x in xs]
    fit = ds.drol_fit(xs, ys, demean=True, prior=ds.Ball(np.ones(3) / 3, 0))
    row = getattr(fit, result)().iloc[-1]
    risk = np.mean(ys)
    assert_allclose(row.std_error, np.sqrt(risk * (1 - risk) / 30), rtol=0.1)
    assert row.p_value > 0.1


def test_an_interaction_without_its_main_effects_warns():
    labelled, _ = frames()
    fit = ds.drol("y ~ a * f", labelled, "g", family="binomial", demean=True)
    assert not warnings_of(fit.effects)
    for call in (lambda: fit.effects("a:f"), lambda: fit.effects(marginal=True)):
        with pytest.warns(ds.DrolWarning, match="'a:f' leaves out a main effect"):
            call()


def test_wide_sources_that_are_their_own_target_have_its_correlations():
    data = ds.datasets.sparse_linear(p=200, s=3).sample(150, 1)
    fit = ds.drol_fit(data.xs, data.ys, demean=True)
    assert not warnings_of(lambda: fit.effects(marginal=True))


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(each.message) for each in caught]
