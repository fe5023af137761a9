import numpy as np
import pytest

import drol_stats as ds
from drol_stats import theory


def test_bounds_match_values_worked_by_hand():
    assert theory.plugin_bound(0.5, 2, 16, diameter=9, t=2) == 0.5 + 4 * (0.25 + 1 + 1)
    assert theory.plugin_bound(0.5, 2, 16, diameter=0.25) == 1
    errors = 2.5 * 0.5 / 4 + 2.5 / 10 + 2.5 * 0.6 * 0.2
    assert theory.corrected_bound(0.5, 2, 100, 16, eta=0.2, diameter=9) == pytest.approx(
        0.5 + 2 * (0.25 + 1 + errors)
    )
    given = {"n": 64, "n_target": 36, "p": np.exp(4), "s": 4, "scale": 2, "diameter": 9}
    r = 1 / 4 + 1 / 6 + 0.5 / 2 + 0.2
    assert theory.high_dimensional_bound(**given, s_ratio=1) == pytest.approx(0.5 + 2 * (r + 4 / 6))
    assert theory.high_dimensional_bound(**given, corrected=False) == pytest.approx(2.5 + 8 / 6)
    assert theory.weight_error_bound(np.eye(2), np.ones((2, 2)), diameter=0.3) == 0.3


@pytest.mark.parametrize(
    ("bound", "others"),
    [
        (theory.plugin_bound, (2, 100)),
        (theory.corrected_bound, (2, 100, 300)),
        (theory.high_dimensional_bound, (4, 50, 3, 1)),
        (theory.reward_gap_bound, (2,)),
        (theory.prior_bound, (np.eye(2),)),
    ],
)
def test_the_bounds_take_arrays(bound, others):
    each = [bound(first, *others) for first in (1, 2, 7)]
    assert {type(value) for value in each} == {float}
    assert bound([1, 2, 7], *others).tolist() == each


def test_the_weights_bound_takes_a_stack_of_estimates():
    estimates = np.eye(2) + np.array([0.1, 0.2, 9])[:, None, None]
    assert theory.weight_error_bound(estimates, np.eye(2), diameter=1) == pytest.approx(
        [0.2, 0.4, 1]
    )


def test_the_papers_rate_for_the_ratio_warns_when_one_sample_grows_alone(recwarn):
    theory.high_dimensional_bound(500, 1000, 200, 4, 1, s_ratio=4)
    theory.high_dimensional_bound(500, 64_000, 200, 4, 1)
    assert not recwarn
    with pytest.warns(ds.DrolWarning, match="grow together"):
        theory.high_dimensional_bound(500, [1000, 64_000], 200, 4, 1, s_ratio=4)


def test_a_model_shrunk_along_the_line_from_the_target_attains_theorem_4_3():
    x = np.array([-1.0, 1.0])
    target, robust, shrunken = 2 * x, x, 0.7 * x
    gap = ds.reward(target, robust) - ds.reward(target, shrunken)
    assert gap == pytest.approx(theory.reward_gap_bound(0.3, 1))


@pytest.mark.parametrize(("own", "least"), [(0, 1 - 1e-7), (0.1, 0.995)])
def test_opposite_sources_attain_proposition_a1(own, least):
    design, mixture = ds.datasets.LinearDesign.from_coef([[1, -1], [own, own]]), [0.8, 0.2]
    distance = design.error(design.truth(prior=ds.Ball(mixture, 0.2)).coef, mixture)
    assert least < distance / theory.prior_bound(0.2, design.gamma) < 1 + 1e-7


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: theory.plugin_bound(-1, 1, 1), "delta"),
        (lambda: theory.corrected_bound(1, 1, 0, 1), "`n`"),
        (lambda: theory.plugin_bound([1, np.nan], 1, 1), "`delta` must be finite"),
        (lambda: theory.plugin_bound([1, 2], [1, 2, 3], 1), r"`delta` \(2,\), `scale` \(3,\)"),
        (lambda: theory.prior_bound(1, [[1, 2, 3]]), "square"),
        (lambda: theory.weight_error_bound(np.eye(2), [[2, 9], [0, 2]]), "symmetric"),
        (lambda: theory.plugin_bound(1e200, 1, 1), "too large"),
    ],
)
def test_bad_input_is_named(call, named):
    with pytest.raises(ValueError, match=named):
        call()
