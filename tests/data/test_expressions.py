"""What R's record cannot check: Python's spellings, names, storage, other rows, and limits."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds

RNG = np.random.default_rng(5)
D = pd.DataFrame(
    {
        "g": np.resize(["p", "q"], 160),
        "a": RNG.normal(size=160),
        "k": RNG.integers(1, 4, 160),
        "u": RNG.random(160) < 0.5,
        "soil": RNG.choice(["clay", "loam", "sand"], 160),
        "y": RNG.normal(size=160),
    }
)


def fit(formula, data=D, target=None, **options):
    return ds.drol(formula, data, "g", target, correction="none", **options)


def above_the_middle(x):
    return x > x.median()


def capped(x):
    return x.clip(upper=x.quantile(0.995))


def zeroing(x):
    x[x < 0] = 0
    return x


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("exp10(a)", 10**D.a),
        ("{a * k}", D.a * D.k),
        ("a.apply(lambda v: v if v > 0 else 0.0)", D.a.clip(0)),
        ("I(sum([a**j for j in range(1, 3)]))", D.a + D.a**2),
        ("np.c_[a, k][:, 1]", D.k),
        ("I((a > 0) & ~u)", (D.a > 0) & ~D.u),
        ("k.map({1: 0.5, 2: 7, 3: -1})", D.k.map({1: 0.5, 2: 7, 3: -1})),
        ("soil.str.startswith('c')", D.soil == "clay"),
        ("I(zeroing(a) - 2 * a)", D.a.clip(0) - 2 * D.a),
        ("I(u * (a > 0) - u)", 1 * (D.u & (D.a > 0)) - D.u),
    ],
)
def test_python_beside_r(term, column):
    assert_allclose(fit(f"y ~ {term}").coef, fit("y ~ x", D.assign(x=1.0 * column)).coef)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("a * u", "a u a:u"),
        ("a:u", "a:u[False] a:u[True]"),
        ("I(a^2) + C(k)", "I(a**2) C(k)[T.2] C(k)[T.3]"),
        ("C(soil, contr.sum)", "C(soil,contr.sum)[S.clay] C(soil,contr.sum)[S.loam]"),
        ("C(k, levels=[3, 1, 2])", "C(k,levels=[3,1,2])[T.1] C(k,levels=[3,1,2])[T.2]"),
        ("relevel(soil, 'sand')", "relevel(soil,'sand')[T.clay] relevel(soil,'sand')[T.loam]"),
        ("cut(k, c(0, 1.5, Inf))", "cut(k,c(0,1.5,Inf))[T.(1.5,Inf]]"),
    ],
)
def test_names(right, names):
    assert [name.replace(" ", "") for name in fit(f"y ~ {right}").coef.index[1:]] == names.split()


@pytest.mark.parametrize(
    "term",
    ["above_the_middle(a)", "capped(a)", "a.rank()", "a.cumsum()", "I(a == max(a))",
     "pd.qcut(a, 2)", "pd.cut(a, 3)", "I(k == k.mode()[0])", "I(a > mean(a))",
     "I(a * RNG.random())"],
)  # fmt: skip
def test_a_term_of_other_rows_is_refused(term):
    for start in range(0, 60, 10):
        with pytest.raises(ds.DrolError, match="other rows|row by row"):
            fit(f"y ~ {term}", D[start:])


def test_dependence_that_only_new_rows_show_is_refused_there():
    fitted = fit("y ~ a.where(a < 50, a.min())")
    with pytest.raises(ds.DrolError, match="depends on other rows"):
        fitted.predict(pd.DataFrame({"a": [0, 1, 99]}))


@pytest.mark.parametrize(
    "term", ["cut(a, 3)", "as.numeric(factor(k))", "cut(a, quantile(a), include.lowest=TRUE)"]
)
def test_breaks_and_levels_are_those_of_the_sources(term):
    fitted, some = pickle.loads(pickle.dumps(fit(f"y ~ {term}"))), (D.a > 0) & (D.k > 1)
    assert_allclose(fitted.predict(D[some]), fitted.predict()[some])


def test_a_new_level_has_no_code():
    assert fit("y ~ as.numeric(factor(k))").predict({"k": [2, 9]}).isna().tolist() == [False, True]


def test_an_outcome_may_use_the_callers_vector():
    known = np.arange(160.0)  # noqa: F841
    found = ds.drol("y - known ~ a", D, "g", correction="none")
    assert_allclose(found.coef, fit("y ~ a", D.assign(y=D.y - np.arange(160))).coef)


CODES = [None, *(10**17 + D.k[1:]).tolist()]


@pytest.mark.parametrize(
    "table",
    [dict, pl.DataFrame, pa.table, lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype)],
)
def test_long_codes_with_a_null_stay_apart(table):
    data = table(D.to_dict("list") | {"code": CODES})
    assert_allclose(fit("y ~ C(code)", data).coef, fit("y ~ C(k)", D[1:]).coef)
    clustered = ds.drol("y ~ a", data, "g", cluster="code", folds=3)
    assert clustered.source_corrections["p"].n_clusters == 3


def test_long_codes_that_became_floats_are_refused():
    with pytest.raises(ds.DrolError, match="lost digits"):
        fit("y ~ C(k)", D.assign(k=10**17 + D.k), D.assign(k=1e17 + D.k))


@pytest.mark.parametrize("term", ["C(dose)", "factor(dose)", "I(dose == 0.1)"])
@pytest.mark.parametrize("types", [("float32", "float64"), ("float64", "float32")])
def test_levels_in_either_precision(term, types):
    data, target = (D.assign(dose=(D.k / 10).astype(kind)) for kind in types)
    expected = fit(f"y ~ {term}", D.assign(dose=D.k / 10))
    assert_allclose(fit(f"y ~ {term}", data, target).predict(), expected.predict())


def test_a_float32_that_was_widened_finds_its_level():
    data = D.assign(dose=D.k / 10)
    widened = data.astype({"dose": "float32"}).astype({"dose": "float64"})
    assert_allclose(fit("y ~ C(dose)", data, widened).predict(), fit("y ~ C(k)").predict())


def test_string_views():
    views = {
        c: pd.arrays.ArrowExtensionArray(pa.array(D[c].tolist(), pa.string_view()))
        for c in ("g", "soil")
    }
    assert_allclose(fit("y ~ soil", D.assign(**views)).coef, fit("y ~ soil").coef)


def test_limits():
    wide = pd.DataFrame(RNG.normal(size=(30, 300))).add_prefix("x").assign(y=D.y, g=D.g)
    with pytest.raises(ds.DrolError, match="4,500,250 terms, and the limit is 100,000"):
        fit("y ~ (.)^3", wide)
    assert len(fit("y ~ (.)^2", wide.iloc[:, 200:]).coef) == 5051
    long = D.sample(20_000, replace=True, random_state=0).assign(id=np.arange(20_000))
    with pytest.raises(ds.DrolError, match="20,000 levels in 20,000 rows, like an identifier"):
        fit("y ~ C(id)", long)
    with pytest.raises(ds.DrolError, match="columns of 20,000 rows, and the limit"):
        fit("y ~ C(id %% 300):C(id %/% 100)", long)
    with pytest.raises(ds.DrolError, match="column 'id' gives 20,000 sources"):
        ds.drol("y ~ a", long, "id")


def test_a_missing_source_name():
    with pytest.raises(ds.DrolError, match="name is missing"):
        ds.drol_fit({np.nan: D[["a"]]}, {np.nan: D.y})
