"""Every family with every penalty, against R's glm and glmnet (tests/reference/families.R)."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import drol_stats as ds

REFERENCE = Path(__file__).parents[1] / "reference"
DATA = pd.read_csv(REFERENCE / "families_data.csv")
FITS = pd.read_csv(REFERENCE / "families_fits.csv", index_col=0)
X = DATA.filter(regex=r"^x\d")
TERMS = " + ".join(X.columns)
FAMILIES = ["gaussian", "binomial", "poisson"]


def assert_as_in_r(model, name):
    penalty, intercept, *slopes = FITS.loc[name]
    assert_allclose(model.penalty, penalty, rtol=1e-6)
    assert_allclose(model.intercept, intercept, atol=2e-5)
    assert_allclose(model.coef * X.std(), slopes * X.std(), atol=2e-5)


def of_one_source(family, learner, terms=TERMS, **options):
    fit = ds.drol(
        f"{family} ~ {terms}", DATA.assign(source=0), "source", family=family, learner=learner,
        correction="none", **options,
    )  # fmt: skip
    return fit.source_fits[0].model


def pooled(family, learner):
    by_source = dict(list(DATA.groupby("source")))
    xs = {s: rows[X.columns] for s, rows in by_source.items()}
    ys = {s: rows[family] for s, rows in by_source.items()}
    return ds.baselines.pooled(xs, ys, family=family, learner=learner, demean=True).model


@pytest.mark.parametrize("family", FAMILIES)
def test_unpenalised_fits(family):
    assert_as_in_r(of_one_source(family, "glm"), f"{family} glm")
    assert_as_in_r(of_one_source(family, "glm", sample_weight="weight"), f"{family} glm weights")
    with_offset = of_one_source(family, "glm", TERMS + " + offset(log(exposure))")
    assert_as_in_r(with_offset, f"{family} glm offset")
    assert_as_in_r(pooled(family, "glm"), f"{family} glm intercepts")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("alpha", [0, 0.4, 1])
@pytest.mark.parametrize("case", ["plain", "weights", "factors", "wide"])
def test_fixed_penalties(family, alpha, case):
    options = {
        "weights": {"sample_weight": DATA["weight"]},
        "factors": {"penalty_factor": [0, 2, 1, 0.5, 1, 3, 1, 1]},
    }.get(case, {})
    rows = slice(None, None, 18 if case == "wide" else 1)
    fit = {0: ds.fit_ridge, 1: ds.fit_lasso}.get(alpha)
    if fit is None:
        fit, options = ds.fit_elastic_net, options | {"alpha": alpha}
    model = fit(X[rows], DATA[family][rows], penalty=0.05, family=family, **options)
    assert_as_in_r(model, f"{family} {case} {alpha}")


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_chosen_penalties(family):
    for rule in ("cv", "cv_1se"):
        model = ds.fit_lasso(X, DATA[family], rule, folds=DATA["fold"], family=family)
        assert_as_in_r(model, f"{family} {rule}")
    with_offset = of_one_source(family, "lasso", TERMS + " + offset(log(exposure))")
    assert_as_in_r(with_offset, f"{family} scaled offset")
    assert_as_in_r(pooled(family, "lasso"), f"{family} scaled intercepts")


@pytest.mark.parametrize("family", FAMILIES[1:])
@pytest.mark.parametrize("borrow", [False, True, "shared"])
@pytest.mark.parametrize("learner", ["auto", "lasso", "lasso_cv", "lasso_post", "ridge"])
def test_each_learner_borrows_in_each_family(family, learner, borrow):
    fit = ds.drol(
        f"{family} ~ x1 + x3 + x8 + offset(log(exposure))", DATA, "source", family=family,
        learner=learner, borrow=borrow, correction="none", demean=False,
    )  # fmt: skip
    by_source = fit.predict_sources(DATA).to_numpy()
    own = pd.Series(by_source[np.arange(len(DATA)), DATA["source"]])
    # With a free intercept and the canonical link, each source's fitted mean is its observed one.
    means = own.groupby(DATA["source"]).mean()
    assert_allclose(means, DATA.groupby("source")[family].mean(), rtol=1e-4)


def test_a_family_refuses_what_cannot_be_its_outcome():
    with pytest.raises(ds.DrolError, match="must be a count"):
        ds.fit_lasso(X, DATA["gaussian"], family="poisson")
    with pytest.raises(ds.DrolError, match="must be 0 or 1"):
        ds.fit_ridge(X, DATA["poisson"], family="binomial")
    with pytest.raises(ds.DrolError, match="binomial family, but `family` is 'poisson'"):
        of_one_source("poisson", LogisticRegression())
    with pytest.raises(ds.DrolError, match="Did you mean 'poisson'"):
        ds.fit_lasso(X, DATA["poisson"], family="Poisson")
