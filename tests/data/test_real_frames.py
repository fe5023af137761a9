"""Data as people have it give the clean data's result, or an error that says where and why."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import drol_stats as ds

FORMULA = "y ~ age + dose + ward + smoker"


def rows(count, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "site": np.resize(["A", "B", "C"], count),
            "age": rng.integers(20, 80, count),
            "dose": rng.normal(size=count).astype(np.float32).astype(float),
            "ward": rng.choice(["east", "north", "west"], count),
            "smoker": rng.random(count) < 0.4,
        }
    )
    slope = frame["site"].map({"A": 1, "B": 0.1, "C": 0.5})
    signal = slope * frame["dose"] + (1 - slope) * (frame["age"] - 50) / 15
    return frame.assign(y=signal + (frame["ward"] == "west") / 2 + rng.normal(size=count) / 2)


DATA, TARGET = rows(450, 0), rows(200, 1).drop(columns=["y", "site"])


def fit(data=DATA, target=TARGET, formula=FORMULA, **options):
    return ds.drol(formula, data=data, group="site", target=target, **options)


def assert_same(found, expected):
    np.testing.assert_allclose(found.weights, expected.weights, atol=1e-8)
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-8)


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow table": lambda d: pa.table(d),
    "objects": lambda d: d.astype(object),
    "narrow types": lambda d: d.astype({"age": "uint8", "dose": "float32"}),
    "unused categories": lambda d: d.astype(
        {"ward": pd.CategoricalDtype(["east", "north", "south", "west"])}
        | ({"site": pd.CategoricalDtype(list("ABCD"))} if "site" in d else {})
    ),
    "repeated index": lambda d: d.set_axis(np.arange(len(d)) % 7),
    "shuffled index": lambda d: d.set_axis(np.random.default_rng(0).permutation(len(d))),
    "other columns": lambda d: d.assign(note=None, when=pd.NaT, z=np.inf).iloc[:, ::-1],
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "dict of lists": lambda d: d.to_dict("list"),
    "list of dicts": lambda d: d.to_dict("records"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form):
    found, clean = fit(FORMS[form](DATA), FORMS[form](TARGET)), fit()
    assert_same(found, clean)
    assert found.sources == ("A", "B", "C")
    np.testing.assert_allclose(clean.predict(FORMS[form](TARGET)), clean.predict())


@pytest.mark.parametrize("convert", [np.ndarray.tolist, np.int16, np.float32], ids=str)
def test_lists_and_narrow_arrays(convert):
    rng = np.random.default_rng(0)
    xs = [rng.integers(-200, 200, (60, 3)).astype(float) for _ in range(3)]
    ys = [x[:, k] + rng.integers(-50, 50, 60) for k, x in enumerate(xs[:2])]
    found = ds.drol_fit([convert(x) for x in xs[:2]], [convert(y) for y in ys], convert(xs[2]))
    assert_same(found, ds.drol_fit(xs[:2], ys, xs[2]))


def test_names_with_spaces_dots_and_accents():
    names = {"age": "âge (ans)", "dose": "dose.mg", "ward": "ward name", "y": "PM2.5"}
    data, target = DATA.rename(columns=names), TARGET.rename(columns=names)
    for formula in ("PM2.5 ~ .", "`PM2.5` ~ `âge (ans)` + dose.mg + `ward name` + smoker"):
        found = fit(data, target, formula)
        assert_same(found, fit())
        assert "âge (ans)" in found.coef.index


@pytest.mark.parametrize("form", ["nullable", "arrow", "objects", "repeated index"])
def test_missing_rows_are_counted_and_folds_and_clusters_stay_aligned(form):
    data = DATA.assign(day=np.arange(450) // 9, fold=np.arange(450) // 9 % 3)
    holes = data.astype({"ward": object})
    holes.loc[[0, 3], "dose"], holes.loc[4, "ward"], holes.loc[8, "y"] = np.nan, None, np.nan
    target = TARGET.assign(dose=TARGET["dose"].mask(TARGET.index == 5))
    options = {"folds": "fold", "cluster": "day"}
    given = FORMS[form](target)
    found = fit(FORMS[form](holes), given, **options)
    assert_same(found, fit(data.drop([0, 3, 4, 8]), TARGET.drop(5), **options))
    assert found.diagnostics["dropped"].tolist() == [2, 1, 1]
    assert "4 source rows, 1 target rows" in str(found.summary())
    for values in (found.predict(), found.predict(given, interval="confidence")["lower"]):
        assert values.index.equals(given.index)
        assert np.flatnonzero(values.isna()).tolist() == [5]
    with pytest.raises(ValueError, match="'dose'.*source 'A'"):
        fit(holes, na_action="raise")


def change(column, value, row=None):
    values = DATA[column].astype(object) if isinstance(value, str) else DATA[column]
    return DATA.assign(**{column: value if row is None else values.mask(DATA.index == row, value)})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            change("dose", DATA["dose"].map("{:.1f}".format).str.replace(".", ",")),
            "'dose'.*as text",
        ),
        (change("dose", DATA["dose"].map(" {:.1f}".format)), "'dose'.*as text"),
        (change("dose", "n/a", 4), "'dose'.*source 'B', row 4 is 'n/a'"),
        (change("dose", np.inf, 2), "'dose' is infinite in source 'C', row 2"),
        (change("y", -np.inf, 0), "'y'.* infinite in source 'A'"),
        (change("y", DATA["ward"]), "'y' holds text.*outcome"),
        (change("age", pd.date_range("2020", periods=450)), "'age' holds dates"),
        (
            change("age", pd.date_range("2020", periods=450).strftime("%d/%m/%Y")),
            "'age' holds dates",
        ),
        (change("ward", DATA["ward"].replace("west", "east")), "level 'west', which no source has"),
    ],
)
def test_what_would_be_misread_is_named(data, message):
    with pytest.raises(ds.DrolError, match=message):
        fit(data)


def test_doubtful_labels_give_warnings():
    lacking = DATA["ward"].mask((DATA["site"] == "B") & (DATA["ward"] == "west"), "east")
    with pytest.warns(ds.DrolWarning, match="source 'B' lacks 'west' of 'ward'"):
        fit(change("ward", lacking))
    spared = fit(change("ward", lacking), TARGET[TARGET["ward"] != "west"])
    assert "lacks" not in "".join(spared.warnings)
    assert "source 'B' lacks 'west' of 'ward'" in "".join(spared.notes)
    with pytest.warns(ds.DrolWarning, match="differ only in case or spaces"):
        fit(change("site", DATA["site"].replace("C", "a ")))


def test_a_missing_level_matters_by_its_weight_in_the_target():
    lacking = change(
        "ward", DATA["ward"].mask(DATA["site"].eq("B") & DATA["ward"].eq("west"), "east")
    )
    west, others = TARGET[TARGET["ward"] == "west"], TARGET[TARGET["ward"] != "west"]
    target = pd.concat([west.head(1).assign(w=len(others)), others.assign(w=1)])
    with pytest.warns(ds.DrolWarning, match=r"lacks 'west' of 'ward' \(50% of the target\)"):
        fit(lacking, target, target_weight="w")
    slight = pd.concat([west.assign(w=1e-4), others.assign(w=1)])
    assert "lacks" not in "".join(fit(lacking, slight, target_weight="w").warnings)


def test_the_users_frames_are_not_changed():
    data, target = DATA.copy(deep=True), TARGET.copy(deep=True)
    fit(data, target, "y ~ center(age) + dose * ward").summary()
    pd.testing.assert_frame_equal(data, DATA)
    pd.testing.assert_frame_equal(target, TARGET)


@pytest.mark.parametrize(
    "extra", [lambda d: 7.0, lambda d: d["dose"], lambda d: d["age"] - d["dose"]]
)
def test_a_redundant_column_changes_no_prediction(extra):
    found = fit(DATA.assign(z=extra), TARGET.assign(z=extra), FORMULA + " + z", ratio="logistic")
    assert "Aliased columns: 'z'" in "".join(found.notes)
    assert "Aliased" not in "".join(found.warnings)
    with pytest.warns(ds.DrolWarning, match="Aliased columns: 'z'"):
        fit(DATA.assign(z=extra), TARGET.assign(z=8.0), FORMULA + " + z", correction="none")
    np.testing.assert_allclose(found.predict(), fit(ratio="logistic").predict(), atol=1e-7)


def test_a_column_that_is_constant_in_one_training_fold():
    found = fit(DATA.assign(z=1.0 * (DATA.index < 3)), TARGET.assign(z=0.0), FORMULA + " + z")
    assert "Aliased columns: 'z'" in "".join(found.notes)
    np.testing.assert_allclose(found.weights, fit().weights, atol=0.1)


@pytest.mark.parametrize("learner", ["auto", "lasso"])
@pytest.mark.parametrize(
    "case",
    [
        {"formula": "y ~ dose"},
        {"data": change("y", DATA["y"].mask(DATA["site"] == "B", 2.0))},
        {"data": DATA[(DATA["site"] != "C") | (DATA.index < 15)]},
        {"data": DATA[DATA["site"] == "A"]},
        {"target": TARGET.head(1)},
        {"target": TARGET.assign(age=TARGET["age"] + 1000)},
    ],
    ids=["one column", "constant y", "five rows", "one source", "one target row", "no overlap"],
)
def test_degenerate_data_give_a_sound_fit(case, learner):
    found = fit(**case, learner=learner)
    assert found.weights.min() >= 0
    assert found.weights.sum() == pytest.approx(1)
    assert np.isfinite(found.predict()).all()
    assert "nan" not in str(found.summary())


def test_no_overlap_is_never_silent():
    with pytest.warns(ds.DrolWarning, match="Separation|overlap"):
        fit(target=TARGET.assign(age=TARGET["age"] + 1000))


@pytest.mark.parametrize("loss", ["reward", "squared_error", "regret"])
def test_outcomes_near_a_billion(loss):
    large = change("y", DATA["y"] + 1e9)
    found, clean = (fit(data, loss=loss, benchmark="mean") for data in (large, DATA))
    np.testing.assert_allclose(found.weights, clean.weights, atol=1e-5)
    np.testing.assert_allclose(found.confint("dose"), clean.confint("dose"), atol=1e-4)
    with pytest.warns(ds.DrolWarning) if loss == "reward" else pytest.raises(ValueError) as caught:  # noqa: PT011
        fit(large, loss=loss)
    said = [str(w.message) for w in caught] if loss == "reward" else [str(caught.value)]
    assert any("benchmark='mean'" in message for message in said)


def test_the_first_unusable_column_is_named_among_nullable_ones():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 4)), columns=["y", "a", "b", "c"])
    fit = ds.drol(
        "y ~ .", frame.assign(source=["p", "q"] * 30), "source", learner="ols", correction="none"
    )
    new = frame.astype("Float64")
    pd.testing.assert_series_equal(fit.predict(new.astype({"b": object})), fit.predict(frame))
    new.loc[3, "b"] = np.inf
    with pytest.raises(ValueError, match=r"Column 'b' is infinite in .*row 3"):
        fit.predict(new.assign(c="text"))
    with pytest.raises(TypeError, match="Column 'a' holds text"):
        fit.predict(new.assign(a="text"))
