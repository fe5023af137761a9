import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import drol_stats as ds
from tests.weight_problems import solve


@pytest.mark.parametrize("loss", ["reward", "squared_error", "regret"])
@pytest.mark.parametrize("prior", [None, ds.Box(0.1, {"s1": 0.2})])
def test_update_gives_the_direct_fit_without_refitting(arrays, loss, prior):
    calls = []

    def learner(x, y):
        calls.append(1)
        return ds.fit_ols(x, y)

    first = ds.drol_fit(*arrays, learner=learner, prior=ds.Box(0.3))
    updated = first.update(loss=loss, prior=prior)
    assert len(calls) == 18
    direct = ds.drol_fit(*arrays, learner=learner, loss=loss, prior=prior)
    assert_allclose(updated.weights, direct.weights)
    assert_allclose(direct.weights, solve(loss, direct.gamma, direct.noise_variance, prior).weights)
    assert updated.worst_case().value == pytest.approx(updated.value)
    assert (first.loss, first.weights.min() >= 0.3 - 1e-12) == ("reward", True)
    assert ("Box" in updated.call) == (prior is not None)


def test_update_to_the_plugin(arrays):
    direct = ds.drol_fit(*arrays, loss="squared_error", correction="none")
    updated = ds.drol_fit(*arrays).update(loss="squared_error", correction="none")
    assert_allclose(updated.weights, direct.weights)
    assert_allclose(updated.noise_variance, direct.noise_variance)


def test_update_refuses_what_would_need_new_models(arrays):
    plugin = ds.drol_fit(*arrays, correction="none")
    with pytest.raises(ValueError, match="fitted no fold models"):
        plugin.update(loss="squared_error")
    with pytest.raises(ValueError, match="Fit again with that `correction`"):
        plugin.update(correction="onestep")
    with pytest.raises(TypeError, match="For 'learner', fit again"):
        plugin.update(learner="lasso")


def test_a_bad_prior_is_refused_before_any_fit(arrays):
    with pytest.raises(ValueError, match="NP-hard"):
        ds.drol_fit(
            *arrays, learner=lambda x, y: 1 / 0, loss="regret", prior=ds.Ball([1, 0, 0], 0.2)
        )


def test_label_weights(data, arrays):
    fit = ds.drol_fit(*arrays)
    x = data.x_target[:20]
    y = data.design.f(x) @ [0.6, 0.4, 0] + np.random.default_rng(0).normal(size=20)
    # The minimiser of ‖Rq‖² + (Σq − 1)² over q ≥ 0 is a multiple of that of ‖Rq‖² on the simplex.
    residuals = fit.predict_sources(x).to_numpy() - y[:, None]
    ray = nnls(np.vstack([residuals, np.ones(3)]), np.append(np.zeros(20), 1))[0]
    assert_allclose(ds.label_weights(fit, x, y), ray / ray.sum(), atol=1e-7)
    with pytest.warns(ds.DrolWarning, match="left out 1 of 21 rows"):
        padded = ds.label_weights(fit, data.x_target[:21], np.append(y, np.nan))
    assert_allclose(padded, ds.label_weights(fit, x, y))


def test_the_path_of_a_fit(arrays):
    fit = ds.drol_fit(*arrays, loss="squared_error")
    path = fit.radius_path([0.05, 2])
    assert_allclose(path.weights.loc[0.05], fit.update(prior=ds.Ball([1 / 3] * 3, 0.05)).weights)
    assert path.value.loc[2] == pytest.approx(fit.value)
