"""Names, text and dates as people and other software write them."""

import datetime
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds

RNG = np.random.default_rng(0)
D = pd.DataFrame(RNG.normal(size=(80, 4)), columns=["y", "a", "leak", "week1"]).assign(
    g=np.arange(80) % 2, z=RNG.uniform(1, 5, 80), soil=RNG.choice(["clay", "löss"], 80)
)
D["o"] = pd.Categorical(D["soil"], ordered=True)


def fit(formula, data=D, **options):
    return ds.drol(formula, data, "g", learner="ols", correction="none", **options)


def assert_same(one, other):
    assert_allclose(one.predict(), other.predict(), atol=1e-8)


@pytest.mark.parametrize(
    "removed", ["Leak", "leek", "laek", "`leak `", "(a + LEAK)", "log(Leak)", "a:leaks", "week_1"]
)
def test_a_slip_after_a_minus_is_an_error(removed):
    with pytest.raises(ds.DrolError, match="'(leak|week1)' would stay"):
        fit(f"y ~ . - o - {removed}")


@pytest.mark.parametrize("removed", ["patient", "id", "week2", "Leak - leak", "foo(a)"])
def test_removing_another_absent_name_is_a_warning(removed):
    assert any("no such column" in text for text in fit(f"y ~ . - o - {removed}").warnings)


def test_removing_what_resolves_is_silent():
    found = fit("y ~ a + leak + I(z^pi) - I(z^pi) - leak - g")
    assert not any("no such column" in text for text in found.warnings)


@pytest.mark.parametrize(
    "name", ["2019_q1", "5_HT", "2019_01", "1st", "3d.area", "a..b.", ".x", "..y"]
)
def test_odd_names_are_columns(name):
    renamed = D.rename(columns={"leak": name})
    assert_same(fit(f"y ~ {name} + I(z*{name}.abs())", renamed), fit("y ~ leak + I(z*abs(leak))"))


def test_numbers_stay_numbers():
    assert_same(fit("y ~ I(z^1_0 / 1e3 + 2.) + I(.5*a)"), fit("y ~ I(z^10) + a"))
    years = D.rename(columns={"leak": "2019"})
    assert "backticks" in " ".join(fit("y ~ I(z * 2019)", years).warnings)
    for formula in ("y ~ 2019", "y ~ I(z * 2020_q1)"):
        with pytest.raises(ds.DrolError, match="backticks"):
            fit(formula, years)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_bytes_are_text(dtype):
    stored = D.assign(soil=D["soil"].map(str.encode).astype(dtype))
    found = fit("y ~ soil + I(a * (soil == 'löss'))", stored.rename(columns={"a": b"a"}))
    assert_allclose(found.coef, fit(found.formula).coef)
    assert_allclose(found.predict(stored.astype({"soil": object})), fit(found.formula).predict())
    latin = D.assign(soil=D["soil"].map(lambda text: text.encode("latin-1")).astype(dtype))
    with pytest.raises(ds.DrolError, match="'soil' holds bytes that are not UTF-8"):
        fit("y ~ soil", latin)


def test_numbers_with_a_labelled_value_are_not_a_factor_in_silence():
    data = D.assign(kids=pd.Categorical.from_codes(np.arange(80) // 20, ["none", 1, 2, 3]))
    assert any("'kids' mixes numbers" in text for text in fit("y ~ kids", data).warnings)
    assert not any("mixes" in text for text in fit("y ~ C(kids)", data).warnings)


@pytest.mark.parametrize(
    "stored",
    [
        lambda days: pd.to_datetime(days, unit="D"),
        lambda days: pd.to_datetime(days, unit="D", utc=True).tz_convert("Asia/Tokyo"),
        lambda days: [datetime.date(1970, 1, 1) + datetime.timedelta(int(d)) for d in days],
        lambda days: pd.to_timedelta(days, "D"),
    ],
)
def test_dates_and_durations_count_days(stored):
    days = 18000 + np.arange(80)
    found = fit("y ~ as.numeric(day)", D.assign(day=stored(days)))
    plain = fit("y ~ day", D.assign(day=days))
    assert_allclose(found.coef, plain.coef)
    assert_allclose(found.predict({"day": stored(days + 500)}), plain.predict({"day": days + 500}))


def test_imports_do_not_hide_rs_functions():
    log, sqrt, floor, poly = math.log, math.sqrt, math.floor, np.poly  # noqa: F841
    formula = "y ~ log(z) + sqrt(z) + floor(z) + poly(a, 2)"
    assert_same(ds.drol(formula, D, "g", learner="ols", correction="none"), fit(formula))


def test_a_function_that_the_caller_renamed_is_the_callers():
    log = np.log10  # noqa: F841
    assert_allclose(ds.drol("y ~ log(z)", D, "g", correction="none").coef, fit("y ~ log10(z)").coef)


def test_interaction_has_rs_order_of_levels():
    terms = fit("y ~ interaction(a > 0, soil)").coef.index[1:]
    assert [term.split("T.", 1)[1] for term in terms] == ["TRUE.clay]", "FALSE.löss]", "TRUE.löss]"]


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("poly(a, z)", "`poly` takes one variable"),
        ("poly(a, z, degree = 2)", "`poly` takes one variable"),
        ("a + leak - c(leak, z)", "each column by itself"),
        ("np.log(soil)", "arithmetic on text"),
        ("range(a)", "`range` is Python's here"),
        ("max(a, z)", "write pmax"),
        ("math.log(z)", r"write log\(\)"),
        ("C(soil, sum)", "contr.sum in place of sum"),
        ("C(soil, contr.sum(2))", "takes no count"),
        ("C(soil, contr.treatment(2))", "the reference level"),
        ("scale(a)[, 1]", "R's indexing"),
        (r"I(soil == '\x')", "backslash"),
        ("relevel(o, 'clay')", "ordered factor"),
        ("cut(a)", "`cut` cannot work with these arguments; it takes x, breaks"),
        ("I(a + c(1, 2, 3))", "do not fit together"),
        ("Hmisc::rcs(a)", "base, stats and splines"),
    ],
)
def test_refusals_are_in_our_words(term, words):
    with pytest.raises(ds.DrolError, match=words):
        ds.drol(f"y ~ {term}", D, "g")


@pytest.mark.parametrize(
    ("habit", "words"),
    [("weights", "`sample_weight`"), ("subset", "only those rows")],
)
def test_habits_get_a_pointer(habit, words):
    for call in (
        lambda **given: ds.drol("y ~ a", D, "g", **given),
        lambda **given: ds.cv_drol("y ~ a", D, "g", **given),
        lambda **given: ds.drol_fit([D[["a"]]], [D["y"]], **given),
        lambda **given: ds.fit_lasso(D[["a"]], D["y"], **given),
        fit("y ~ a").update,
    ):
        with pytest.raises(ds.DrolError, match=words):
            call(**{habit: "z"})


def test_a_series_is_one_row():
    x = D[["a", "z"]]
    for found in (
        fit("y ~ a + soil"),
        ds.drol_fit([x], [D["y"]]),
        ds.drol_fit([x[["a"]]], [D["y"]]),
    ):
        pd.testing.assert_series_equal(found.predict(D.iloc[3]), found.predict(D).iloc[[3]])
    assert len(found.predict(D["a"])) == 80
