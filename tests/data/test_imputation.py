"""`na_action="impute"` equals filling the frame beforehand, and counts what it fills."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds

FORMULA = "y ~ a + log(b) + f + C(k) + flag + n"


def frame(seed, n=240):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "a": rng.normal(size=n),
            "b": rng.uniform(1, 3, n),
            "f": rng.choice([*"pqr"], n, p=[0.2, 0.6, 0.2]),
            "k": rng.choice([1.0, 2.0, 7.0], n, p=[0.2, 0.2, 0.6]),
            "flag": pd.array(rng.random(n) < 0.7, "boolean"),
            "n": pd.array(rng.integers(9, size=n), "Int64"),
        }
    )
    y = data["a"] + rng.normal(size=n)
    return data.mask(rng.random(data.shape) < 0.1).assign(y=y, g=np.arange(n) % 2)


DATA, NEW = frame(0), frame(1, 100)


def by_hand(data, population=None):
    """Fill the rows by a population, which by default is these rows themselves."""
    population = data if population is None else population
    means = population[["a", "b", "n"]].astype(float).mean()
    return data.astype({"n": float}).fillna({**means, "f": "q", "k": 7.0, "flag": True})


def by_source(data):
    return pd.concat(by_hand(rows) for _, rows in data.groupby("g")).sort_index()


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_it_equals_filling_beforehand(dtype):
    data = DATA.astype({"f": dtype}).assign(y=DATA["y"].mask(DATA.index < 9))
    before = data.copy()
    fit = ds.drol(FORMULA, data, "g", NEW, na_action="impute")
    complete = data.dropna(subset="y")
    direct = ds.drol(FORMULA, by_source(complete), "g", by_hand(NEW))
    assert_allclose(fit.coef, direct.coef)
    assert_allclose(fit.predict(NEW), direct.predict())
    assert_allclose(fit.predict(DATA), direct.predict(by_hand(DATA, NEW)))
    assert fit.predict(NEW, na_action="drop").isna().equals(NEW.isna().any(axis=1))
    with pytest.warns(ds.DrolWarning, match="Most of column .*'flag'.* is missing"):
        assert np.isfinite(fit.predict(NEW.head(1).assign(f=np.nan, flag=None, k=np.nan))).all()
    pd.testing.assert_frame_equal(data, before)
    notes = " ".join(fit.summary().notes)
    assert f"{complete['b'].isna().sum()} in b" in notes
    assert "Dropped for missing values: 9 source rows" in notes
    assert 'na_action="impute"' in fit.call


def test_the_default_names_the_option_and_predict_can_use_it():
    with pytest.warns(ds.DrolWarning, match=r'of the 240 labelled rows.*na_action="impute"'):
        fit = ds.drol(FORMULA, DATA, "g")
    assert_allclose(fit.predict(NEW, na_action="impute"), fit.predict(by_hand(NEW, DATA.dropna())))
    assert_allclose(
        fit.update(na_action="impute").coef, ds.drol(FORMULA, by_source(DATA), "g").coef
    )
    no_outcome = by_hand(DATA).assign(y=DATA["y"].mask(DATA.index < 100))
    assert not any("impute" in text for text in ds.drol(FORMULA, no_outcome, "g").warnings)


def test_a_column_that_a_whole_source_lacks():
    data = DATA.assign(a=DATA["a"].where(DATA["g"] == 0))
    with pytest.raises(ds.DrolError, match='no complete rows.*na_action="impute"'):
        ds.drol(FORMULA, data, "g")
    cv = ds.cv_drol(FORMULA, data, "g", na_action="impute", learner="ridge", borrow=True)
    assert any("source 1 lacks 'a'" in note for note in cv.advised.notes)
    assert cv.pooled_fit.predict(NEW).notna().all()
    with pytest.raises(ds.DrolError, match="'a' is missing in every labelled row"):
        ds.drol(FORMULA, DATA.assign(a=np.nan), "g", na_action="impute")


def test_an_offset_is_not_made_up():
    fit = ds.drol("y ~ a + offset(b)", DATA, "g", na_action="impute")
    assert fit.diagnostics["dropped"].sum() == DATA["b"].isna().sum()
    assert fit.predict(NEW).isna().equals(NEW["b"].isna())


def test_fills_are_weighted_and_rows_of_weight_zero_do_not_count():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"g": np.arange(300) // 100, "w": np.resize([0, 1, 1, 9, 1], 300)})
    data["x"] = rng.normal(3 * data["g"] + data["w"]) + 1e3 * (data["w"] == 0)
    heavy = np.array([*"rqr"])[data["g"]]  # the commonest level by weight, but not by number
    data["f"] = np.where(data["w"] == 9, heavy, rng.choice([*"pqr"], 300, p=[0.7, 0.15, 0.15]))
    data["y"] = data["x"] + (data["f"] == "q") + rng.normal(size=300)
    data[["x", "f"]] = data[["x", "f"]].mask(rng.random((300, 2)) < 0.2)

    def filled(rows, population):
        known = population.dropna(subset="x")
        level = population.groupby("f")["w"].sum().idxmax()
        return rows.fillna({"x": np.average(known["x"], weights=known["w"]), "f": level})

    target = data[data["g"] == 1].assign(x=lambda rows: rows["x"] - 1)
    complete = pd.concat(filled(rows, rows) for _, rows in data.groupby("g"))
    for new, direct in [(target, filled(target, target)), (None, None)]:
        fit = ds.drol("y ~ x + f", data, "g", new, sample_weight="w", na_action="impute")
        expected = ds.drol("y ~ x + f", complete, "g", direct, sample_weight="w")
        assert_allclose(fit.gamma_raw, expected.gamma_raw)
        population = data if new is None else new
        assert_allclose(fit.predict(data), expected.predict(filled(data, population)))


def zoned(days):
    return (pd.Timestamp(0, tz="UTC") + days).dt.tz_convert("Asia/Tokyo")


@pytest.mark.parametrize(
    ("times", "table"),
    [
        (lambda days: days + pd.Timestamp(0), pd.DataFrame),
        (lambda days: (days + pd.Timestamp(0)).astype("datetime64[s]"), pd.DataFrame),
        (zoned, pd.DataFrame),
        (lambda days: zoned(days).dt.date, pd.DataFrame),
        (lambda days: zoned(days).dt.date.astype(pd.ArrowDtype(pa.date32())), pd.DataFrame),
        (lambda days: zoned(days).dt.date, pl.from_pandas),
        (zoned, pa.Table.from_pandas),
        (lambda days: days, pd.DataFrame),
        (lambda days: days.astype(object), pd.DataFrame),
        (lambda days: days, pl.from_pandas),
    ],
)
def test_dates_and_durations_of_every_type_are_filled_as_numbers_are(times, table):
    numbers = DATA[["y", "g", "a"]].assign(t=(100 * DATA["b"]).round() + 500 * DATA["g"])
    data = table(numbers.assign(t=times(pd.to_timedelta(numbers["t"], unit="D"))))
    found, expected = (
        ds.drol("y ~ a + as.numeric(t)", rows, "g", na_action="impute", correction="none")
        for rows in (data, numbers)
    )
    assert_allclose(found.source_coef, expected.source_coef, rtol=1e-7)
    assert_allclose(found.predict(data), expected.predict(numbers), rtol=1e-7)


def test_predict_warns_only_of_a_column_that_is_mostly_filled(recwarn):
    fit = ds.drol("y ~ a + b", DATA, "g", na_action="impute")
    recwarn.clear()
    fit.predict(NEW)
    assert not recwarn
    with pytest.warns(ds.DrolWarning, match="Most of column 'a' is missing"):
        fit.predict(NEW.assign(a=NEW["a"].head(40)))


def mostly_filled(seed):
    """Return data whose useless x0 is seen in 12 of 600 rows, and the same filled by hand."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(600, 9))).add_prefix("x")
    data = data.assign(y=0.2 * data.iloc[:, 1:].sum(axis=1) + rng.normal(size=600))
    data = data.assign(x0=data["x0"].where(data.index < 12), g=data.index % 2)
    return data, data.fillna(data.groupby("g").transform("mean"))


def test_ridge_takes_the_variance_of_the_observed_cells():
    data, complete = mostly_filled(0)
    fit = ds.drol("y ~ .", data, "g", na_action="impute", learner="ridge", correction="none")
    own = complete[complete["g"] == 0]
    factor = data.query("g == 0")["x0"].var(ddof=0) / own["x0"].var(ddof=0)
    expected = ds.fit_ridge(own.iloc[:, :9], own["y"], penalty_factor={"x0": factor})
    assert_allclose(fit.source_coef[0][1:], expected.coef)


@pytest.mark.parametrize("borrow", ["shared", "complete"])
def test_pooled_models_shrink_a_mostly_filled_column_too(borrow):
    options = {"learner": "ridge", "borrow": borrow, "correction": "none", "na_action": "impute"}
    slopes = [
        [
            ds.drol("y ~ .", each, "g", **options).source_coef.loc["x0"]
            for each in mostly_filled(seed)
        ]
        for seed in range(5)
    ]
    filled_here, filled_before = np.abs(slopes).mean(axis=(0, 2))
    assert filled_here < 0.6 * filled_before
