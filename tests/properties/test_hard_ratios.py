"""The penalised ratio has a solution on any data, and the solver finds it."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import drol_stats as ds
from tests.solver.test_penalised import kkt_error


@settings(max_examples=60)
@given(
    st.integers(0, 999),
    st.sampled_from([(20, 2000), (100, 3000), (40, 600), (500, 30)]),
    st.sampled_from([3, 10, 80]),
    st.sampled_from([0, 1, 4, 30]),
    st.sampled_from([1, 2, 50]),
    st.sets(st.sampled_from(["dummy", "twin"])),
)
def test_distance_tails_and_constant_dummies(seed, sizes, p, shift, freedom, oddities):
    rng = np.random.default_rng(seed)
    source, target = (rng.standard_t(freedom, (size, p)) for size in sizes)
    target += shift
    if "dummy" in oddities:
        source[:, 0], target[:, 0] = np.arange(len(source)) % 3 == 0, 0
    if "twin" in oddities:
        source[:, 1], target[:, 1] = source[:, 0], target[:, 0]
    model = ds.fit_logistic_ratio(source, target, "theory")
    x, label = np.vstack([source, target]), np.repeat([0, 1], sizes)
    fitted = expit(model.predict_log(x) + np.log(sizes[1] / sizes[0]))
    assert kkt_error(x, label - fitted, model) < 1e-6
