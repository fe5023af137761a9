import copy
import random

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import drol_stats as ds
from drol_stats.testing import designs, samples

seeds = st.integers(0, 2**32)


@st.composite
def problems(draw):
    """Data for the OLS route or the Lasso route, with fixed folds."""
    p, n = draw(st.sampled_from([(5, 130), (60, 50)]))
    data = draw(samples(designs(st.integers(2, 4), p=p, singular=False), n=n, n_target=150))
    options = {
        "folds": {name: ds.make_folds(n, 3, seed=data.seed + k) for k, name in enumerate(data.xs)},
        "correction": draw(st.sampled_from(["onestep", "none", "calibrated"])),
    }
    return data, options


@given(problems(), st.floats(-8, 8))
def test_the_unit_of_y_does_not_matter(problem, exponent):
    data, options = problem
    base = ds.drol_fit(data.xs, data.ys, data.x_target, **options)
    for unit in (10**exponent, 1e-8, 1e8):
        ys = {name: unit * y for name, y in data.ys.items()}
        fit = ds.drol_fit(data.xs, ys, data.x_target, **options)
        assert_allclose(fit.weights, base.weights, atol=1e-6)
        assert_allclose(fit.value / unit**2, base.value, atol=1e-6)


@given(problems(), seeds)
def test_the_units_and_origin_of_x_do_not_matter(problem, seed):
    data, options = problem
    rng = np.random.default_rng(seed)
    p = data.design.p
    unit, origin = rng.choice([-1, 1], p) * 10 ** rng.uniform(-6, 6, p), rng.normal(0, 1e4, p)
    xs = {name: (x + origin) * unit for name, x in data.xs.items()}
    fit = ds.drol_fit(xs, data.ys, (data.x_target + origin) * unit, **options)
    base = ds.drol_fit(data.xs, data.ys, data.x_target, **options)
    assert_allclose(fit.weights, base.weights, atol=1e-6)


@given(problems(), st.randoms(use_true_random=False))
def test_the_order_of_sources_does_not_matter(problem, shuffler):
    data, options = problem
    order = shuffler.sample(list(data.xs), len(data.xs))
    base = ds.drol_fit(data.xs, data.ys, data.x_target, **options)
    fit = ds.drol_fit({name: data.xs[name] for name in order}, data.ys, data.x_target, **options)
    assert list(fit.weights.index) == order
    assert_allclose(fit.weights, base.weights[order], atol=1e-6)


@given(problems(), seeds, st.booleans())
def test_a_seed_repeats_a_fit_exactly(problem, seed, as_generator):
    data = problem[0]
    state = copy.deepcopy((np.random.get_state()[1:3], random.getstate()))  # noqa: NPY002

    def fit(seed):
        seed = np.random.default_rng(seed) if as_generator else seed
        return ds.drol_fit(data.xs, data.ys, data.x_target, folds=2, seed=seed)

    first, second, other = fit(seed), fit(seed), fit(seed + 1)
    assert_array_equal(first.gamma_raw, second.gamma_raw)
    assert_array_equal(first.coef, second.coef)
    assert not np.array_equal(first.gamma_raw, other.gamma_raw)
    np.testing.assert_equal(state, (np.random.get_state()[1:3], random.getstate()))  # noqa: NPY002


@given(problems(), st.sampled_from("CF"), st.booleans())
def test_inputs_are_never_changed(problem, order, vandal):
    data, options = problem

    def overwrites_its_input(x, y):
        model = ds.fit_lasso(x, y)
        x[:], y[:] = 0, 0
        return model

    xs = {name: np.asarray(x, order=order) for name, x in data.xs.items()}
    given_ = (xs, data.ys, data.x_target, options["folds"], *data.frames())
    before = copy.deepcopy(given_)
    learner = overwrites_its_input if vandal else "auto"
    ds.drol_fit(xs, data.ys, data.x_target, learner=learner, **options).predict(data.x_target)
    ds.drol("y ~ . + scale(x1)", given_[4], "source", given_[5], learner=learner, folds=2)
    np.testing.assert_equal(given_[:4], before[:4])
    assert all(x.flags.writeable for x in (*xs.values(), *data.ys.values(), data.x_target))
    for frame, original in zip(given_[4:], before[4:], strict=True):
        pd.testing.assert_frame_equal(frame, original)
