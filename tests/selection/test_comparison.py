"""The bound and the shrunken scores, on scores that are means of normal terms."""

import numpy as np
import pytest

from drol_stats._sampling import Sampling
from drol_stats._selection.comparison import compare, lower_bounds, shrunken_worst
from drol_stats._selection.scores import Scores

UNITS = 40  # of each source


def noisy_scores(truth, rng, own_noise=0.2):
    """Within a source the candidates share most of their noise, as they share its rows."""
    candidates, count = truth.shape
    noise = rng.normal(size=(count, UNITS)) + own_noise * rng.normal(size=(*truth.shape, UNITS))
    terms = truth[:, :, None] + noise
    influence = np.zeros((candidates, count, count * UNITS))
    for source in range(count):
        own = terms[:, source] - terms[:, source].mean(axis=1, keepdims=True)
        influence[:, source, source * UNITS : (source + 1) * UNITS] = own / (UNITS - 1)
    ones = np.ones(truth.shape)
    return Scores(terms.mean(axis=2), ones, influence, np.full(count, UNITS), 0 * ones)


@pytest.mark.parametrize(
    "truth",
    [
        [[0, 0, 0]] * 6,
        [[0, 0, 5]] + [[5, 5, 0]] * 5,
        [[0, 0.3, 5], [0.2, 5, 5], [5, 0.1, 5], [5, 5, 0.3], [0, 0.3, 5]],
    ],
    ids=["ties", "unpaired", "mixed"],
)
def test_the_bounds_hold_together(truth):
    truth, rng = np.array(truth, float), np.random.default_rng(0)
    gains = truth.min(axis=1) - truth[0].min()
    multipliers = rng.normal(size=(3 * UNITS, 1000))
    is_pooled = np.arange(len(truth)) == 0
    held = [
        (lower_bounds(noisy_scores(truth, rng), is_pooled, multipliers) <= gains).all()
        for _ in range(600)
    ]
    assert np.mean(held) > 0.925  # 0.95, less three standard errors


def test_a_gain_in_every_source_is_bounded_as_precisely_as_it_is_measured():
    rng = np.random.default_rng(0)
    scores = noisy_scores(np.array([[0.0] * 20, [0.1] * 20]), rng, own_noise=0.02)
    lower = lower_bounds(scores, [True, False], rng.normal(size=(20 * UNITS, 1000)))
    assert 0.07 < lower[1] < 0.1  # a score alone has a standard error of 0.16


def test_the_bound_holds_when_a_few_rows_carry_the_weight():
    """A constant gains nothing here, yet some of 40 weighted scores are far below zero."""
    rng = np.random.default_rng(0)
    multipliers = rng.normal(size=(UNITS, 200))

    def is_proven():
        sources = [Sampling(UNITS, rng.lognormal(sigma=2, size=UNITS)) for _ in range(40)]
        terms = rng.normal(size=(40, UNITS))
        reward, influence = np.zeros((2, 40)), np.zeros((2, 40, UNITS))
        reward[0] = [sampling.mean(own) for sampling, own in zip(sources, terms, strict=True)]
        influence[0] = [
            sampling.influence(own) for sampling, own in zip(sources, terms, strict=True)
        ]
        effective = np.array([sampling.effective_count for sampling in sources])
        scores = Scores(reward, np.ones((2, 40)), influence, effective, np.zeros((2, 40)))
        return lower_bounds(scores, [True, False], multipliers)[1] > 0

    assert np.mean([is_proven() for _ in range(100)]) <= 0.05


@pytest.mark.parametrize("lead", [-0.001, 0.001])
def test_the_bound_does_not_turn_on_which_of_two_tied_baselines_leads(lead):
    """The gain of 0.1 has a standard error of 0.01 against one, and 0.1 against the other."""
    reward = np.array([[lead, 9], [0, 9], [0.1, 9]])
    influence = np.zeros((3, 2, 2))
    influence[:2, 0] = np.diag([0.01, 0.1])
    scores = Scores(reward, np.ones((3, 2)), influence, np.full(2, 1000), np.zeros((3, 2)))
    found = compare(scores, np.array([True, True, False]), seed=0)
    assert found.columns["worst_lower"][2] == pytest.approx(0.1 - (1.645 + 0.5) * 0.1, abs=0.01)
    assert found.columns["worst_lower"][found.pooling] == 0


def test_shrinking_takes_out_noise_and_leaves_real_spread():
    rng = np.random.default_rng(0)
    truth = np.array([[1.0] * 60, [-4.0] * 10 + [2.0] * 50])
    scores = noisy_scores(truth, rng)
    assert scores.reward[0].min() < 0.75
    assert shrunken_worst(scores)[0] > 0.9
    assert shrunken_worst(scores)[1] < -3.9


def test_a_gain_that_many_candidates_leave_unproven_is_still_ahead():
    """One of 30 gains 2.2 standard errors, which is short of the bound that holds for all."""
    reward, influence = np.zeros((31, 2)), np.zeros((31, 2, 31))
    reward[:, 1], reward[1, 0] = 9, 0.22
    influence[1:, 0, 1:] = 0.1 * np.eye(30)
    scores = Scores(reward, np.ones((31, 2)), influence, np.full(2, 1000), np.zeros((31, 2)))
    found = compare(scores, np.arange(31) == 0, seed=0)
    assert found.columns["worst_lower"][1] < 0
    assert np.flatnonzero(found.columns["ahead"]).tolist() == [found.advised] == [1]
