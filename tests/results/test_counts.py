"""Outcomes with a range: offsets, `demean` and `target_mean` keep within it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import GammaRegressor, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import drol_stats as ds

RNG = np.random.default_rng(5)
DATA = pd.DataFrame({"x": RNG.normal(size=600), "years": RNG.lognormal(1, 0.7, 600)})
DATA["g"] = np.repeat(list("abc"), 200)
LINK = np.repeat([-0.5, 0, 0.4], 200) + np.repeat([0.3, 0.8, 0.5], 200) * DATA["x"]
DATA["y"] = RNG.poisson(DATA["years"] * np.exp(LINK))
DATA["event"] = 1 * (RNG.random(600) < expit(3 * LINK))
RATES = "y ~ x + offset(log(years))"


def rates(**options):
    return ds.drol(RATES, DATA, "g", family="poisson", ratio="none", **options)


@pytest.mark.parametrize(
    "options", [{}, {"demean": True}, {"correction": "calibrated", "benchmark": "mean"}], ids=str
)
def test_counts_are_proportional_to_the_exposure(options):
    found = rates(**options)
    assert_allclose(found.predict(DATA.assign(years=3 * DATA["years"])), 3 * found.predict())
    assert_allclose(found.residuals, DATA["y"] - found.predict())


def test_gamma_is_that_of_the_rates_for_each_unit_of_exposure():
    found = rates(correction="none", benchmark=0.9)
    u = found.predict_sources().div(DATA["years"], axis=0) - 0.9
    assert_allclose(found.gamma, u.T @ u.mul(DATA["years"], axis=0) / DATA["years"].sum())


def test_the_unit_of_exposure_only_scales_the_value():
    in_days = DATA.assign(years=365 * DATA["years"])
    found = ds.drol(RATES, in_days, "g", family="poisson", ratio="none", benchmark="mean")
    expected = rates(benchmark="mean")
    assert_allclose(found.predict(), expected.predict(), rtol=1e-6)
    assert_allclose(365**2 * found.confint("value"), expected.confint("value"), rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "family", "link", "mean"),
    [("event ~ x", "binomial", logit, 0.97), (RATES, "poisson", np.log, 0.01)],
)
def test_a_known_mean_adds_a_constant_to_each_models_link(formula, family, link, mean):
    plain = ds.drol(formula, DATA, "g", family=family, demean=False)
    found = plain.update(demean=True, target_mean=mean)
    assert_allclose([found.predict().mean(), *found.predict_sources().mean()], mean)
    moves = link(found.predict_sources()) - link(plain.predict_sources())
    assert np.ptp(moves, axis=0).max() < 1e-6
    with pytest.raises(ds.DrolError, match="must lie between"):
        found.update(target_mean=-1)


def test_the_guessed_mean_weighs_the_sources_by_their_exposure():
    found, years = rates(), DATA.groupby("g")["years"].sum()
    means = rates(demean=False).predict_sources().mean()
    assert_allclose(found.predict().mean(), np.average(means, weights=years))
    assert found.predict().min() > 0


@pytest.mark.parametrize(
    "learner",
    [
        GammaRegressor(),
        make_pipeline(StandardScaler(), PoissonRegressor()),
        HistGradientBoostingRegressor(loss="poisson", max_iter=5),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_a_learner_of_positive_outcomes_gets_them_as_they_are(learner):
    data, options = DATA.assign(y=DATA["y"] + 1), {"learner": learner, "correction": "none"}
    centred, plain = (ds.drol("y ~ x", data, "g", demean=d, **options) for d in (True, False))
    assert np.ptp(centred.predict_sources() - plain.predict_sources(), axis=0).max() < 1e-9
    with pytest.raises(ds.DrolError, match="cannot take"):
        ds.drol("y ~ x", data, "g", borrow=True, **options)


@pytest.mark.parametrize(
    ("formula", "is_poisson"),
    [
        (RATES, True),
        ("y ~ x + offset(o)", True),
        ("event ~ x + offset(log(years))", True),
        ("y ~ x + offset(before)", False),
        ("I(y / 7) ~ x + offset(log(years))", False),
    ],
)
def test_counts_with_a_log_offset_take_the_poisson_family(formula, is_poisson):
    data = DATA.assign(o=np.log(DATA["years"]), before=DATA["y"] + np.resize([-1, 0, 1], 600))
    found = ds.drol(formula, data, "g", correction="none")
    assert found.source_fits["a"].family == ("poisson" if is_poisson else "gaussian")
    assert found.demean == is_poisson
    linear = found.update(family="gaussian")
    assert any('family="poisson"' in text for text in linear.warnings) == is_poisson


def test_models_with_an_exposure_cannot_go_to_a_target_without_one():
    with pytest.raises(ds.DrolError, match="fitted with an offset"):
        ds.aggregate(rates().source_fits, None, DATA[["x"]])


def test_without_demean_a_source_without_counts_has_a_small_constant_rate():
    data = DATA.assign(y=DATA["y"] * (DATA["g"] != "a"))
    for borrow in (False, True, "shared"):
        found = ds.drol(RATES, data, "g", demean=False, borrow=borrow, correction="none")
        assert 0 < found.predict_sources(data[:200])["a"].sum() < 1
        assert any("Every outcome is the same in source 'a'" in text for text in found.warnings)


def test_a_design_of_counts_scores_a_fit_against_its_own_truth():
    def draw(rng, n):
        return rng.normal(size=(n, 1))

    design = ds.datasets.custom_design(
        lambda x: np.exp([0, 1] + x * [0.3, 0.6]), draw, draw, noise="poisson"
    )
    data = design.sample(20_000, 20_000)
    options = {"family": "poisson", "demean": True, "correction": "none"}
    assert design.error(ds.drol_fit(data.xs, data.ys, data.x_target, **options)) < 0.05


def test_the_mean_as_benchmark_is_the_pooled_rate():
    data = DATA.assign(years=DATA["years"] * np.where(DATA["g"] == "a", 50, 1))
    found = ds.drol(RATES, data, "g", family="poisson", ratio="none", benchmark="mean")
    assert_allclose(
        found.gamma, found.update(benchmark=data["y"].sum() / data["years"].sum()).gamma
    )


def test_candidates_of_one_family_are_scored_against_its_null_model():
    options = {"cv": 2, "correction": "none", "benchmark": "mean"}
    in_call = ds.cv_drol(RATES, DATA, "g", candidates={"rates": {}}, family="poisson", **options)
    own = ds.cv_drol(RATES, DATA, "g", candidates={"rates": {"family": "poisson"}}, **options)
    assert_allclose(own.by_source, in_call.by_source)


def test_label_weights_do_not_depend_on_the_targets_mean():
    rows = DATA[DATA["g"] == "b"]
    low, high = (rates(demean=True, target_mean=mean) for mean in (0.1, 30))
    assert_allclose(*(ds.label_weights(found, rows, rows["y"]) for found in (low, high)))


def test_an_infinite_additive_offset_gives_no_prediction():
    found = ds.drol(RATES, DATA, "g", family="gaussian", correction="none")
    assert found.predict(DATA[:3].assign(years=[1, 0, 2])).isna().tolist() == [False, True, False]


def _with_years(seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(400) % 2, "x": rng.normal(size=400)})
    data["years"] = rng.uniform(1, 9, 400)
    return data.assign(y=rng.poisson(data["years"] * np.exp(0.3 * data["x"])))


def test_a_labelled_row_without_exposure_has_no_weight_unless_it_has_a_count():
    data, formula = _with_years(), "y ~ x + offset(log(years))"
    empty = data.head(7).assign(years=0.0, y=0)
    fit = ds.drol(formula, pd.concat([data, empty], ignore_index=True), "g")
    np.testing.assert_allclose(fit.source_coef, ds.drol(formula, data, "g").source_coef)
    assert "Dropped for a weight of zero: 7 source rows." in fit.summary().notes
    with pytest.raises(ds.DrolError, match="infinite in source 0, row 400"):
        ds.drol(formula, pd.concat([data, empty.assign(y=1)], ignore_index=True), "g")


def test_a_poisson_regressor_takes_an_exposure():
    from sklearn.linear_model import PoissonRegressor

    data, formula = _with_years(), "y ~ x + offset(log(years))"
    theirs = ds.drol(formula, data, "g", learner=PoissonRegressor(alpha=0, tol=1e-10))
    np.testing.assert_allclose(theirs.predict(), ds.drol(formula, data, "g").predict(), rtol=1e-3)
