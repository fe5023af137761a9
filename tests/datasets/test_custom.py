"""Designs of one's own, against truths that are known in closed form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import drol_stats as ds
from drol_stats.datasets import custom_design

SLOPES = np.array([[1.0, 0.2], [0.3, 1.5], [0.0, -0.5]])
TABLE = np.random.default_rng(0).lognormal(size=(80, 3))


def linear(x):
    return x @ SLOPES


def normal(rng, n):
    return rng.normal(size=(n, 3))


def test_a_tables_gamma_is_exact_and_over_its_distinct_rows():
    design = custom_design(
        linear, normal, np.vstack([TABLE, TABLE[:30], -0.0 * TABLE[:1], [[0] * 3]])
    )
    means = np.vstack([TABLE, np.zeros(3)]) @ SLOPES
    assert_allclose(design.gamma, means.T @ means / 81)
    assert not design.gamma_error.any()
    assert design.error([0, 0, 0]) == pytest.approx(np.sqrt(np.mean((means @ design.weights) ** 2)))


def test_repeated_rows_are_counted_in_one_warning_and_the_remedy_keeps_them():
    table = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [95, 95, 5, 5], axis=0)
    with pytest.warns(ds.DrolWarning, match="196 of the 200 rows of the target") as caught:
        assert_allclose(custom_design(lambda x: x, table, table).weights, [0.5, 0.5])
    assert len(caught) == 1
    kept = custom_design(lambda x: x, *[lambda rng, n: rng.choice(table, n)] * 2)
    assert_allclose(kept.weights, [0.95, 0.05], atol=0.005)


@pytest.mark.filterwarnings("error")
def test_a_rare_repeat_is_not_a_warning():
    custom_design(linear, normal, np.vstack([TABLE, -TABLE, TABLE[:1]]))


def test_a_table_is_drawn_from_without_replacement():
    data = custom_design(linear, [np.vstack([TABLE, TABLE]), 2 * TABLE], TABLE).sample(80, 50)
    assert_array_equal(np.unique(data.xs["s1"], axis=0), np.unique(TABLE, axis=0))
    assert_array_equal(np.unique(data.xs["s2"], axis=0), np.unique(2 * TABLE, axis=0))
    assert len(np.unique(data.x_target, axis=0)) == 50


def test_the_monte_carlo_error_is_the_true_one():
    """For normal columns, var(f_k f_l) = Γ_kk Γ_ll + Γ_kl²."""
    design, gamma = custom_design(linear, normal, normal, draws=200_000), SLOPES.T @ SLOPES
    exact = np.sqrt((np.outer(np.diag(gamma), np.diag(gamma)) + gamma**2) / 200_000)
    assert_allclose(design.gamma_error, exact, rtol=0.3)
    assert np.all(np.abs(design.gamma - gamma) < 4 * exact)


def test_noise_can_depend_on_x_and_have_any_shape():
    design = custom_design(
        linear,
        normal,
        lambda rng, n: 2 * normal(rng, n),
        noise=lambda x: np.abs(x[:, :2]) * [1, 3],
        errors=lambda rng, n: rng.choice([-1, 1], n),
    )
    data = design.sample(50, 10)
    assert_allclose(
        np.abs(data.ys["s2"] - linear(data.xs["s2"])[:, 1]), 3 * abs(data.xs["s2"][:, 1])
    )
    assert_allclose(design.noise, [2, 6], rtol=0.01)


def test_outcomes_of_0_and_1_follow_their_probabilities():
    design = custom_design(lambda x: expit(linear(x) - 1), normal, TABLE, noise="binomial")
    data = design.sample(40_000, 1)
    risks, y = design.f(data.xs["s1"])[:, 0], data.ys["s1"]
    assert set(y) == {0, 1}
    assert_allclose(np.polyfit(risks, y, 1), [1, 0], atol=0.03)
    assert_allclose(design.noise**2, np.mean(design.f(TABLE) * (1 - design.f(TABLE)), axis=0))


def test_data_frames_keep_their_names_and_are_matched_by_them():
    frame = pd.DataFrame(TABLE, columns=["age", "dose", "mass"])
    design = custom_design(linear, frame[["mass", "age", "dose"]], frame, noise=0)
    labelled, target = design.sample(60, 80).frames()
    assert design.error(ds.drol("y ~ dose + mass + age", labelled, "source", target)) < 1e-8
    assert_array_equal(design.ratio(frame), 1)


@pytest.mark.parametrize("target", [normal, TABLE])
def test_the_sources_frames_are_matched_to_each_other_if_the_target_has_no_names(target):
    frame = pd.DataFrame(TABLE + [0, 100, 200], columns=["age", "dose", "mass"])
    design = custom_design(linear, [frame, frame[["mass", "age", "dose"]]], target)
    means = design.sample(80, 5).frames()[0].groupby("source")[list(frame)].mean()
    assert_allclose(means, [frame.mean()] * 2)


def test_a_dicts_keys_name_the_sources():
    design = custom_design(linear, {"s2": TABLE, "s1": -TABLE}, TABLE, noise={"s1": 0, "s2": 1e-9})
    data = design.sample(80, 80)
    assert design.sources == ("s2", "s1")
    assert data.xs["s2"].min() > 0 > data.xs["s1"].max()
    assert_allclose(design.noise, [1e-9, 0])
    assert_allclose(data.ys["s2"], linear(data.xs["s2"])[:, 0], atol=1e-7)
    labelled, target = data.frames()
    fit = ds.drol("y ~ .", labelled, "source", target, ratio="none", prior=ds.Hull([[0.9, 0.1]]))
    assert design.error(fit) < 1e-6


def test_means_that_are_labelled_by_source_are_matched_by_it():
    def means(x):
        return pd.DataFrame(linear(x), columns=["south", "north"])

    design = custom_design(means, {"north": normal, "south": normal}, TABLE)
    assert_allclose(design.f(TABLE), linear(TABLE)[:, ::-1])


def test_the_users_table_is_copied_and_never_changed():
    def vandal(x):
        means = linear(x)
        x[:] = 0
        return means

    table = TABLE.copy()
    design = custom_design(vandal, table, table)
    assert design.sample(10, 10).xs["s1"].all()
    assert_array_equal(table, TABLE)
    table[:] = 1
    assert_allclose(design.gamma, custom_design(linear, TABLE, TABLE).gamma)


@pytest.mark.parametrize("rank", [4, 2])
def test_a_linear_design_takes_a_covariance(rank):
    root = np.random.default_rng(1).normal(size=(rank, 4))
    design = ds.datasets.dense_linear(p=4, covariance=root.T @ root, shift=0.2)
    data = design.sample(200_000, 200_000)
    assert_allclose(np.cov(data.xs["s1"].T), root.T @ root, atol=0.06)
    means = design.f(data.x_target)
    assert_allclose(design.gamma, means.T @ means / len(means), rtol=0.03, atol=0.05)
    assert_allclose(
        design.ratio(data.xs["s1"]) @ data.xs["s1"] / 200_000, design.target_mean, atol=0.03
    )


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: custom_design(SLOPES, normal, normal), "`means` must be a function"),
        (lambda: custom_design(lambda x: linear(x).T, normal, normal), r"`means`.*shape \(2, 23\)"),
        (lambda: custom_design(lambda x: x * np.nan, normal, normal), "`means`.*NaN"),
        (lambda: custom_design(lambda x: x["age"], normal, normal), "`means`.*IndexError"),
        (lambda: custom_design(linear, lambda rng, n: normal(rng, 9), normal), "sources.*9 rows"),
        (lambda: custom_design(linear, normal, lambda n: n), r"\(rng, n\) that draws the target"),
        (lambda: custom_design(linear, [normal, TABLE[:, :2]], normal), "source 2 has 2 columns"),
        (lambda: custom_design(linear, {1: normal, 2: normal}, normal), "must be text"),
        (lambda: custom_design(linear, dict(zip("abc", TABLE.T, strict=True)), normal), "Frame"),
        (lambda: custom_design(linear, pd.DataFrame(TABLE, columns=[*"aby"]), normal), "'y'"),
        (lambda: custom_design(linear, [normal] * 3, normal), "3 items.*2 columns"),
        (lambda: custom_design(linear, normal, TABLE * np.nan), "target, column 0.*missing"),
        (lambda: custom_design(linear, normal, pd.DataFrame(TABLE, columns=[*"aby"])), "'y'"),
        (lambda: custom_design(linear, TABLE, normal).sample(81, 5), "too few rows.*80 distinct"),
        (lambda: custom_design(linear, normal, TABLE[[0, 1, 1]]).sample(9, 3), "1 that repeat"),
        (
            lambda: custom_design(linear, lambda _, n: normal(np.random.default_rng(), n), normal),
            "`rng`",
        ),
        (lambda: custom_design(linear, normal, normal, noise=[1, 2, 3]), "`noise` has 3 values"),
        (lambda: custom_design(linear, normal, normal, noise=lambda x: x), "`noise`.*shape"),
        (lambda: custom_design(linear, normal, normal, noise=linear), "cannot be negative"),
        (lambda: custom_design(linear, normal, normal, noise="binomial"), "from 0 to 1"),
        (lambda: custom_design(linear, normal, normal, noise="binary"), "'binomial'"),
        (lambda: custom_design(linear, normal, normal, errors=lambda r, n: r.random(n)), "mean 0"),
        (lambda: custom_design(linear, normal, normal, ratio=linear), "`ratio`.*negative"),
        (lambda: custom_design(linear, normal, TABLE).ratio(TABLE), "does not know"),
        (lambda: ds.datasets.dense_linear(covariance=np.eye(4)), "5 covariates"),
        (lambda: ds.datasets.dense_linear(p=2, covariance=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda: ds.datasets.dense_linear(covariance=np.eye(5), correlation=0.1), "not both"),
    ],
)
def test_bad_input_is_named(call, named):
    with pytest.raises(ds.DrolError, match=named):
        call()


def test_a_fits_predict_is_scored_as_the_fit_is_and_bare_slopes_are_questioned():
    def columns(rng, n):
        return rng.normal(size=(n, 2))

    design = ds.datasets.custom_design(
        lambda x: 1 / (1 + np.exp([2, -1] - x @ [[2, 0], [0, 1]])),
        columns,
        columns,
        noise="binomial",
    )
    data = design.sample(4000, 4000)
    fit = ds.drol_fit(data.xs, data.ys, data.x_target, family="binomial")
    assert design.error(fit.predict) == pytest.approx(design.error(fit))
    assert design.error(fit) < 0.02
    with pytest.warns(ds.DrolWarning, match="scale of a link"):
        design.error([1.0, 0.5])
