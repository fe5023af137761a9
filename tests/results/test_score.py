"""`score` and the calibration plot, against statsmodels and direct sums."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.special import expit, logit, xlogy

import drol_stats as ds


def frame(seed, sites):
    rng = np.random.default_rng(seed)
    n = 200 * len(sites)
    a, w = rng.normal(size=n), rng.integers(1, 4, n)
    data = pd.DataFrame({"site": np.repeat(sites, 200), "a": a, "w": w, "t": rng.uniform(1, 3, n)})
    data["ill"] = np.where(rng.random(n) < expit(a), "yes", "no")
    return data.assign(count=rng.poisson(data["t"] * np.exp(a / 2)), y=a + rng.normal(size=n))


OLD, NEW = frame(0, ["p", "q"]), frame(1, ["q", "r"])


def test_a_binary_outcome_with_weights():
    fit = ds.drol("ill ~ a", OLD, "site", family="binomial", sample_weight="w", benchmark=0.4)
    table = fit.score(NEW)
    assert list(table.index) == ["q", "r"]
    rows = NEW[NEW["site"] == "r"]
    rows = rows.loc[rows.index.repeat(rows["w"])]
    y, p = (rows["ill"] == "yes").to_numpy(float), fit.predict(rows).to_numpy()
    binomial, brier = sm.families.Binomial(), np.mean((y - p) ** 2)
    expected = {
        "rows": 200,
        "reward": np.mean((y - 0.4) ** 2) - brier,
        "r2": 1 - brier / y.var(),
        "rmse": np.sqrt(brier),
        "auc": np.mean(np.greater.outer(p[y == 1], p[y == 0])),
        "brier": brier,
        "log_loss": -np.mean(np.log(np.where(y == 1, p, 1 - p))),
        "calibration_intercept": sm.GLM(y, np.ones(len(y)), binomial, logit(p)).fit().params[0],
        "calibration_slope": sm.GLM(y, sm.add_constant(logit(p)), binomial).fit().params[1],
    }
    assert list(table) == list(expected)
    assert_allclose(table.loc["r"], list(expected.values()), rtol=1e-5)


def test_counts_with_an_offset_and_no_source_column():
    fit = ds.drol("count ~ a + offset(log(t))", OLD, "site", family="poisson")
    y, mean = NEW["count"], fit.predict(NEW)
    deviance = 2 * np.mean(xlogy(y, y / mean) - y + mean)
    assert_allclose(fit.score(NEW.drop(columns="site")).loc["all", "deviance"], deviance)


def test_an_outcome_that_is_computed_remembers_the_sources():
    fit = ds.drol("scale(y) ~ a", OLD, "site")
    moved = NEW.assign(y=NEW["y"] + 10).drop(columns="site")
    errors = (moved["y"] - OLD["y"].mean()) / OLD["y"].std() - fit.predict(moved)
    assert_allclose(fit.score(moved)["rmse"], np.sqrt(np.mean(errors**2)))


def test_arrays_and_demean(arrays):
    xs, ys, target = arrays
    fit = ds.drol_fit(xs, ys, target, demean=True)
    table = fit.score(xs, ys)
    assert_allclose(
        table.loc["s2", "reward"], ds.reward(ys["s2"], fit.predict(xs["s2"]), demean=True)
    )
    assert_allclose(fit.score(xs["s2"], ys["s2"]).loc["all"], table.loc["s2"])
    with pytest.raises(ds.DrolError, match="pass the rows `x` and their outcomes"):
        fit.score(xs["s2"])


def test_one_class_missing_rows_and_other_labels():
    fit = ds.drol("ill ~ a", OLD, "site", family="binomial")
    with pytest.warns(ds.DrolWarning, match="Source 'r' has one class only, so it has no AUC"):
        table = fit.score(NEW.assign(ill=NEW["ill"].where(NEW["site"] == "q", "no")))
    assert table["auc"].isna().tolist() == [False, True]
    with pytest.warns(ds.DrolWarning, match="5 rows were not scored"):
        table = fit.score(
            NEW.assign(a=NEW["a"].mask(NEW.index < 2), ill=NEW["ill"].mask(NEW.index > 396))
        )
    assert table["rows"].tolist() == [198, 197]
    with pytest.raises(ds.DrolError, match="has the labels"):
        fit.score(NEW.assign(ill="maybe"))


@pytest.mark.parametrize("formula", ["ill ~ a", "y ~ a"])
def test_the_calibration_plot(formula):
    fit = ds.drol(formula, OLD, "site", family="binomial" if "ill" in formula else None)
    ax = fit.plot("calibration", data=NEW.drop(columns="site"), bins=4)
    y = NEW["y"] if formula[0] == "y" else NEW["ill"] == "yes"
    expected = y.groupby(pd.qcut(fit.predict(NEW), 4), observed=True).mean()
    assert_allclose(ax.containers[0].lines[0].get_ydata().astype(float), expected)
    pyplot.close(ax.figure)
    with pytest.raises(ds.DrolError, match="needs labelled rows"):
        fit.plot("calibration")


def test_a_row_with_a_missing_weight_is_counted_and_not_scored():
    fit = ds.drol("ill ~ a", OLD, "site", family="binomial", sample_weight="w")
    gappy = OLD.assign(w=OLD.w.mask(np.arange(len(OLD)) < 3))
    with pytest.warns(ds.DrolWarning, match="3 rows were not scored"):
        found = fit.score(gappy)
    pd.testing.assert_frame_equal(found, fit.score(OLD.iloc[3:]))
