import numpy as np
import pandas as pd
import pytest

import drol_stats as ds

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "source": np.repeat(["A", "B"], 150),
        "x": RNG.normal(size=300),
        "k": RNG.choice([1, 2, 3], 300, p=[0.5, 0.3, 0.2]),
    }
).assign(
    text=lambda d: d["k"].map({1: "a", 2: "b", 3: "c"}),
    f=lambda d: d["text"].astype("category"),
    y=lambda d: d["x"] * d["k"] + d["k"] + RNG.normal(size=300),
)
TARGET = DATA.iloc[::5].astype({"f": object})
TARGET.loc[[10, 20], ["k", "text", "f"]] = [9, "z", "z"]
NEW = TARGET["k"] == 9
TERMS = [
    "text",
    "f",
    "C(k)",
    "factor(k)",
    "C(text, contr.sum)",
    "cut(k, c(0, 1, 2, 3, 10))",
    "cut(k, 3)",
    "as.numeric(f)",
    "as.numeric(factor(k))",
    "I(text == 'a')",
]


def fit(term, target=TARGET, **options):
    return ds.drol(f"y ~ x * {term}", DATA, "source", target, correction="none", **options)


@pytest.mark.parametrize("term", TERMS)
def test_the_error_names_the_option(term):
    with pytest.raises(ValueError, match=r"no source has \(`target`, row 10\).*unseen='average'"):
        fit(term)


@pytest.mark.parametrize("term", TERMS)
def test_missing_is_leaving_the_rows_out(term):
    with pytest.warns(ds.DrolWarning, match="2 of the 60 rows of `target`"):
        found = fit(term, unseen="missing")
    expected = fit(term, TARGET[~NEW]).predict().reindex(TARGET.index)
    pd.testing.assert_series_equal(found.predict(), expected)
    with pytest.warns(ds.DrolWarning, match="2 of the 60 rows of `x`.*missing"):
        pd.testing.assert_series_equal(found.predict(TARGET), expected)


@pytest.mark.parametrize("term", TERMS)
def test_average_predicts_the_mean_over_the_sources_levels(term):
    found = fit(term, unseen="average")
    expected = [found.predict(DATA.assign(x=x)).mean() for x in TARGET.loc[NEW, "x"]]
    np.testing.assert_allclose(found.predict()[NEW], expected)
    np.testing.assert_allclose(found.predict()[~NEW], found.predict(TARGET[~NEW]))
    with pytest.warns(ds.DrolWarning, match="2 of the 2 rows of `x`.*mean of the known"):
        np.testing.assert_allclose(found.predict(TARGET[NEW]), expected)


def test_missing_obeys_na_action_and_needs_a_row():
    with pytest.raises(ValueError, match="row 10.*`na_action` is 'raise'"):
        fit("text", unseen="missing", na_action="raise")
    with pytest.raises(ValueError, match="no row of `target` is left"):
        fit("text", TARGET[NEW], unseen="missing")
    with pytest.raises(ValueError, match="unseen"):
        fit("text", unseen="drop")


def test_one_row_in_many_is_a_note():
    found = fit("text", pd.concat([DATA, TARGET[NEW].head(1)]), unseen="average")
    assert "Unseen" not in "".join(found.warnings)
    assert "Unseen levels in 1 of the 301 rows" in "".join(found.notes)
    assert 'unseen="average"' in found.call


def test_a_new_combination_of_known_levels():
    data = DATA.assign(sign=np.where(DATA["x"] > 0, "+", "-"))
    seen = data.query("not (sign == '+' and text == 'c')")
    found = ds.drol("y ~ interaction(text, sign)", seen, "source", data, unseen="missing")
    assert found.predict().dropna().index.equals(seen.index)


def test_a_bad_offset_is_located_after_rows_with_unseen_levels_are_dropped():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=80), "f": ["a", "b"] * 40, "o": 1.0})
    target = data.head(20).copy()
    target.loc[:2, "f"], target.loc[10, "o"] = "new", 0
    with pytest.raises(ds.DrolError, match="row 10"):
        ds.drol(
            "y ~ f + offset(1/o)", data.assign(g=[1] * 40 + [2] * 40), "g", target, unseen="missing"
        )
