"""`na_action="impute"` equals filling the frame beforehand, and counts what it fills."""

import numpy as np
import pandas as pd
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


def by_hand(data, labelled=DATA):
    means = labelled[["a", "b", "n"]].astype(float).mean()
    return data.astype({"n": float}).fillna({**means, "f": "q", "k": 7.0, "flag": True})


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_it_equals_filling_beforehand(dtype):
    data = DATA.astype({"f": dtype}).assign(y=DATA["y"].mask(DATA.index < 9))
    before = data.copy()
    fit = ds.drol(FORMULA, data, "g", NEW, na_action="impute")
    complete = data.dropna(subset="y")
    direct = ds.drol(FORMULA, by_hand(complete, complete), "g", by_hand(NEW, complete))
    assert_allclose(fit.coef, direct.coef)
    assert_allclose(fit.predict(NEW), direct.predict())
    assert fit.predict(NEW, na_action="drop").isna().equals(NEW.isna().any(axis=1))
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
    assert_allclose(fit.update(na_action="impute").coef, ds.drol(FORMULA, by_hand(DATA), "g").coef)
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
