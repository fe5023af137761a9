"""A column means the same in every container, and a label however it was stored."""

import datetime
import subprocess
import sys
import unicodedata

import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import drol_stats as ds

RNG, N, ORDER = np.random.default_rng(0), 240, ["lo", "mid", "hi"]
DATA = pd.DataFrame(
    {
        "site": np.repeat(["a", "b", "c"], N // 3),
        "x": RNG.normal(size=N),
        "dose": pd.Categorical(RNG.choice(ORDER, N), ORDER, ordered=True),
        "when": pd.date_range("2023-03-20", periods=N, freq="h", tz="Europe/Paris"),
        "code": pd.array(2**60 + np.arange(N) % 3, dtype="Int64"),
        "smoker": pd.array(RNG.random(N) < 0.5, dtype="boolean"),
    }
)
DATA["y"] = DATA.x + DATA.dose.cat.codes + DATA.when.dt.hour / 5 + RNG.normal(size=N)
DATA.loc[3, "code"], DATA.loc[4, "smoker"], DATA.loc[5, "when"], DATA.loc[6, "dose"] = [None] * 4


def polars(frame):
    return pl.from_pandas(frame).with_columns(pl.col("dose").cast(pl.String).cast(pl.Enum(ORDER)))


CONTAINERS = {
    "Arrow table": pa.table,
    "Arrow table in chunks": lambda d: pa.concat_tables([pa.table(d)[:100], pa.table(d)[100:]]),
    "pandas with Arrow columns": lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype),
    "dict of Arrow arrays": lambda d: {name: pa.array(d[name]) for name in d},
    "Polars": polars,
    "lazy Polars": lambda d: polars(d).lazy(),
    "dict of Polars columns": lambda d: polars(d).to_dict(),
    "narwhals": narwhals.from_native,
    "narwhals of Polars": lambda d: narwhals.from_native(polars(d)),
}


def fit(formula, data, **options):
    return ds.drol(formula, data, "site", correction="none", demean=True, **options)


@pytest.mark.parametrize("na_action", ["drop", "impute"])
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_fit_of_pandas(container, na_action):
    formula = (
        "y ~ C(dose, contr.poly) + I(x * (dose > 'lo')) + as.numeric(when) + when.dt.hour"
        " + factor(code) + smoker"
    )
    given, expected = CONTAINERS[container](DATA), fit(formula, DATA, na_action=na_action)
    assert len(expected.coef) == 9
    assert_frame_equal(fit(formula, given, na_action=na_action).source_coef, expected.source_coef)
    assert_allclose(expected.predict(given), expected.predict(DATA))


