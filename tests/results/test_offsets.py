"""An offset is no effect of the terms, and no part of what the covariates explain."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import drol_stats as ds
from tests.slow_route import calibrated

RATES = "count ~ x + z + offset(log(years))"


def rows(n, seed, years=5.0):
    """The exposure rises with x, while the rate falls."""
    rng = np.random.default_rng(seed)
    x, z, other, noise = rng.normal(size=(4, n))
    frame = pd.DataFrame({"g": np.resize(["a", "b"], n), "x": x, "z": z, "o": x + other})
    frame["years"] = years * np.exp(0.5 * x + 0.3 * other)
    frame["rate"] = np.exp(-0.1 * x)
    frame["count"] = rng.poisson(frame["years"] * frame["rate"])
    frame["y"] = frame["o"] - 0.5 * x + noise
    frame["event"] = rng.random(n) < expit(frame["o"])
    return frame


LABELLED, TARGET = rows(1200, 0), rows(800, 1)


def rates(labelled=LABELLED, target=TARGET, **options):
    options = {"family": "poisson", "benchmark": "mean", "prior": ds.Ball([0.5, 0.5], 0)} | options
    return ds.drol(RATES, labelled, "g", target, **options)


def weighted_covariance(frame, values):
    return np.cov(frame[["x", "z"]].T, values, aweights=frame["years"], ddof=0)


def weighted_slopes(frame, values):
    covariance = weighted_covariance(frame, values)
    return np.linalg.solve(covariance[:2, :2], covariance[2, :2])


def test_rate_differences_against_a_slow_derivation():
    fit, expected = rates(ratio="none"), []
    for g, own in LABELLED.groupby("g"):
        coef = np.array(
            [[model.intercept, *model.coef] for model in fit.source_fits[g].fold_models[0]]
        )
        on_target = np.exp(coef[:, 0] + TARGET[["x", "z"]].to_numpy() @ coef[:, 1:].T).mean(axis=1)
        by_row = coef[fit.folds[g]]
        held_out = np.exp(by_row[:, 0] + np.sum(own[["x", "z"]] * by_row[:, 1:], axis=1))
        first = weighted_covariance(TARGET, on_target)
        t = calibrated(own[["x", "z"]], own["years"], TARGET[["x", "z"]], TARGET["years"])
        second = (own["count"] - own["years"] * held_out) @ t / own["years"].sum()
        expected.append(np.linalg.solve(first[:2, :2], first[2, :2] + second))
    assert_allclose(fit.effects(by_source=True)["estimate"], np.ravel(expected))


def test_rate_differences_have_the_right_errors():
    population = rows(400_000, 2)
    truth = weighted_slopes(population, population["rate"])
    tables = [rates(rows(600, [3, k]), rows(300, [4, k])).effects() for k in range(40)]
    t = np.array([(table["estimate"] - truth) / table["std_error"] for table in tables])
    assert truth[0] < 0
    assert abs(t.mean()) < 0.35  # three standard errors
    assert 0.7 < t.std() < 1.25


def test_the_unit_of_exposure_only_scales_the_effects():
    in_days = [frame.assign(years=365 * frame["years"]) for frame in (LABELLED, TARGET)]
    columns = ["estimate", "std_error"]
    assert_allclose(365 * rates(*in_days).effects()[columns], rates().effects()[columns], rtol=1e-5)


def test_a_linear_offset_is_taken_off_the_outcome():
    options = {"ratio": "none", "prior": ds.Ball([0.5, 0.5], 0)}
    found = ds.drol("y ~ x + z + offset(o)", LABELLED, "g", TARGET, **options).effects()
    expected = ds.drol("I(y - o) ~ x + z", LABELLED, "g", TARGET, **options).effects()
    assert_allclose(found, expected, atol=1e-9)


def test_an_offset_on_the_log_odds_is_named():
    fit = ds.drol("event ~ x + offset(o)", LABELLED, "g", TARGET, family="binomial")
    with pytest.warns(ds.DrolWarning, match="offset cannot be taken out"):
        fit.effects()


def test_the_exposure_alone_earns_no_reward():
    fit = ds.drol("count ~ z + offset(log(years))", LABELLED, "g", TARGET)
    assessment = fit.assess()
    assert fit.value < 0.002  # the rates have a variance of 0.01 that x explains, and the counts 10
    assert assessment.lower < 0
    assert assessment.measure == "variance explained"


def test_a_target_with_longer_exposures_has_the_same_bound():
    longer = rates(target=rows(800, 1, years=500.0)).assess()
    assert_allclose(longer.by_source, rates().assess().by_source, rtol=1e-6)
    assert not longer.warnings


def test_a_target_with_other_additive_offsets_is_named():
    far = TARGET.assign(o=TARGET["o"] + 50)
    fit = ds.drol("y ~ z + offset(o)", LABELLED, "g", far, benchmark=lambda rows: 0 * rows["z"])
    assert "differs most in the offset" in fit.assess().warnings[0]


def test_a_group_without_events_is_as_uncertain_as_its_exposure_implies():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.resize(["a", "b"], 4000), "x": 1.0 * (np.arange(4000) < 200)})
    frame["years"] = np.where(frame["x"], 0.1, 1)
    frame["count"] = rng.poisson(0.3 * frame["years"]) * (1 - frame["x"])
    options = {"family": "poisson", "learner": "ridge", "ratio": "none", "correction": "none"}
    fit = ds.drol("count ~ x + offset(log(years))", frame, "g", **options)
    # Each source has 10 years in the group, so a rate of 0.3 has a standard error of √(0.3 / 10).
    assert_allclose(fit.effects(by_source=True)["std_error"], np.sqrt(0.03), rtol=0.25)


def test_the_sources_are_balanced_towards_the_targets_exposure():
    tilted = TARGET.assign(years=TARGET["years"] * np.exp(0.4 * TARGET["z"]))
    balance = rates(target=tilted).balance().xs("z", level="term")
    there = np.average(tilted["z"], weights=tilted["years"])
    here = [np.average(own["z"], weights=own["years"]) for _, own in LABELLED.groupby("g")]
    spread = np.sqrt(np.cov(tilted["z"], aweights=tilted["years"]))
    assert_allclose(balance["smd_before"], (there - np.array(here)) / spread)
    assert (balance["smd_after"].abs() < balance["smd_before"] / 5).all()
