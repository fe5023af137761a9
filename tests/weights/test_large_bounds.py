"""A bound far beyond the simplex is either no constraint or cannot be met."""

import numpy as np
import pytest

import drol_stats as ds


@pytest.mark.parametrize("loss", ["reward", "regret", "squared_error"])
@pytest.mark.parametrize("large", [1e6, 1e15, 1e50])
def test_a_slack_bound_changes_nothing(arrays, loss, large):
    def weights(prior):
        return ds.drol_fit(*arrays, loss=loss, prior=prior, correction="none").weights

    capped = ds.Polytope([[0, 1, 0]], [0.1])
    for prior in (
        ds.Polytope([[0, 1, 0], [1, 0, 0]], [0.1, large]),
        ds.Polytope([[0, large, 0], [1 / large, 0, 0]], [0.1 * large, 1]),
        capped & ds.Ball([0.5, 0.25, 0.25], large),
        capped & ds.ModelBall([0.5, 0.25, 0.25], large),
    ):
        np.testing.assert_allclose(weights(prior), weights(capped), atol=1e-6)


@pytest.mark.parametrize(
    "prior", [ds.Polytope([[1, 0, 0]], [-1e15]), ds.Polytope(A_eq=[[1, 0, 0]], b_eq=[1e15])]
)
def test_a_bound_out_of_reach_is_an_empty_prior(arrays, prior):
    with pytest.raises(ds.DrolError, match="empty"):
        ds.drol_fit(*arrays, prior=prior)
