"""The exact values and the statistics that the studies judge by."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds
from validation.paper.draws import by_draw
from validation.rates import exponents, high_dimensions
from validation.verdicts import power_law


def test_the_high_dimensional_grid_is_as_wide_as_it_says():
    points = pd.DataFrame(high_dimensions.POINTS)
    rate = np.sqrt(points["s"] * np.log(points["p"]) / points["n"])
    assert (len(points), (points["p"] > points["n"]).sum()) == (24, 12)
    assert rate.max() / rate.min() >= 8


def test_the_ratios_exact_error_matches_monte_carlo():
    design = ds.datasets.sparse_linear(1, 5, 2, shift=0.2, correlation=0.5)
    ratio = SimpleNamespace(intercept=0.1, coef=np.array([0.05, 0, 0.1, 0, -0.1]))
    x = design.sample_target(400_000)
    gaps = np.exp(ratio.intercept + x @ ratio.coef) - design.ratio(x)
    expected = np.mean(gaps**4) ** 0.25
    assert high_dimensions.ratio_error(design, ratio) == pytest.approx(expected, rel=0.02)


def test_the_exact_covariance_of_a_rows_terms_matches_monte_carlo():
    models, rng = exponents.fixed_models(0.125, 0.125, 16), np.random.default_rng(0)
    x = rng.normal(size=(1_000_000, 3))
    rows = np.column_stack([np.ones(len(x)), x])
    residuals = rows @ models.errors[:, 0] - models.noise * rng.normal(size=len(x))
    terms = (models.ratio(x) * residuals)[:, None] * (rows @ models.fitted)
    assert_allclose(models.row_covariance(0), np.cov(terms.T), atol=0.15, rtol=0.01)


def test_one_regression_separates_three_exponents():
    points = pd.DataFrame(high_dimensions.POINTS)
    exact = points["n"] ** -0.5 * points["p"] ** 0.1 * points["s"] ** 0.7
    records = pd.concat(points.assign(round=r, error=exact * (1 + r), case=0) for r in range(3))
    found = power_law(records, ["n", "p", "s"], "error", ["case"])
    assert_allclose([found[x]["slope"].item() for x in "nps"], [-0.5, 0.1, 0.7])


def test_a_claim_is_judged_in_each_draw():
    noise = np.repeat([-1.0, 1.0] * 10, 5)
    claim = by_draw("", pd.Series(np.tile([1, 1, 0.3, -1, 1], 20) + noise))
    assert [(draw.holds, draw.decided) for draw in claim.draws] == [
        (True, True), (True, True), (False, False), (False, True), (True, True)
    ]  # fmt: skip
    assert (claim.holds, claim.decided) == (False, False)
    assert by_draw("", pd.Series(1 + noise)).holds
    assert not by_draw("", pd.DataFrame({"a": 1 + noise, "b": noise - 1})).holds
