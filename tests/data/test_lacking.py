"""A source that wholly lacks a column takes the others' slopes for it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import drol_stats as ds

pytestmark = pytest.mark.filterwarnings("ignore::drol_stats.DrolWarning")

RNG = np.random.default_rng(0)
SOURCE = np.repeat([*"abc"], [3000, 6000, 4000])
DATA = pd.DataFrame(
    RNG.multivariate_normal(np.zeros(3), 0.4 * np.eye(3) + 0.6, len(SOURCE)), columns=[*"xzu"]
)
DATA["f"] = np.array([*"pqr"])[np.digitize(RNG.normal(DATA["z"]), [-0.5, 0.7])]
COLUMNS = DATA[["x", "z"]].assign(q=1.0 * (DATA["f"] == "q"), r=1.0 * (DATA["f"] == "r"))
SLOPES = np.array([0.5, 0.2, 0, 0.6])
LINK = COLUMNS.to_numpy() @ SLOPES - 0.5 * (SOURCE == "c")
OUTCOMES = {
    "gaussian": RNG.normal(LINK),
    "binomial": 1 * (RNG.random(len(LINK)) < expit(LINK)),
    "poisson": RNG.poisson(np.exp(LINK)),
}


def fit(y, lacking, formula="y ~ x + z + f", **options):
    holes = {column: DATA[column].mask(source == SOURCE) for source, column in lacking.items()}
    data = DATA.assign(y=y, s=SOURCE, **holes)
    options = {"correction": "none", "demean": True} | options
    return ds.drol(formula, data, "s", na_action="impute", **options)


def slopes_of(found):
    return np.array([source.model.coef for source in found.source_fits.values()])


@pytest.mark.parametrize(("column", "which"), [("x", [0]), ("f", [2, 3])])
@pytest.mark.parametrize("family", OUTCOMES)
def test_against_three_plain_regressions(family, column, which):
    y, model = OUTCOMES[family], getattr(sm.families, family.capitalize())()
    x, rest = COLUMNS.to_numpy(), np.delete(np.arange(4), which)

    def slopes(source, columns):
        rows = source == SOURCE
        return sm.GLM(y[rows], sm.add_constant(x[rows][:, columns]), model).fit().params[1:]

    borrowed = np.average([slopes(s, range(4))[which] for s in "ab"], axis=0, weights=[1, 2])
    within = np.vstack([x[s == SOURCE] - x[s == SOURCE].mean(axis=0) for s in "ab"])
    absorbed = np.linalg.lstsq(within[:, rest], within[:, which] @ borrowed)[0]
    found = fit(y, {"c": column}, family=family)
    assert_allclose(slopes_of(found)[2, which], borrowed, atol=1e-6)
    # The library's regression of one column on the others is a ridge with a slight penalty.
    assert_allclose(slopes_of(found)[2, rest], slopes("c", rest) - absorbed, atol=2e-3)


@pytest.mark.parametrize("borrow", [False, True, "shared", "complete"])
@pytest.mark.parametrize("family", OUTCOMES)
def test_the_slopes_that_all_sources_share_are_recovered(family, borrow):
    found = fit(OUTCOMES[family], {"c": "x"}, family=family, borrow=borrow)
    # Without x, the slope of z would be about 0.5.
    assert_allclose(slopes_of(found)[2, :2], SLOPES[:2], atol=0.12)


@pytest.mark.parametrize("borrow", [False, True, "complete"])
def test_sources_that_lack_different_columns(borrow):
    y = np.random.default_rng(1).normal(DATA[[*"xzu"]].sum(axis=1), 0.3)
    found = fit(y, {"b": "x", "c": "z"}, "y ~ x + z + u", borrow=borrow)
    assert_allclose(slopes_of(found), 1, atol=0.06)


def test_the_source_keeps_its_mean_and_later_fold_models_agree():
    y = OUTCOMES["gaussian"]
    lacking, rows = {"b": "z", "c": "x"}, SOURCE == "c"
    found = fit(y, lacking, demean=False)
    remaining, donor = COLUMNS.drop(columns="x"), SOURCE == "a"
    regression = LinearRegression().fit(remaining[donor], DATA["x"][donor])
    filled = DATA[rows].assign(x=regression.predict(remaining[rows]))
    assert found.predict_sources(filled)["c"].mean() == pytest.approx(y[rows].mean(), abs=1e-4)
    direct = fit(y, lacking, demean=False, correction="onestep")
    assert_allclose(found.update(correction="onestep").gamma_raw, direct.gamma_raw)


def test_a_users_estimator_is_given_a_constant_column():
    y, rows = OUTCOMES["gaussian"], SOURCE == "c"
    found = fit(y, {"c": "x"}, learner=LinearRegression())
    without = LinearRegression().fit(COLUMNS[rows].drop(columns="x"), y[rows])
    assert_allclose(slopes_of(found)[2], [0, *without.coef_], atol=1e-8)
    assert_allclose(slopes_of(found.update(learner="ols")), slopes_of(fit(y, {"c": "x"})))


def test_a_source_whose_other_columns_are_shifted_keeps_the_shared_intercept():
    # There, x is higher too, since it rises with z.
    rng = np.random.default_rng(2)
    z = rng.normal(1.5 * (SOURCE == "c"))
    x = rng.normal(0.8 * z, 0.6)
    data = pd.DataFrame({"x": x, "z": z, "y": rng.normal(x + z), "s": SOURCE})
    data["x"] = data["x"].mask(SOURCE == "c")
    found = ds.drol("y ~ x + z", data, "s", na_action="impute", demean=False, correction="none")
    assert_allclose(found.source_coef.iloc[0], 0, atol=0.1)