def test_polars_needs_no_pyarrow():
    code = (
        "import sys; sys.modules['pyarrow'] = None; import polars as pl, drol_stats as ds; "
        "d = pl.DataFrame({'y': [1.0, 2, 4] * 20, 's': ['a', 'b'] * 30, 'f': list('uvw') * 20}); "
        "d = d.with_columns(pl.col('f').cast(pl.Enum(list('wvu')))); "
        "print(ds.drol('y ~ f', d, 's').coef.round(6).tolist())"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert printed.stdout.strip() == "[4.0, -2.0, -3.0]", printed.stderr


def test_a_time_keeps_its_zone():
    plain = DATA.assign(days=(DATA.when - pd.Timestamp(0, tz="UTC")).dt.total_seconds() / 86400)
    expected = fit("y ~ days + hour", plain.assign(hour=DATA.when.dt.hour)).coef
    assert_allclose(fit("y ~ as.numeric(when) + when.dt.hour", DATA).coef, expected)
    mixed = [when.tz_convert(datetime.UTC) if k % 2 else when for k, when in DATA.when.items()]
    with pytest.raises(ds.DrolError, match="one time zone"):
        fit("y ~ as.numeric(when)", DATA.assign(when=pd.Series(mixed, dtype=object)))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("column", ["site", "ward", "family", "event"])
def test_a_blank_label_is_missing(column, dtype):
    data = DATA.assign(
        ward=DATA.dose.astype(object),
        family=(DATA.index // 2).astype(str),
        event=np.where(DATA.y > 3, "yes", "no"),
    )
    is_blank = data.index % 10 == 0
    blank = data[column].mask(is_blank, np.where(data.index % 20, " ", "")).astype(dtype)
    found, expected = (
        fit("event ~ x + ward", rows, cluster="family", family="binomial")
        for rows in (data.assign(**{column: blank}), data[~is_blank])
    )
    assert_frame_equal(found.source_coef, expected.source_coef)
    assert found.glance()["n_dropped"].item() == is_blank.sum() + 1


def test_two_spellings_of_an_accent_are_one_label():
    def spelt(labels, form):
        return [unicodedata.normalize(form(k), f"Z\u00fc{label}") for k, label in enumerate(labels)]

    def frame(form):
        return DATA.dropna().pipe(
            lambda d: d.assign(
                site=spelt(d.site, form), ward=spelt(d.dose, form), family=spelt(d.index // 4, form)
            )
        )

    one, both = frame(lambda k: "NFC"), frame(lambda k: "NFD" if k % 2 else "NFC")
    formula = "y ~ ward + I(x * (ward == 'Z\u00fclo'))"
    expected, found = (fit(formula, rows, cluster="family") for rows in (one, both))
    assert_allclose(found.tidy(by_source=True), expected.tidy(by_source=True))
    assert_allclose(expected.predict(frame(lambda k: "NFD")), expected.predict(one))


def test_tuples_name_sources_in_every_table_and_plot():
    rows = DATA.dropna()
    pairs = rows.assign(site=list(zip(rows.site, rows.index % 2, strict=True)))
    texts = rows.assign(site=rows.site + (rows.index % 2).astype(str))
    found, expected = (ds.drol("y ~ x", frame, "site") for frame in (pairs, texts))
    for table in (
        lambda fit, _: fit.tidy(by_source=True),
        lambda fit, _: fit.effects(by_source=True),
        lambda fit, _: fit.balance(),
        lambda fit, _: fit.confint("weights"),
        lambda fit, _: fit.assess().by_source,
        lambda fit, _: fit.gamma,
        lambda fit, frame: fit.score(frame),
    ):
        assert_allclose(own := table(found, pairs), table(expected, texts))
        assert own.index.get_level_values("source")[0] == ("a", 0)
    assert_series_equal(found.meta()["tau"], expected.meta()["tau"])
    assert "('a', 0)" in found.summary().as_latex()
    for kind in [
        "weights",
        "coefficients",
        "effects",
        "meta",
        "overlap",
        "balance",
        "residuals",
        "path",
        "geometry",
        "rewards",
    ]:  # noqa: SIM905
        found.plot(kind).figure.canvas.draw()
    found.plot("balance", source=("a", 0))
    found.plot("calibration", data=pairs)
    assert ds.drol_fit({("a", 0): rows[["x"]]}, {("a", 0): rows.y}).fitted.index[0][0] == ("a", 0)
    search = ds.cv_drol("y ~ x", pairs, "site")
    assert search.advised.sources == found.sources
    assert "('" in str(search)
    search.plot()


@pytest.mark.parametrize(
    ("data", "formula", "words"),
    [
        (pd.DataFrame({"site;x;y": ["a;1;2"]}), "y ~ x", "Its columns are 'site;x;y'"),
        (DATA.set_index("site"), "y ~ x", r"'site' is in its index.*reset_index"),
        (DATA.set_index("x"), "y ~ x", r"'x' is in its index.*reset_index"),
        (
            DATA.set_axis(pd.MultiIndex.from_product([DATA.columns, [""]]), axis=1),
            "y ~ x",
            r"\('site",
        ),
        (DATA.rename(columns={"x": "body mass"}), "y ~ body", "backticks"),
        (DATA.assign(x=np.nan), "y ~ x", r"'x' is missing in 80 of its 80 rows\.$"),
        (DATA.assign(y=DATA.y.mask(DATA.site == "a")), "y ~ x", r"'y' is missing .* rows\.$"),
        (DATA.assign(x=DATA.x.mask(DATA.site == "a")), "y ~ x", '"impute" fills it'),
    ],
)
def test_a_refusal_shows_the_cause_and_no_remedy_that_would_fail(data, formula, words):
    with pytest.raises(ds.DrolError, match=words):
        fit(formula, data)


def test_an_hour_is_read_in_the_sources_zone():
    fit = ds.drol("y ~ x + when.dt.hour", DATA, "site")
    assert fit.coef["when.dt.hour"] == pytest.approx(0.2, abs=0.05)
    assert_allclose(
        fit.predict(DATA.assign(when=DATA.when.dt.tz_convert("UTC"))), fit.predict(DATA)
    )


@pytest.mark.parametrize(
    "names", [[datetime.date(2020, 1, d) for d in (1, 2)], np.float32([0.1, 0.2])]
)
def test_dates_and_single_precision_numbers_key_the_dicts_of_arrays(names):
    rng = np.random.default_rng(0)
    xs, ys = list(rng.normal(size=(2, 50, 2))), list(rng.normal(size=(2, 50)))
    by_name = ds.drol_fit(*(dict(zip(names, own, strict=True)) for own in (xs, ys)))
    assert_allclose(by_name.coef, ds.drol_fit(xs, ys).coef)
