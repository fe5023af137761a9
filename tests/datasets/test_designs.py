import numpy as np
import pytest
from numpy.testing import assert_allclose

import drol_stats as ds
from tests import slow_route

DESIGNS = {
    "section 5": ds.datasets.section5(4, seed=1),
    "section 5, centred": ds.datasets.section5(4, seed=1, centred=True),
    "appendix B.2": ds.datasets.appendix_b2(3, p=15),
    "dense": ds.datasets.dense_linear(correlation=0.5, noise=[0.5, 1, 2]),
    "sparse": ds.datasets.sparse_linear(p=12, s=4, correlation=-0.3),
}


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_the_stated_truth_matches_a_large_sample(design):
    data = design.sample(200_000, 400_000)
    f = design.f(data.x_target)
    products = f[:, :, None] * f[:, None]
    assert np.all(np.abs(products.mean(0) - design.gamma) < 4 * products.std(0) / np.sqrt(len(f)))
    assert_allclose(design.weights, slow_route.reward_weights(design.gamma), atol=1e-6)
    assert_allclose(design.f_star(data.x_target[:9]), f[:9] @ design.weights)
    for k, name in enumerate(design.sources):
        residual = data.ys[name] - design.f(data.xs[name])[:, k]
        assert residual.std() == pytest.approx(design.noise[k], rel=0.01)
    w = design.ratio(data.xs["s1"])
    assert w.mean() == pytest.approx(1, abs=0.03)
    assert_allclose(w @ data.xs["s1"] / len(w), data.x_target.mean(axis=0), atol=0.06)


def test_section_5_sources_are_centred():
    assert_allclose(DESIGNS["section 5"].sample(200_000, 1).ys["s1"].mean(), 0, atol=0.02)


def test_centring_moves_each_function_to_a_mean_of_zero_on_the_target():
    plain, centred = DESIGNS["section 5"], DESIGNS["section 5, centred"]
    x = plain.sample_target(400_000)
    assert_allclose(centred.f(x[:50]), plain.f(x[:50]) - plain.f(x).mean(axis=0), atol=0.02)


def test_the_exact_error_matches_monte_carlo():
    design = DESIGNS["dense"]
    data = design.sample(60, 100)
    fit = ds.drol_fit(data.xs, data.ys, data.x_target)
    x = design.sample_target(200_000, seed=5)
    expected = np.sqrt(np.mean((fit.predict(x) - design.f_star(x)) ** 2))
    assert design.error(fit) == pytest.approx(expected, rel=0.01)
