import re
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import drol_stats as ds
from drol_stats import theory

DESIGN = ds.datasets.LinearDesign.from_coef([[1, 0, 1], [0, 3, 1], [0, 0, 2]])


def first_source(data):
    return np.linalg.lstsq(data.xs["s1"], data.ys["s1"])[0]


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
    "options", [{"loss": "regret"}, {"prior": ds.Box(lower=0.3)}, {"benchmark": lambda x: x[:, 1]}]
)
def test_a_fit_is_scored_against_the_truth_of_its_own_options(options):
    def estimator(data):
        return ds.drol_fit(data.xs, data.ys, data.x_target, correction="none", **options)

    slope = theory.rate_study(DESIGN, estimator, [100, 6400], rounds=8).slope
    assert slope.slope == pytest.approx(-0.5, abs=0.15)


def test_a_design_that_grows_has_the_known_error_of_least_squares():
    """With p normal columns and unit noise, E‖β̂ − β‖² = p / (n − p − 1)."""

    def design(n):
        return ds.datasets.LinearDesign.from_coef(np.ones((int(n**0.5), 1)))

    def squared(slopes, data):
        return np.sum((slopes - data.design.coef) ** 2)

    study = theory.rate_study(design, first_source, [25, 400], rounds=200, error=squared)
    assert study.errors.mean().tolist() == pytest.approx([5 / 19, 20 / 379], rel=0.12)
    plain = theory.rate_study(design, first_source, [25, 400], rounds=200)
    np.testing.assert_allclose(plain.errors**2, study.errors)


def test_workers_change_nothing():
    rows = np.random.default_rng(0).normal(size=(99, 2))
    design = ds.datasets.custom_design(lambda x: x, rows, rows)
    one, two = (
        theory.rate_study(design, first_source, [10, 40], rounds=3, n_jobs=k) for k in (1, 2)
    )
    assert one.errors.equals(two.errors)


@pytest.mark.parametrize(
    ("grid", "n_target", "named"),
    [
        ([10, 20], 20, None),
        ([10, 30, 60], 20, "60 of the 100 distinct rows of the sources.* by 0.40"),
        ([10, 20], None, "40 of the 100 distinct rows of the target"),
    ],
)
def test_samples_that_take_much_of_a_table_are_named_once(grid, n_target, named, recwarn):
    rows = np.random.default_rng(0).normal(size=(100, 2))
    design = ds.datasets.custom_design(lambda x: x, rows, rows)
    theory.rate_study(design, first_source, grid, n_target=n_target, rounds=2)
    theory.coverage_study(design, lambda _: (0, 1), 0, max(grid), n_target=n_target, rounds=2)
    assert len(recwarn) == (2 if named else 0)
    assert all(re.search(named, str(each.message)) for each in recwarn)


def test_a_truth_that_is_too_rough_is_named():
    def draw(rng, n):
        return rng.normal(size=(n, 2))

    design = ds.datasets.custom_design(lambda x: x, draw, draw, draws=2000)
    with pytest.warns(ds.DrolWarning, match="draws=5000"):
        theory.rate_study(design, first_source, [20, 100], rounds=2)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_fit_that_aims_at_another_truth_is_named_once(n_jobs):
    design = ds.datasets.LinearDesign.from_coef(np.eye(2), [1.5, 0])
    with pytest.warns(ds.DrolWarning, match="has no target") as caught:
        theory.rate_study(
            design, lambda d: ds.drol_fit(d.xs, d.ys), [100, 200], rounds=2, n_jobs=n_jobs
        )
    assert len(caught) == 1


def test_the_plot_shows_the_mean_errors_and_the_slope():
    study = theory.rate_study(DESIGN, first_source, [10, 40], rounds=3)
    ax = study.plot(Figure().add_subplot(), label="mine")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), study.errors.mean())
    assert (
        ax.get_legend().get_texts()[0].get_text().startswith(f"mine: slope {study.slope.slope:.2f}")
    )


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: theory.loglog_slope([1, 2], [[0, 1], [0, 1]]), "positive"),
        (lambda: theory.loglog_slope([1, 2], [[1, 1], [2, 1]], level=95), "level"),
        (lambda: theory.rate_study(lambda n: n, first_source, [9, 20]), "`design`.*gives int"),
        (lambda: theory.rate_study(DESIGN, lambda data: None, [9, 20]), "not NoneType"),
        (
            lambda: theory.rate_study(DESIGN, first_source, [9, 20], error=lambda b, _: b),
            "one number",
        ),
        (
            lambda: theory.rate_study(DESIGN, first_source, [9, 20], error=lambda b: 1),
            "estimate, sample",
        ),
        (
            lambda: theory.rate_study(DESIGN, first_source, [9, 20], error=lambda *_: -1),
            "at least 0",
        ),
    ],
)
def test_bad_input_is_named(call, named):
    with pytest.raises(ds.DrolError, match=named):
        call()


def test_a_failing_estimator_names_its_sample():
    def estimator(data):
        raise ZeroDivisionError(data.seed)

    with pytest.raises(ZeroDivisionError) as caught:
        ds.theory.rate_study(ds.datasets.dense_linear(), estimator, [30, 60], rounds=2)
    assert f"design.sample(30, 60, seed={caught.value.args[0]})" in caught.value.__notes__[0]


def test_the_default_error_is_the_designs_where_demean_shifts_the_link():
    def rows(rng, n):
        return 0.7 * rng.normal(size=(n, 2))

    def rates(x):
        return np.exp(x @ np.array([[0.8, -0.1], [-0.1, 0.8]]) + [0, 1.5])

    def estimator(data):
        return ds.drol_fit(data.xs, data.ys, data.x_target, family="poisson", demean=True)

    design = ds.datasets.custom_design(rates, rows, rows, noise="poisson", draws=500_000)
    default, explicit = (
        theory.rate_study(design, estimator, [500, 8000], rounds=3, progress=False, error=error)
        for error in (None, lambda fit, data: data.design.error(fit))
    )
    np.testing.assert_allclose(default.errors, explicit.errors)
    assert default.errors[8000].mean() < 0.15


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_each_kind_of_warning_comes_once_with_its_count(n_jobs):
    def estimator(data):
        return ds.drol_fit(data.xs, data.ys, data.x_target + 10 * (len(data.ys["s1"]) == 100))

    design = ds.datasets.dense_linear()
    with pytest.warns(ds.DrolWarning, match="^In 3 of 6 samples") as caught:
        theory.rate_study(design, estimator, [100, 400], rounds=3, n_jobs=n_jobs)
    codes = [each.message.code for each in caught]
    assert "poor-overlap" in codes
    assert len(codes) == len(set(codes))


def test_the_estimators_other_warnings_are_shown():
    def estimator(data):
        warnings.warn("It did not converge.", RuntimeWarning, stacklevel=1)
        return np.zeros(data.design.p)

    with pytest.warns(RuntimeWarning, match="did not converge"):
        theory.rate_study(ds.datasets.dense_linear(), estimator, [100, 200], rounds=2)
