import numpy as np
import pytest
from scipy import stats

import drol_stats as ds
from drol_stats import theory


def test_bounds_match_values_worked_by_hand():
    assert theory.plugin_bound(0.5, 2, 16, diameter=9, t=2) == 0.5 + 4 * (0.25 + 1 + 1)
    assert theory.plugin_bound(0.5, 2, 16, diameter=0.25) == 1
    errors = 2.5 * 0.5 / 4 + 2.5 / 10 + 2.5 * 0.6 * 0.2
    assert theory.corrected_bound(0.5, 2, 100, 16, eta=0.2, diameter=9) == pytest.approx(
        0.5 + 2 * (0.25 + 1 + errors)
    )
    given = {"n": 64, "n_target": 36, "p": np.exp(4), "s": 4, "scale": 2, "diameter": 9}
    r = 1 / 4 + 1 / 6 + 0.5 / 2 + 0.2
    assert theory.high_dimensional_bound(**given, s_ratio=1) == pytest.approx(0.5 + 2 * (r + 4 / 6))
    assert theory.high_dimensional_bound(**given, corrected=False) == pytest.approx(2.5 + 8 / 6)
    assert theory.weight_error_bound(np.eye(2), np.ones((2, 2)), diameter=0.3) == 0.3


def test_slope_is_least_squares_and_its_interval_covers_with_dependent_rounds():
    rng, x = np.random.default_rng(0), np.array([10.0, 30, 100, 1000])
    covered = []
    for _ in range(400):
        errors = x**-0.5 * rng.gamma(2, size=(60, 1)) * rng.gamma(4, size=(60, 4))
        line = theory.loglog_slope(x, errors, level=0.9)
        covered.append(line.lower < -0.5 < line.upper)
    reference = stats.linregress(np.log(x), np.log(errors.mean(axis=0)))
    assert (line.slope, line.intercept) == pytest.approx((reference.slope, reference.intercept))
    assert 0.85 < np.mean(covered) < 0.95


def test_rate_study_tells_a_consistent_estimator_from_one_that_is_not():
    design = ds.datasets.dense_linear()

    def study(estimator):
        return theory.rate_study(design, estimator, [100, 1600], rounds=30).slope

    robust = study(lambda d: ds.drol_fit(d.xs, d.ys, d.x_target, correction="none"))
    assert abs(robust.slope + 0.5) < 3 * robust.standard_error < 0.2
    assert study(lambda d: ds.fit_ols(d.xs["s1"], d.ys["s1"])).lower > -0.2


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: theory.plugin_bound(-1, 1, 1), "delta"),
        (lambda: theory.corrected_bound(1, 1, 0, 1), "`n`"),
        (lambda: theory.loglog_slope([1, 2], [[0, 1], [0, 1]]), "positive"),
        (lambda: theory.loglog_slope([1, 2], [[1, 1], [2, 1]], level=95), "level"),
        (lambda: theory.prior_bound(1, [[1, 2, 3]]), "square"),
        (lambda: theory.weight_error_bound(np.eye(2), [[2, 9], [0, 2]]), "symmetric"),
        (lambda: theory.plugin_bound(1e200, 1, 1), "too large"),
    ],
)
def test_bad_input_is_named(call, named):
    with pytest.raises(ValueError, match=named):
        call()
