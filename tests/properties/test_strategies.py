"""The public strategies reach the cases that they promise."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import Phase, find, given, settings
from hypothesis import strategies as st

import drol_stats as ds
from drol_stats.testing import designs, gammas, priors, samples
from tests.weight_problems import solve


def is_singular(gamma):
    return np.linalg.eigvalsh(gamma)[0] < 1e-12


def are_alike(gamma):
    return 0 < np.ptp(gamma) < 1e-3 * gamma.max()


@pytest.mark.parametrize(
    ("strategy", "condition"),
    [
        (gammas(), is_singular),
        (gammas(), are_alike),
        (gammas(), lambda gamma: not is_singular(gamma)),
        (designs(), lambda design: is_singular(design.gamma)),
        (designs(), lambda design: are_alike(design.gamma)),
        (priors(3, kinds="box"), lambda prior: [1, 0, 0] in prior and [0, 1, 0] not in prior),
        (priors(3, kinds="ball"), lambda prior: [1, 0, 0] in prior and [0, 1, 0] not in prior),
        (priors(3, kinds="hull"), lambda prior: prior.vertices().min() > 0.01),
    ],
)
def test_a_case_is_reached(strategy, condition):
    search = settings(max_examples=200, phases=[Phase.generate])
    assert condition(find(strategy, condition, settings=search))


@given(gammas(singular=False))
def test_a_regular_gamma_is_regular(gamma):
    assert np.linalg.eigvalsh(gamma)[0] > 1e-6
    assert np.trace(gamma) == pytest.approx(1)


@given(st.integers(1, 6).flatmap(lambda p: designs(p=p, singular=False)))
def test_a_regular_design_has_distinct_sources_and_all_the_rank_that_p_allows(design):
    count = len(design.sources)
    assert np.unique(design.source_coef, axis=1).shape[1] == count
    assert np.linalg.matrix_rank(design.source_coef) == min(design.p, count)


@settings(max_examples=150)
@given(gammas(), priors(), samples(), st.sampled_from(["reward", "squared_error", "regret"]))
def test_the_strategies_of_one_test_go_together_under_every_loss(gamma, prior, data, loss):
    assert len(data.xs) == len(gamma)
    assert solve(loss, gamma, 1.0, prior).weights.sum() == pytest.approx(1)
    assert data.design.truth(loss=loss, prior=prior).value >= 0


def test_without_hypothesis_the_error_names_the_extra():
    script = "import sys; sys.modules['hypothesis'] = None; import drol_stats as ds; ds.testing"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "drol-stats[testing]" in done.stderr


def test_a_wrong_kind_is_named():
    with pytest.raises(ds.DrolError, match="Did you mean 'ball'"):
        priors(kinds=["balls"])
