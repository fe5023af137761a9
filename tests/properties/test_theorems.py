"""The paper's theorems on random Γ, singular and ill-conditioned ones included."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import drol_stats as ds
from tests.weight_problems import CURVED, POLYHEDRAL, random_gamma, random_prior, solve

LOSSES = st.sampled_from(["reward", "squared_error", "regret"])
SLACK = 1e-8
many = settings(max_examples=120)


@st.composite
def problems(draw, kinds=POLYHEDRAL + CURVED, singular=True):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = draw(st.integers(2, 5))
    rank = draw(st.integers(1 if singular else size, size + 1))
    gamma = random_gamma(rng, size, rank, draw(st.sampled_from([0, 6, 14] if singular else [0, 4])))
    if singular and draw(st.booleans()):
        copies = rng.integers(size, size=size)
        gamma = gamma[np.ix_(copies, copies)]
    described = random_prior(draw(st.sampled_from(kinds)), rng, gamma)
    return gamma / np.trace(gamma), rng.uniform(0, 1, size), described, rng


def members(described, gamma, rng):
    """Points of H: from the centre towards random targets, as far as H allows."""
    if described.ball is None:
        corners = described.generators()
        return np.vstack([corners, rng.dirichlet(np.full(len(corners), 0.3), 10) @ corners])
    ends = rng.dirichlet(np.full(len(gamma), 0.3), 6)
    tried = [
        described.center + t * (end - described.center) for end in ends for t in (0, 0.2, 0.5, 1)
    ]
    return np.array([q for q in tried if described.prior.contains(q, gamma)])


@many
@given(problems(), st.sampled_from(["reward", "squared_error"]))
def test_the_weights_are_a_saddle_point(problem, loss):
    gamma, noise, described, rng = problem

    def cost(target, model):
        if loss == "reward":
            return model @ gamma @ model - 2 * target @ gamma @ model
        return (
            target @ (noise + np.diag(gamma)) - 2 * target @ gamma @ model + model @ gamma @ model
        )

    found = solve(loss, gamma, noise, described.prior)
    q, sign = found.weights, -1 if loss == "reward" else 1
    assert abs(sign * found.value - cost(q, q)) < SLACK
    assert all(cost(v, q) <= cost(q, q) + SLACK for v in members(described, gamma, rng))
    assert all(cost(q, model) >= cost(q, q) - SLACK for model in rng.normal(q, 0.1, (20, len(q))))
    assert (
        abs(
            ds.worst_case(q, gamma, loss, described.prior, noise_variance=noise).value - found.value
        )
        < 1e-6
    )


@many
@given(problems(POLYHEDRAL))
def test_regret_gives_the_chebyshev_centre(problem):
    gamma, _, described, rng = problem
    found = ds.regret_weights(gamma, described.prior)
    points = members(described, gamma, rng)

    def worst_regret(model):
        return np.sum((points - model) @ gamma * (points - model), axis=1).max()

    assert described.prior.contains(found.weights)
    assert abs(worst_regret(found.weights) - found.value) < SLACK
    for rival in np.vstack([points[-10:], 0.99 * found.weights + 0.01 * points[-10:]]):
        assert worst_regret(rival) >= found.value - SLACK
    assert (
        abs(
            ds.worst_case(points[-1], gamma, "regret", described.prior).value
            - worst_regret(points[-1])
        )
        < SLACK
    )


@many
@given(problems(POLYHEDRAL), LOSSES, st.floats(0, 0.3))
def test_a_smaller_prior_never_worsens_the_worst_case(problem, loss, width):
    gamma, noise, described, _ = problem
    smaller = described.prior & ds.Box(
        described.center - round(width, 3), described.center + round(width, 3)
    )
    sign = -1 if loss == "reward" else 1
    values = [sign * solve(loss, gamma, noise, h).value for h in (smaller, described.prior, None)]
    assert values[0] <= values[1] + SLACK
    assert values[1] <= values[2] + SLACK


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_reward_and_regret_ignore_noise(seed):
    """Mirrored noise leaves every fitted model as it was, and changes only σ̂²."""
    data = ds.datasets.dense_linear(noise=0.1, seed=seed).sample(40, 100, seed)
    xs = {name: np.vstack([x, x]) for name, x in data.xs.items()}
    noise = np.random.default_rng(seed).normal(size=40)

    def weights(levels):
        ys = {
            k: np.append(y + s * noise, y - s * noise)
            for (k, y), s in zip(data.ys.items(), levels, strict=True)
        }
        fit = ds.drol_fit(xs, ys, data.x_target, folds=[np.arange(80) % 2] * 3)
        return [fit.update(loss=loss).weights for loss in ("reward", "regret", "squared_error")]

    first, last = weights([20, 0, 0]), weights([0, 0, 20])
    np.testing.assert_allclose(first[:2], last[:2], atol=1e-8)
    assert (first[2]["s1"], last[2]["s3"]) == (1, 1)


@many
@given(problems(POLYHEDRAL, singular=False), st.floats(-6, 0))
def test_lemma_1(problem, exponent):
    gamma, _, described, rng = problem
    values, vectors = np.linalg.eigh(gamma + 10**exponent * (random_gamma(rng, len(gamma)) - 1))
    estimate = vectors * values.clip(0) @ vectors.T
    q, q_hat = (ds.reward_weights(g, described.prior).weights for g in (gamma, estimate))
    bound = len(gamma) * np.abs(estimate - gamma).max() / np.linalg.eigvalsh(gamma)[0]
    assert np.linalg.norm(q_hat - q) <= min(bound, described.prior.diameter(len(gamma))) + SLACK


@many
@given(problems(["simplex"]), st.floats(0, 1))
def test_proposition_a1(problem, radius):
    gamma, _, described, _ = problem
    away = ds.reward_weights(gamma, ds.Ball(described.center, radius)).weights - described.center
    assert away @ gamma @ away <= radius**2 * len(gamma) * np.diag(gamma).max() + SLACK**2 + 1e-15
