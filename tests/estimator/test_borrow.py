import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

import drol_stats as ds
from tests import slow_route


@pytest.mark.parametrize("learner", ["lasso", "ridge", Ridge(50), KNeighborsRegressor()], ids=str)
def test_no_held_out_outcome_reaches_any_model_of_its_fold(arrays, learner):
    xs, ys, target = arrays
    before = ds.drol_fit(*arrays, learner=learner, borrow=True, ratio="none")
    changed = ys | {"s2": ys["s2"] + 100 * (before.folds["s2"] == 3) * xs["s2"][:, 0]}
    after = ds.drol_fit(xs, changed, target, learner=learner, borrow=True, ratio="none")
    for s in xs:
        pairs = zip(*(fit.source_fits[s].fold_models[0] for fit in (before, after)), strict=True)
        same = [np.allclose(a.predict(target), b.predict(target), atol=1e-9) for a, b in pairs]
        assert same == [False, False, False, True, False]


def test_a_model_is_the_pooled_one_plus_its_own_deviation(arrays):
    xs, ys = {s: x + k for k, (s, x) in enumerate(arrays[0].items())}, arrays[1]
    within = [np.concatenate([v - v.mean(axis=0) for v in d.values()]) for d in (xs, ys)]
    shared = Ridge(80).fit(*within)
    fit = ds.drol_fit(xs, ys, learner=Ridge(80), borrow=True, correction="none")
    for s in xs:
        own = Ridge(80).fit(xs[s], ys[s] - shared.predict(xs[s]))
        expected = shared.predict(xs[s]) + own.predict(xs[s])
        assert_allclose(fit.source_fits[s].predict(xs[s]), expected)


def test_rows_that_sources_share_do_not_make_the_pooled_fit_interpolate():
    rng = np.random.default_rng(0)
    x, line = rng.normal(size=(50, 200)), rng.normal(size=50)
    ys = [line + 0.1 * rng.normal(size=50) for _ in range(3)]
    options = {"learner": "ridge", "demean": True}
    by_row = ds.baselines.pooled([x] * 3, ys, **options).model
    by_line = ds.baselines.pooled([x] * 3, ys, cluster=[np.arange(50)] * 3, **options).model
    assert by_line.penalty > 10 * by_row.penalty


def test_the_weights_are_the_best_under_gamma(arrays):
    fit = ds.drol_fit(*arrays, learner="ridge", borrow=True)
    assert_allclose(fit.weights, slow_route.reward_weights(fit.gamma.to_numpy()), atol=1e-6)


def test_federation_refuses_it_by_name(arrays):
    with pytest.raises(ds.DrolError, match="`borrow`"):
        ds.fit_source(arrays[0]["s1"], arrays[1]["s1"], borrow=True)


def test_intervals_do_not_depend_on_how_we_borrow():
    data = ds.datasets.dense_linear().sample(200, 500)
    plain = ds.drol_fit(data.xs, data.ys, data.x_target, learner="ols", demean=True)
    borrowed = plain.update(learner="ridge", borrow=True)
    assert np.allclose(borrowed.confint(), plain.confint())
    assert np.allclose(borrowed.tidy()["p_value"], plain.tidy()["p_value"])
    ends = borrowed.confint("weights")
    assert borrowed.weights.between(ends["lower"], ends["upper"]).all()
    assert "with 95% intervals" in borrowed.plot().get_title()
