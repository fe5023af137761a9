"""One coding of a binary outcome serves every path that reads labels or a classifier."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import drol_stats as ds

RNG = np.random.default_rng(11)
X = pd.DataFrame(RNG.normal(size=(450, 2)), columns=["u", "v"])
SOURCE = np.repeat(list("abc"), 150)
Y = 1 * (RNG.random(450) < expit(-1 + X["u"] + X["v"] * np.repeat([1, 0, -0.5], 150)))
PLAIN = X.assign(y=Y, g=SOURCE)
# The event sorts first in all but the second, so that reading labels by their order reverses them.
LEVELS = [("well", "ill"), (1, 2), (1, 0), (b"no", b"event")]


def labelled(levels):
    return PLAIN.assign(y=pd.Categorical.from_codes(Y, list(levels)))


def fit(data=PLAIN, **options):
    options = {"family": "binomial", "benchmark": "mean", "ratio": "none"} | options
    return ds.drol("y ~ u + v", data, "g", **options)


def classifier(data, x=X):
    labels = [v.decode() if isinstance(v, bytes) else v for v in data["y"]]
    return LogisticRegression(tol=1e-10).fit(x, labels)


def by_source(data):
    groups = dict(list(data.groupby("g")))
    return {s: d[["u", "v"]] for s, d in groups.items()}, {s: d["y"] for s, d in groups.items()}


@pytest.mark.parametrize("levels", LEVELS, ids=str)
def test_every_path_gives_what_it_gives_for_zeros_and_ones(levels):
    def results(data):
        model, found = classifier(data), fit(data)
        frozen = FrozenEstimator(classifier(data, X.to_numpy()))
        pooled = ds.baselines.pooled(*by_source(data), family="binomial")
        models = {"DRoL": found, "pooled": pooled, "classifier": model}
        return [
            found.predict(),
            fit(data, benchmark=model).gamma,
            fit(data, benchmark=pooled).gamma,
            fit(data, learner=frozen).predict(),
            ds.label_weights(found, data[:60], data["y"][:60]),
            ds.baselines.compare(models, *by_source(data), benchmark=model),
            fit(data, benchmark=ds.fit_ridge(X, data["y"], 0.1, family="binomial")).gamma,
            fit(data, learner=CalibratedClassifierCV(frozen), correction="none").predict(),
            fit(data, learner=FrozenEstimator(make_pipeline(frozen.estimator))).predict(),
        ]

    for found, expected in zip(results(labelled(levels)), results(PLAIN), strict=True):
        assert_allclose(found, expected, atol=1e-5)


def test_later_labels_are_read_as_the_fit_read_them_in_any_container():
    data = labelled(("well", "ill"))
    found, words = fit(data), np.asarray(data["y"])
    expected = ds.label_weights(fit(), PLAIN, Y)
    for y in (words, list(words), pd.Series(words), pa.array(words), pd.Categorical(words), Y):
        assert_allclose(ds.label_weights(found, data, y), expected, atol=1e-7)
    as_text = by_source(data.assign(y=words))
    table = ds.baselines.compare({"DRoL": found}, *as_text)
    assert_allclose(table, ds.baselines.compare({"DRoL": fit()}, *by_source(PLAIN)))
    with pytest.raises(ds.DrolError, match="has the labels 'sick'"):
        ds.label_weights(found, data, ["sick"] * len(data))


def test_a_fit_with_the_other_event_is_turned_round_as_a_benchmark():
    data = labelled(("well", "ill"))
    reversed_fit = fit(data.assign(y=np.asarray(data["y"])))
    expected = fit(data, benchmark=lambda rows: 1 - reversed_fit.predict(rows))
    assert_allclose(fit(data, benchmark=reversed_fit).gamma, expected.gamma)


def test_an_arrow_dictionary_keeps_the_order_of_its_levels():
    table = pa.Table.from_pandas(labelled(("well", "ill")))
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_allclose(fit(data).predict(), fit().predict())


def test_the_event_is_printed():
    data = labelled(("well", "ill"))
    cv = ds.cv_drol(
        "y ~ u + v", data, "g", learner="glm", family="binomial", correction="none", borrow=False
    )
    for result in (fit(data), fit(data).summary(), cv):
        assert "probability of 'ill'" in str(result)


def test_an_event_that_depends_on_letter_case_is_warned_of():
    def warnings(outcome):
        return [text for text in fit(PLAIN.assign(y=outcome)).warnings if "event" in text]

    words = np.array(["no", "Yes"])[Y]
    assert "The event is 'no'" in warnings(words)[0]
    assert not warnings(np.array(["No", "Yes"])[Y])
    assert not warnings(pd.Categorical(words, ["no", "Yes"], ordered=True))


def test_a_benchmark_for_other_labels_is_named():
    with pytest.raises(ds.DrolError, match="has the labels 1, 2"):
        fit(benchmark=classifier(labelled((1, 2))))
    found = fit(labelled((1, 2)), benchmark=lambda rows: np.full(len(rows), 1.3))
    assert any("must give the event's probability" in text for text in found.warnings)


def test_class_weights_are_warned_of_unless_they_are_calibrated_away():
    def is_warned(learner):
        warnings = fit(learner=learner, correction="none").warnings
        return any("class_weight" in text for text in warnings)

    balanced = LogisticRegression(class_weight="balanced")
    assert is_warned(balanced)
    assert is_warned(make_pipeline(StandardScaler(), balanced))
    assert not is_warned(CalibratedClassifierCV(balanced, cv=2))


def test_a_single_model_remembers_its_event():
    data = labelled(("well", "ill"))
    model = ds.fit_lasso(X, np.asarray(data["y"]), family="binomial")
    assert "probability of 'well'" in repr(model)
    expected = fit(data, benchmark=lambda rows: 1 - model.predict(rows[["u", "v"]]))
    assert_allclose(fit(data, benchmark=model).gamma, expected.gamma)


def test_sources_that_order_the_levels_differently_are_warned_of():
    xs, ys = by_source(labelled(("well", "ill")))
    found = ds.drol_fit(xs, ys | {"b": np.asarray(ys["b"])}, family="binomial")
    assert any("The event is 'ill', as in the first source" in text for text in found.warnings)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_table_of_one_column_can_be_the_outcome(table):
    expected = ds.fit_ridge(X, Y, 0.1, family="binomial").coef
    for y in (Y.to_numpy(), np.array(["no", "yes"])[Y]):
        assert_allclose(ds.fit_ridge(X, table({"y": y}), 0.1, family="binomial").coef, expected)


def test_a_factor_of_numbers_stays_numbers_where_no_family_says_otherwise():
    y = labelled((1, 2))["y"]
    assert_allclose(ds.fit_ols(X, y).intercept, ds.fit_ols(X, Y + 1).intercept)
    with pytest.warns(ds.DrolWarning, match="read as those numbers"):
        assert ds.reward(y, X["u"]) == ds.reward(Y + 1, X["u"])
    assert ds.reward(labelled(("well", "ill"))["y"], X["u"]) == ds.reward(Y, X["u"])


def test_outcomes_in_another_coding_than_the_fits_are_warned_of():
    with pytest.warns(ds.DrolWarning, match="0 and 1, but `y` has 2"):
        ds.label_weights(fit(), PLAIN, Y + 1)
    with pytest.warns(ds.DrolWarning, match="0 and 1, but `ys` has 2"):
        ds.baselines.compare({"DRoL": fit()}, *by_source(PLAIN.assign(y=Y + 1)))
    with pytest.warns(ds.DrolWarning, match="The event is 'ill'"):
        ds.baselines.compare({"DRoL": fit()}, *by_source(labelled(("well", "ill"))))
