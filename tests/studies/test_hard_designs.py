"""The hard designs are what the catalogue says that they are."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from validation.hard import designs, simulated


def rows(columns, shift="none", n=200_000):
    return simulated.Covariates(columns, 8, shift)(np.random.default_rng(0), n)


def test_a_third_is_set_aside_with_columns_that_tuning_never_sees():
    assert (len(designs.FOR_TUNING), len(designs.SET_ASIDE)) == (66, 33)
    tuned, aside = (
        [designs.DESIGNS[name] for name in names]
        for names in (designs.FOR_TUNING, designs.SET_ASIDE)
    )
    assert {d.columns for d in aside} - {d.columns for d in tuned} == {"factor", "glioma"}
    assert {d.signal for d in aside} == set(designs.SIGNALS)


@pytest.mark.parametrize("columns", simulated.COLUMNS)
def test_columns_are_standardised(columns):
    x = rows(columns)
    assert_allclose(x.mean(axis=0), 0, atol=0.01)
    assert_allclose(x.var(axis=0), 1, atol=0.07)


def test_each_kind_has_its_trait():
    assert np.corrcoef(rows("equicorrelated").T)[2, 7] == pytest.approx(0.5, abs=0.01)
    assert np.linalg.eigvalsh(np.cov(rows("factor").T))[:3] == pytest.approx(0.2, abs=0.01)
    assert stats.skew(rows("skewed")).min() > 4
    assert np.mean(rows("rare") > 0) == pytest.approx(0.05, abs=0.002)
    assert stats.kurtosis(rows("heavy-tailed")).min() > 3


def test_shifts_of_spread_correlation_and_shape_leave_the_means_alone():
    shifted = {shift: rows("independent", shift) for shift in simulated.SHIFTS[1:5]}
    assert max(np.abs(x.mean(axis=0)).max() for x in shifted.values()) < 0.01
    deviations = [x[:, 1].std() for x in shifted.values()]
    assert deviations == pytest.approx([0.6, 1.4, 1, 1], abs=0.01)
    assert np.corrcoef(shifted["correlation"].T)[0, 1] == pytest.approx(-0.5, abs=0.01)
    assert stats.kurtosis(shifted["two modes"][:, 1]) < -1


@pytest.mark.parametrize(
    "name", [name for name, hard in designs.DESIGNS.items() if hard.shift.startswith("bounded")]
)
def test_a_bounded_ratio_is_the_true_one(name):
    data = designs.DESIGNS[name].planted(p=20).design.sample(100_000, 100_000)
    x, w = data.xs["s1"], data.design.ratio(data.xs["s1"])
    assert 0.15 < w.min() < w.max() < 5
    assert_allclose(w @ np.tanh(x) / len(x), np.tanh(data.x_target).mean(axis=0), atol=0.012)
    assert np.abs(np.tanh(x).mean(axis=0) - np.tanh(data.x_target).mean(axis=0)).max() > 3 * 0.012


@pytest.mark.parametrize("data", [None, "sources", "beijing"])
def test_every_design_draws_a_sample_with_its_signal(data):
    paths = {data: os.environ.get(f"DROL_{data.upper()}")} if data else {"p": 25}
    if None in paths.values():
        pytest.skip(f"set DROL_{data.upper()} to the path of the data")
    for hard in (hard for hard in designs.DESIGNS.values() if hard.data == data):
        planted, signal = hard.planted(**paths), designs.SIGNALS[hard.signal]
        sample = planted.design.sample(planted.n, planted.n_target)
        p = planted.design.p
        assert np.count_nonzero(planted.slopes.any(axis=1)) == min(signal.slopes or p, p)
        variances = [
            np.var(x @ b) for x, b in zip(sample.xs.values(), planted.slopes.T, strict=True)
        ]
        assert 0.4 < np.mean(variances) / signal.variance < 2.5, hard.name
