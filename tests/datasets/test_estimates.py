"""An estimate is matched to a design by the names that it carries."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler

import drol_stats as ds

DESIGN = ds.datasets.LinearDesign.from_coef([[2, 0], [0, 1], [0, 0]])
DATA = DESIGN.sample(500, 500)
LABELLED, TARGET = DATA.frames()
ROTATED = ["x2", "x0", "x1"]


def on_frames(columns, **options):
    xs = {s: pd.DataFrame(x, columns=TARGET.columns)[columns] for s, x in DATA.xs.items()}
    return ds.drol_fit(xs, DATA.ys, TARGET[columns], **options)


def on_arrays(**options):
    return ds.drol_fit(DATA.xs, DATA.ys, DATA.x_target, **options)


def test_the_order_of_a_fits_columns_does_not_matter():
    fit, error = on_frames(ROTATED), DESIGN.error(on_arrays())
    assert DESIGN.error(fit) == pytest.approx(error)
    assert DESIGN.error(fit.coef) == pytest.approx(error)
    assert DESIGN.error(fit.predict) == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize("columns", [ROTATED, ["x1", "x0"]])
@pytest.mark.parametrize(
    "learner",
    [
        ds.fit_ols,
        lambda x, y: ds.fit_source(x, y, "s1"),
        lambda x, y: ds.baselines.pooled([x], [y]),
        lambda x, y: LinearRegression().fit(x, y),
        lambda x, y: make_pipeline(StandardScaler(), LinearRegression()).fit(x, y),
        lambda x, y: make_pipeline(MinMaxScaler(), LinearRegression()).fit(x, y),
    ],
)
def test_an_exact_model_of_named_columns_has_no_error(learner, columns):
    model = learner(TARGET[columns], DESIGN.f_star(TARGET))
    assert DESIGN.error(model) < 1e-9
    assert DESIGN.error(model.predict) < 1e-9


def test_other_names_are_read_by_position():
    def error(names):
        frame = TARGET.set_axis(names, axis=1)
        return DESIGN.error(ds.fit_ols(frame, DESIGN.f_star(TARGET)))

    assert error(["a", "b", "c"]) < 1e-9
    with pytest.warns(ds.DrolWarning, match="matched by position"):
        assert error(["x1", "x2", "x3"]) < 1e-9


@pytest.mark.parametrize(
    ("named", "plain"),
    [
        (lambda x: x["x0"] ** 2, lambda x: x[:, 0] ** 2),
        (ds.LinearModel(0, [0, 1, 0]), ds.LinearModel(0, [1, 0, 0])),
    ],
)
def test_a_fits_benchmark_is_given_the_rows_as_the_fit_gave_them(named, plain):
    error = DESIGN.error(on_frames(ROTATED, benchmark=named))
    assert error == pytest.approx(DESIGN.error(on_arrays(benchmark=plain)))


def test_labelled_slopes_may_leave_columns_out():
    coef = ds.drol("y ~ x1 + x0", LABELLED, "source", TARGET).coef
    in_order = [coef["(Intercept)"], coef["x0"], coef["x1"], 0]
    assert DESIGN.error(coef) == DESIGN.error(coef.to_frame()) == DESIGN.error(in_order)
    assert DESIGN.error(pd.Series(in_order)) == DESIGN.error(in_order)


def test_weights_and_sizes_are_matched_by_source():
    assert DESIGN.error([2, 0, 0], pd.Series({"s2": 0, "s1": 1})) == 0
    assert len(DESIGN.sample({"s2": 5, "s1": 9}, 3).ys["s1"]) == 9


@pytest.mark.parametrize(
    ("estimate", "named"),
    [
        (lambda: ds.drol("y ~ x0 * x1", LABELLED, "source", TARGET).coef, "'x0:x1'.*columns"),
        (lambda: pd.Series([1, 2], ["x0", "x0"]), "at most once"),
        (lambda: ds.fit_ols(TARGET.assign(z=1), TARGET["x0"]), "'z'.*the design has"),
        (lambda: (on_arrays(), 1), "tuple that holds DrolFit.*`error`"),
        (lambda: lambda x: x["x0"], "given as an array"),
    ],
)
def test_what_cannot_be_matched_is_refused(estimate, named):
    with pytest.raises(ds.DrolError, match=named):
        DESIGN.error(estimate())


@pytest.mark.parametrize("form", [dict, lambda parts: list(parts.values())])
def test_a_fits_weights_are_not_slopes(form):
    design = ds.datasets.LinearDesign.from_coef(np.eye(2))
    data = design.sample(50, 50)
    with pytest.raises(ds.DrolError, match="labelled by the sources"):
        design.error(ds.drol_fit(form(data.xs), form(data.ys), data.x_target).weights)


@pytest.mark.parametrize(
    ("family", "inverse_link"), [("binomial", lambda t: 1 / (1 + np.exp(-t))), ("poisson", np.exp)]
)
def test_a_baseline_with_a_link_is_scored_on_its_means(family, inverse_link):
    def rows(rng, n):
        return rng.normal(size=(n, 2))

    slopes = np.array([[0.4, 0.3], [0.3, 0.4]])
    design = ds.datasets.custom_design(
        lambda x: inverse_link(x @ slopes), rows, rows, noise=family, draws=50_000
    )
    data = design.sample(2000, 10)
    model = ds.baselines.pooled(data.xs, data.ys, family=family)
    assert design.error(model) == pytest.approx(design.error(lambda x: model.predict(x)))
    assert design.error(model) < 0.1
