"""Prediction intervals, and the target's level."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds


def frame(sizes=(60, 80), seed=0):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(len(sizes)), sizes)
    a, o = rng.normal(size=(2, len(g)))
    return pd.DataFrame(
        {"g": g, "a": a, "o": o, "y": 3 * g + a + (1 + g) * rng.normal(size=len(g))}
    )


def half_width(fit, level=0.9):
    table = fit.predict(interval="prediction", level=level)
    assert_allclose(table["fit"], fit.predict())
    return (table["upper"] - table["fit"]).iloc[0]


@pytest.mark.parametrize("correction", ["onestep", "none"])
def test_without_a_target_it_is_the_widest_conformal_quantile(correction):
    data = frame()
    fit = ds.drol("y ~ a", data, "g")
    chosen, widths = fit.update(correction=correction), []
    for g, rows in data.groupby("g"):
        out_of_fold = [
            [f.fold_models[0][a].predict([[x]])[0] for f in fit.source_fits.values()]
            for a, x in zip(fit.folds[g], rows["a"], strict=True)
        ]
        rank = int(np.ceil(0.9 * (len(rows) + 1)))
        for predictions in (out_of_fold @ chosen.weights.to_numpy(), chosen.predict(rows)):
            widths.append(np.sort(np.abs(rows["y"] - predictions))[rank - 1])
    assert_allclose(half_width(ds.drol("y ~ a", data, "g", correction=correction)), max(widths))


@pytest.mark.parametrize("options", [{}, {"demean": True}, {"demean": True, "target_mean": 9}])
def test_it_covers_each_source_under_a_shifted_target(options):
    rng = np.random.default_rng(0)

    def outcomes(x, s, intercept=None):
        intercept = 2 * s if intercept is None else intercept
        return intercept + x[:, 0] + (1 + s) * np.exp(0.5 * x[:, 0]) * rng.normal(size=len(x))

    xs = [rng.normal(size=(4000, 2)) for _ in range(2)]
    target = rng.normal([0.8, 0], size=(8000, 2))
    fit = ds.drol_fit(xs, [outcomes(x, s) for s, x in enumerate(xs)], target, **options)
    table = fit.predict(target, interval="prediction", level=0.9)
    intercept = options["target_mean"] - 0.8 if "target_mean" in options else None
    fresh = [pd.Series(outcomes(target, s, intercept)) for s in (0, 1)]
    least = min(y.between(table.lower, table.upper).mean() for y in fresh)
    assert 0.88 < least < 0.92


def test_a_small_source_is_named_and_its_interval_is_sound():
    fit = ds.drol("y ~ a", frame((60, 9, 8)), "g", correction="none")
    with pytest.warns(ds.DrolWarning, match=r"Source 2 is too small.*`level` of 0\.88"):
        assert half_width(fit) == np.inf
    assert np.isfinite(half_width(fit, 0.88))


def test_clusters_count_as_far_as_their_errors_are_alike():
    data = frame((400, 400)).assign(k=np.arange(800) // 50)
    assert np.isfinite(half_width(ds.drol("y ~ a", data, "g", cluster="k")))
    alike = data.assign(y=data["a"] + 10.0 * data["k"] ** 2)
    assert half_width(ds.drol("y ~ a", alike, "g", cluster="k"), 0.95) == np.inf


@pytest.mark.parametrize("correction", ["onestep", "calibrated", "none"])
@pytest.mark.parametrize("formula", ["y ~ a", "y ~ a + offset(o + 5)"])
def test_target_mean_moves_the_level_alone(formula, correction):
    target = frame(seed=1).assign(w=np.arange(140) % 3 + 1)
    options = {"demean": True, "correction": correction, "target_weight": "w"}
    guessed = ds.drol(formula, frame(), "g", target, **options)
    known = ds.drol(formula, frame(), "g", target, target_mean=7, **options)
    assert_allclose(np.average(known.predict(), weights=target["w"]), 7)
    assert_allclose(known.predict(target), known.predict())
    assert_allclose(known.coef.iloc[1:], guessed.coef.iloc[1:])
    updated = guessed.update(target_mean=7)
    assert updated.source_fits[0] is guessed.source_fits[0]
    assert_allclose(updated.coef, known.coef)
    assert_allclose(known.assess().by_source, guessed.assess().by_source)
    assert "is given: 7" in str(known.summary())


def test_intervals_take_a_known_level_as_known():
    target = frame((4000, 4000), 1)
    fit = ds.drol("y ~ a", frame(), "g", target, demean=True, target_mean=7)
    at_mean = fit.predict(target.mean().to_frame().T, interval="confidence").iloc[0]
    assert_allclose((at_mean["lower"] + at_mean["upper"]) / 2, 7)
    # All that is left is the error of the target's mean row.
    expected = 2 * 2.0 * fit.coef["a"] / np.sqrt(8000)
    assert_allclose(at_mean["upper"] - at_mean["lower"], expected, rtol=0.15)


def test_bad_target_means():
    with pytest.raises(ds.DrolError, match="needs demean=True"):
        ds.drol("y ~ a", frame(), "g", demean=False, target_mean=1)
    with pytest.raises(ds.DrolError, match="finite"):
        ds.drol("y ~ a", frame(), "g", demean=True, target_mean=np.nan)
    fit = ds.drol("y ~ a", frame(), "g", demean=True, target_mean=1)
    with pytest.warns(ds.DrolWarning, match="old target"):
        fit.update(target=frame(seed=2))


@pytest.mark.parametrize("demean", [False, True])
def test_a_nearly_constant_model_covers_outcomes_of_0_and_1(demean):
    rng = np.random.default_rng(0)
    xs, ys = list(rng.normal(size=(2, 1000, 3))), [rng.random(1000) < p for p in (0.3, 0.15)]
    fit = ds.drol_fit(xs, ys, learner="lasso", family="binomial", correction="none", demean=demean)
    table = fit.predict(xs[0], interval="prediction", level=0.8)
    assert pd.Series(1.0 * ys[0]).between(table["lower"], table["upper"]).mean() >= 0.8


def test_the_sources_disagreement_on_a_wider_target_widens_it():
    rng, slopes = np.random.default_rng(0), np.array([[1, 1], [1, -1]])
    xs, target = list(rng.normal(size=(2, 2000, 2))), rng.normal(size=(4000, 2)) * [1, 3]
    ys = [x @ b + 0.5 * rng.normal(size=2000) for x, b in zip(xs, slopes, strict=True)]
    fit = ds.drol_fit(xs, ys, target, ratio="none")
    assert_allclose(half_width(fit), 1.645 * np.hypot(3, 0.5), rtol=0.06)


def test_noise_that_grows_where_the_weights_do_not_reach_is_named():
    rng = np.random.default_rng(0)
    x, target = rng.normal(size=(1000, 3)), rng.normal(size=(2000, 3)) * [1, 1.6, 1]
    y = x[:, 0] + np.abs(x[:, 1]) * rng.normal(size=1000)
    fit = ds.drol_fit([x], [y], target, ratio="none")
    for _ in range(2):  # the half-width is kept, and so is its warning
        with pytest.warns(ds.DrolWarning, match="may not cover. Source 0 .* column 'x1'"):
            half_width(fit)
    errors = np.abs(target[:, 1] * rng.normal(size=2000))
    assert np.mean(errors <= half_width(fit.update(ratio="auto"))) > 0.87


def test_a_large_source_that_overlaps_poorly_is_not_called_small():
    rng = np.random.default_rng(0)
    x, target = rng.normal(size=(303, 2)), rng.normal([0, 4], size=(500, 2))
    fit = ds.drol_fit([x], [x[:, 0] + rng.normal(size=303)], target)
    with pytest.warns(ds.DrolWarning, match="overlaps the target too poorly.*column 'x1'"):
        assert half_width(fit) == np.inf


def test_a_known_mean_moves_it_and_leaves_out_the_sources_differences_in_mean():
    fit = ds.drol("y ~ a", frame((2000, 2000)), "g", demean=True)
    widths = [half_width(fit.update(target_mean=mean)) for mean in (0, 50)]
    assert_allclose(widths, 1.645 * 2, rtol=0.05)
    assert half_width(fit) > 1.2 * widths[0]


@pytest.mark.parametrize(("family", "mean"), [("binomial", 0.4), ("poisson", 20.0)])
def test_a_known_mean_in_the_other_families(family, mean):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 2))

    def draw(average):
        means = average * np.exp(0.1 * x[:, 0] - 0.005)
        return rng.poisson(means) if family == "poisson" else 1.0 * (rng.random(3000) < means)

    fit = ds.drol_fit([x], [draw(mean / 10)], family=family, demean=True, target_mean=mean)
    table = fit.predict(x, interval="prediction", level=0.9)
    assert pd.Series(draw(mean)).between(table["lower"], table["upper"]).mean() > 0.88
