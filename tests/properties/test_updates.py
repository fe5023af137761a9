"""After any sequence of changes, `update` equals a fresh fit, or refuses.

The fresh fit has each argument as it was when it was last passed.
"""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

import drol_stats as ds

PLAIN = {
    "loss": ["reward", "squared_error", "regret"],
    "correction": ["onestep", "none", "calibrated"],
    "prior": [None, ds.Box(0.2)],
    "folds": [1, 2, 3],
    "refit": [True, False],
    "demean": [True, False],
    "borrow": [True, False],
    "normalize_ratio": [True, False],
    "seed": [0, 1],
    "learner": ["ols", "ridge"],
    "ratio": ["auto", "none"],
    "benchmark": [None, "mean"],
}


class User:
    """Objects that go into a fit, and ways to change each of them in place."""

    def __init__(self, rng):
        data = ds.datasets.dense_linear(2, 2, shift=0.3).sample(60, 80, seed=rng)
        self.rng, self.xs, self.ys = rng, data.xs, data.ys
        self.objects = {
            "x_target": data.x_target,
            "learner": Ridge(1),
            "ratio": LogisticRegression(tol=1e-10),
            "benchmark": LinearRegression().fit(data.xs["s1"], data.ys["s1"]),
            "folds": [np.arange(60) % 2, np.arange(60) % 2],
            "sample_weight": [rng.uniform(1, 2, 60), rng.uniform(1, 2, 60)],
        }

    def meddle(self, name):
        value, rng = self.objects[name], self.rng
        if name == "learner":
            value.set_params(alpha=rng.uniform(5, 50))
        elif name == "ratio":
            value.set_params(C=rng.uniform(0.01, 0.1))
        elif name == "benchmark":
            value.fit(self.xs["s2"], rng.normal(size=60))
        else:
            rng.shuffle(value[:, 0] if name == "x_target" else value[0])

    def change(self, names):
        plain = self.rng.choice(list(PLAIN), self.rng.integers(3), replace=False).tolist()
        chosen = {name: PLAIN[name][self.rng.integers(len(PLAIN[name]))] for name in plain}
        return chosen | {name: self.objects[name] for name in names}


@pytest.mark.parametrize("seed", range(20))
def test_update_equals_a_fresh_fit_or_refuses(seed):
    rng = np.random.default_rng(seed)
    user = User(rng)
    given = user.change(user.objects)
    fit, as_passed = ds.drol_fit(user.xs, user.ys, **given), copy.deepcopy(given)
    is_target_stale = False
    for _ in range(5):
        name = str(rng.choice(list(user.objects)))
        user.meddle(name)
        changes = user.change([name] if rng.random() < 0.6 else [])
        is_target_stale = (is_target_stale or name == "x_target") and "x_target" not in changes
        try:
            fit, refusal = fit.update(**changes), ""
        except ds.DrolError as error:
            refusal = str(error)
        if refusal:
            assert is_target_stale
            assert "target's covariates have changed" in refusal
            continue
        as_passed |= copy.deepcopy(changes)
        fresh = ds.drol_fit(user.xs, user.ys, **as_passed)
        assert_allclose(fit.gamma_raw, fresh.gamma_raw, atol=1e-7)
        assert_allclose(fit.predict(), fresh.predict(), atol=1e-6)
        assert_allclose(fit.predict(user.xs["s1"]), fresh.predict(user.xs["s1"]), atol=1e-6)


def test_a_function_that_has_changed_must_be_passed_again(arrays):
    slope = [1.0]

    def benchmark(x):
        return slope[0] * x[:, 0]

    fit = ds.drol_fit(*arrays, benchmark=benchmark)
    slope[0] = 3.0
    with pytest.raises(ds.DrolError, match="no longer gives the values"):
        fit.update(ratio="none")
    fresh = ds.drol_fit(*arrays, benchmark=benchmark)
    assert_allclose(fit.update(benchmark=benchmark).gamma_raw, fresh.gamma_raw)


@pytest.mark.parametrize(
    ("old", "new", "whole"),
    [
        ("y ~ x0", ". ~ . + x1", "y ~ x0 + x1"),
        ("y ~ x0 + x1 # both", "~ . - x0", "y ~ x0 + x1 - x0"),
        ("y ~ x0 + x1", ". ~ . * x2", "y ~ (x0 + x1) * x2"),
        ("y - x3 ~ x0 + x1", "I(2 * .) ~ x2 + .", "I(2 * (y - x3)) ~ x2 + (x0 + x1)"),
        ("y ~ .", "x3 ~ .", "x3 ~ . - `y`"),
        ("y ~ x0", "y ~ (x1 + 1).abs() + later", "y ~ (x1 + 1).abs() + later"),
        ("y ~ x0", ". ~ . + squash(x1)", "y ~ x0 + squash(x1)"),
    ],
)
def test_a_new_formula(data, old, new, whole):
    labelled, target = data.frames()
    fit = ds.drol(old, labelled, "source", target, demean=True)
    squash = np.tanh  # noqa: F841
    if "later" in new:
        labelled["later"], target["later"] = labelled["x2"] ** 2, target["x2"] ** 2
    updated = fit.update(new)
    assert updated.formula == whole
    assert_allclose(
        updated.predict(), ds.drol(whole, labelled, "source", target, demean=True).predict()
    )
    assert_allclose(updated.update(seed=1).update(seed=0).predict(), updated.predict())


@pytest.mark.skipif(pd.__version__ < "3", reason="without copy-on-write, such a change is refused")
def test_a_column_is_read_as_it_is_now_unless_the_rows_have_moved(data):
    labelled = data.frames()[0]
    fit = ds.drol("y ~ x0", labelled, "source")
    labelled["x1"] *= 100
    assert_allclose(fit.update(". ~ . + x1").coef, ds.drol("y ~ x0 + x1", labelled, "source").coef)
    labelled["w"] = 1 + labelled["x2"] ** 2
    labelled[:] = labelled.sort_values("x3", ignore_index=True)
    with pytest.raises(ds.DrolError, match="rows of `data` have changed"):
        fit.update(sample_weight="w")
    as_it_was = ds.drol("y ~ x0 + x2", data.frames()[0], "source")
    assert_allclose(fit.update(". ~ . + x2").coef, as_it_was.coef)


@pytest.mark.parametrize("ignore_index", [False, True])
def test_a_column_that_was_shuffled_among_moved_rows_is_refused(data, ignore_index):
    labelled = data.frames()[0].assign(w=lambda frame: 1 + frame["x2"] ** 2)
    expected = ds.drol("y ~ x0", labelled, "source", sample_weight="w")
    fit = ds.drol("y ~ x0", labelled, "source")
    with warnings.catch_warnings(action="ignore"):  # pandas deprecates it, but users still do it
        labelled.sort_values("x3", ignore_index=ignore_index, inplace=True)
    assert_allclose(fit.update(sample_weight="w").coef, expected.coef)
    labelled["w"] = np.roll(labelled["w"], 1)
    with pytest.raises(ds.DrolError, match="rows of `data` have changed"):
        fit.update(sample_weight="w")
