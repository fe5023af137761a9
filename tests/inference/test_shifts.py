"""Shifts that a linear ratio cannot see: the bound is right, or it says why it may not be."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import drol_stats as ds
from drol_stats._ratios.balanced import tilt


def narrower(z):
    return z * np.where(np.arange(z.shape[1]) == 1, 0.6, 1)


def correlated(z):
    return np.column_stack([z[:, :2], 0.8 * z[:, 2] - 0.6 * z[:, 1], z[:, 3:]])


def two_modes(z):
    modes = 0.9 * np.sign(z[:, -1]) + np.sqrt(0.19) * z[:, 1]
    return np.column_stack([z[:, 0], modes, z[:, 2:-1], z[::-1, -1]])


def assessed(shift, curve, seed, p=5, **options):
    """Return the assessment and the true reward, of a linear model of a curved truth."""
    rng = np.random.default_rng(seed)
    x, target, fresh = (rng.normal(size=(n, p)) for n in (800, 1500, 40_000))
    target, fresh = shift(target), shift(fresh)

    def mean(x):
        return x[:, 0] * (1 + 0.5 * curve(x))

    fit = ds.drol_fit([x], [mean(x) + rng.normal(size=800)], target, **options)
    return fit.assess(), np.mean(mean(fresh) ** 2 - (mean(fresh) - fit.predict(fresh)) ** 2)


@pytest.mark.parametrize("p", [5, 130])
@pytest.mark.parametrize(
    ("shift", "curve"),
    [(narrower, lambda x: x[:, 1] ** 2 - 1), (correlated, lambda x: x[:, 1] * x[:, 2])],
    ids=["narrower", "correlated"],
)
def test_squares_and_products_remove_the_bias(shift, curve, p):
    found = [assessed(shift, curve, seed, p) for seed in range(8)]
    errors = [(each.worst - truth) / each.by_source["std_error"].item() for each, truth in found]
    assert abs(np.mean(errors)) < 1.2
    assert sum(bool(each.warnings) for each, _ in found) <= 2


def test_a_ratio_that_is_given_is_checked_and_not_changed():
    assessment, truth = assessed(narrower, lambda x: x[:, 1] ** 2 - 1, 0, ratio="none")
    assert assessment.lower > truth
    (warning,) = assessment.warnings
    assert "Source 0 is still imbalanced after reweighting, in column 'x1'" in warning
    assert "used as given" in warning


def test_a_shift_of_shape_warns_only_if_it_could_move_the_bound():
    assessment, truth = assessed(two_modes, lambda x: 2 * np.cos(3 * x[:, 1]), 0)
    assert assessment.lower > truth
    assert "in column 'x1'" in assessment.warnings[0]
    harmless = [assessed(two_modes, lambda x: 0, seed)[0].warnings for seed in range(8)]
    assert sum(map(bool, harmless)) <= 2


def test_heavy_tailed_weights_are_named():
    assessment, _ = assessed(lambda z: z + [0, 0, 1.3, 0, 0], lambda x: 0, 0)
    assert "heavy-tailed" in assessment.warnings[0]
    assert "column 'x2'" in assessment.warnings[0]


def test_a_doubt_about_a_source_that_cannot_be_the_worst_is_a_note():
    rng = np.random.default_rng(0)
    xs = [rng.normal(size=(800, 3)) + shift for shift in (0, [0, 0, -1.55])]
    ys = [slope * x[:, 0] + rng.normal(size=800) for x, slope in zip(xs, (1, 4), strict=True)]
    assessment = ds.drol_fit(xs, ys, rng.normal(size=(1500, 3))).assess()
    assert not assessment.warnings
    assert "do not decide the worst case. Source 1 " in " ".join(repr(assessment).split())


def test_the_tilt_minimises_its_objective():
    rng = np.random.default_rng(0)
    gaps, shares, penalties = rng.normal(0.3, size=(80, 3)), rng.dirichlet([9] * 80), [0, 0.1, 2]
    best = optimize.minimize(
        lambda t: np.log(shares @ np.exp(gaps @ t)) + penalties @ t**2 / 2, np.zeros(3), tol=1e-9
    )
    assert_allclose(tilt(shares, gaps, np.array(penalties)).coefficients, best.x, atol=1e-5)
    assert tilt(shares, np.abs(gaps), np.zeros(3)) is None


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_quadratic_ratio_finds_the_true_one_and_mends_gamma(form):
    rng = np.random.default_rng(0)
    x, target = rng.normal(size=(4000, 3)), narrower(rng.normal(size=(4000, 3))) + [0.3, 0, 0]
    y = x[:, 0] * (0.5 + 0.5 * x[:, 1] ** 2) + 0.3 * rng.normal(size=4000)
    fit = ds.drol_fit([form(x)], [y], form(target), ratio="quadratic")
    true = stats.norm.pdf(x, [0.3, 0, 0], [1, 0.6, 1]).prod(axis=1) / stats.norm.pdf(x).prod(axis=1)
    assert np.mean(np.abs(fit.source_corrections[0].ratios[0] - true)) < 0.08
    assert fit.diagnostics["ratio"].item() == "quadratic"
    mean, u = target[:, 0] * (0.5 + 0.5 * target[:, 1] ** 2), fit.predict()
    expected = np.mean(2 * u * mean - u**2)
    assert abs(fit.gamma_raw.iloc[0, 0] - expected) < 0.04
    assert abs(fit.update(ratio="auto").gamma_raw.iloc[0, 0] - expected) > 0.4


def copied(y, x=None, **options):
    x = np.random.default_rng(1).normal(size=(len(y), 3)) if x is None else x
    return ds.drol_fit([np.tile(x, (2, 1))], [np.tile(y, 2)], **options)


def says_duplicated(texts):
    return any("Duplicated rows" in text and "`cluster`" in text for text in texts)


@pytest.mark.parametrize("is_binary", [False, True])
def test_duplicated_rows_warn_unless_they_share_a_cluster(is_binary):
    y = np.random.default_rng(0).normal(size=60)
    y = 1.0 * (y > 0) if is_binary else y
    assert says_duplicated(copied(y).warnings)
    assert says_duplicated(copied(y).assess().warnings)
    assert not says_duplicated(copied(y, cluster=[np.tile(np.arange(60), 2)]).warnings)


@pytest.mark.parametrize(
    "formula",
    ["event ~ a + b + c", "rare ~ a + b + c + d", "event ~ poly(age, 4) + a", "certain ~ a + b",
     "count ~ a * b * c", "measured ~ a + b"],
)  # fmt: skip
def test_rows_that_repeat_by_chance_are_no_fault(formula):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(3, size=(400, 5)), columns=[*"abcdg"])
    frame = frame.assign(age=rng.integers(20, 80, 400), count=rng.poisson(1 + frame["a"]))
    frame["event"] = rng.random(400) < stats.logistic.cdf((frame["age"] - 50) / 5)
    frame["rare"], frame["certain"] = rng.random(400) < 0.02, frame["a"] > frame["b"]
    frame["measured"] = (frame["a"] + rng.normal(size=400)).round(1)
    assert not says_duplicated(ds.drol(formula, frame, "g").warnings)


def test_oversampled_events_are_copies_and_zero_inflated_counts_are_not():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(300, 3)), 1.0 * (rng.random(300) < 0.1)
    rows = np.r_[np.arange(300), np.tile(np.flatnonzero(y), 4)]
    assert says_duplicated(ds.drol_fit([x[rows]], [y[rows]]).warnings)
    counts = rng.poisson(rng.gamma(0.3, 2, size=(600, 1)), (600, 10))
    events = 1.0 * (rng.random(600) < counts.mean(axis=1) / 3)
    assert not says_duplicated(ds.drol_fit([counts], [events]).warnings)


@pytest.mark.parametrize(
    "cut", [lambda x: x[:, 0] < 1.5, lambda x: x[:, 2] == 0], ids=["tail", "level"]
)
def test_a_part_of_the_target_where_a_source_has_no_rows(cut):
    rng = np.random.default_rng(0)
    *xs, target = (np.c_[rng.normal(size=(n, 2)), rng.random(n) < 0.15] for n in (500, 500, 1500))
    xs[1] = xs[1][cut(xs[1])]
    ys = [slope * x[:, 0] + rng.normal(size=len(x)) for x, slope in zip(xs, (1, 2), strict=True)]
    fit = ds.drol_fit(xs, ys, target, learner="ridge")
    assert "Source 1 " in fit.assess().warnings[0]
    with pytest.warns(ds.DrolWarning, match="may not cover. Source 1 "):
        fit.predict(interval="prediction", level=0.9)
