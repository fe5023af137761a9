"""In the Poisson family an exposure is a weight."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from sklearn.linear_model import PoissonRegressor

import drol_stats as ds
from tests.slow_route import FORMULAS, new_site, sites

pytestmark = pytest.mark.filterwarnings("ignore::drol_stats.DrolWarning")

SLOPES = [[0.6, 0], [0.3, 0.3], [0, 0.6]]
LABELLED, TARGET = sites("poisson", [-0.5, 0, 0.5], SLOPES, 200), new_site("poisson", 300)
LABELLED["fold"] = np.arange(600) % 3


def rates(labelled=LABELLED, target=TARGET, **options):
    return ds.drol(FORMULAS["poisson"], labelled, "s", target, **options)


def split(rows):
    """Cut each row with a positive x into a third and two thirds, and its count at random."""
    cut = rows[rows.x > 0]
    parts = [cut.assign(e=cut.e / 3), cut.assign(e=2 * cut.e / 3)]
    if "y" in rows:
        parts[0]["y"] = np.random.default_rng(0).binomial(cut.y, 1 / 3)
        parts[1]["y"] -= parts[0]["y"]
    return pd.concat([rows[rows.x <= 0], *parts])


@pytest.mark.parametrize("options", [{}, {"benchmark": "mean"}, {"loss": "regret"}], ids=str)
def test_splitting_rows_changes_no_estimate(options):
    known = ds.known_ratio(lambda rows: np.exp(0.2 * rows["x"]))
    options = options | {"folds": "fold", "ratio": known}
    whole, parts = rates(**options), rates(split(LABELLED), split(TARGET), **options)
    assert_allclose(parts.gamma_raw, whole.gamma_raw, rtol=1e-6)
    assert_allclose(parts.predict(TARGET), whole.predict(), rtol=1e-6)
    assert_allclose(parts.effects()["estimate"], whole.effects()["estimate"], rtol=1e-6)
    assert_allclose(whole.score(split(LABELLED))["reward"], whole.score(LABELLED)["reward"])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_exposure_only_scales_the_rates(unit):
    fit, other = rates(), rates(*(rows.assign(e=unit * rows.e) for rows in (LABELLED, TARGET)))
    assert_allclose(unit**2 * other.gamma_raw, fit.gamma_raw, rtol=1e-6)
    assert_allclose(unit**2 * other.assess().by_source, fit.assess().by_source, rtol=1e-5)
    assert_allclose(*(each.predict(interval="prediction") for each in (other, fit)), rtol=1e-5)


def test_the_noise_is_that_of_a_poisson_count_at_the_targets_exposure():
    labelled = sites("poisson", [-0.5, 0, 0.5], [0.3, 0], 2000)
    fit = rates(labelled, TARGET.assign(e=4.0), demean=True, loss="squared_error", ratio="none")
    for each in (fit, fit.update(correction="none")):
        assert_allclose(each.noise_variance, fit.predict().mean() / 4**2, rtol=0.12)


@pytest.mark.parametrize("shape", [np.inf, 3], ids=["Poisson", "overdispersed"])
def test_intervals_cover_short_and_long_exposures(shape):
    def draw(seed):
        rng, rows = np.random.default_rng([seed, 1]), sites("poisson", [0, 0], 0, 1500, seed)
        rows["e"] = np.exp(rng.uniform(1, 6, 3000))
        frailty = 1 if np.isinf(shape) else rng.gamma(shape, 1 / shape, 3000)
        return rows.assign(y=rng.poisson(rows.e * frailty * np.exp(0.3 * rows.x)))

    new = draw(1)
    ends = rates(draw(0), None).predict(new, interval="prediction", level=0.9)
    covered = new.y.between(ends.lower, ends.upper).groupby(pd.qcut(new.e, 3), observed=True)
    assert_allclose(covered.mean(), 0.9, atol=0.035)  # three standard errors


def test_rows_that_are_nearly_always_zero_do_not_shorten_the_other_intervals():
    def draw(seed):
        rng, rows = np.random.default_rng([seed, 1]), sites("poisson", [0, 0], 0, 3000, seed)
        rows["e"] = np.exp(rng.uniform(-6, 3, 6000))
        return rows.assign(y=rng.poisson(rows.e * np.exp(0.3 * rows.x)))

    new = draw(1).query("e > 3")
    ends = rates(draw(0), None).predict(new, interval="prediction", level=0.9)
    assert new.y.between(ends.lower, ends.upper).mean() > 0.87


def test_an_exposure_of_zero_predicts_zero_and_counts_for_nothing():
    padded = pd.concat([TARGET, TARGET[:20].assign(e=0.0, x=3.0)], ignore_index=True)
    fit, expected = rates(target=padded, ratio="none"), rates(ratio="none")
    assert_allclose(fit.gamma_raw, expected.gamma_raw)
    assert_allclose(fit.predict(), [*expected.predict(), *[0] * 20], rtol=1e-6)
    assert not expected.predict(padded[300:], interval="prediction").any(axis=None)
    idle = pd.concat([LABELLED, LABELLED[::9].assign(e=0.0, y=0)], ignore_index=True)
    assert_allclose(fit.score(idle)["reward"], fit.score(LABELLED)["reward"])


def test_a_users_regressor_fits_the_rates_with_their_exposures_as_weights():
    learner = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12)
    own, built_in = rates(learner=learner, family="poisson"), rates(learner="glm")
    assert_allclose(own.gamma_raw, built_in.gamma_raw, rtol=1e-5)
    assert_allclose(own.predict(LABELLED), built_in.predict(LABELLED), rtol=1e-5)


def test_fitted_values_and_residuals_are_counts():
    shuffled = LABELLED.sample(frac=1, random_state=0)
    fit = rates(shuffled)
    assert_allclose(fit.fitted, fit.predict(shuffled))
    assert_allclose(fit.residuals, shuffled.y - fit.predict(shuffled))
    ax = fit.plot("residuals")
    shown = [float(label.get_text()) for label in ax.child_axes[0].get_yticklabels()]
    errors = np.sqrt((fit.residuals**2).groupby(shuffled.s).mean())
    assert_allclose(sorted(shown), sorted(errors), rtol=0.01)
    pyplot.close(ax.figure)


def test_label_weights_fit_the_rates_after_each_intercept():
    fit, rows = rates(), sites("poisson", [1], [0.4, 0.2], 60, seed=3)
    counts = fit.predict_sources(rows)
    residuals = (counts * rows.y.sum() / counts.sum()).sub(rows.y, axis=0)
    weighted = residuals.div(np.sqrt(rows.e), axis=0)
    ray = nnls(np.vstack([weighted, np.ones(3)]), np.append(np.zeros(60), 1))[0]
    assert_allclose(ds.label_weights(fit, rows, rows.y), ray / ray.sum(), atol=1e-6)


@pytest.mark.parametrize(("exposure", "is_small"), [(0.05, True), (5, False)])
def test_a_source_is_small_by_its_events(exposure, is_small):
    flat = sites("poisson", [0], 0, 100).assign(s=3, e=exposure)
    flat["y"] = np.random.default_rng(0).poisson(flat.e)
    fit = rates(pd.concat([LABELLED, flat]), prior=ds.Ball([0, 0, 0.4, 0.6], 0))
    said = f"0.60 on source 3, which has only 100 rows, with {flat.y.sum()} events"
    assert any(said in text for text in fit.warnings) == is_small
