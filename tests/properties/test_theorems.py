"""The paper's theorems on random Γ, singular and ill-conditioned ones included."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import drol_stats as ds
from drol_stats.testing import gammas, priors
from tests.weight_problems import random_gamma, solve

LOSSES = st.sampled_from(["reward", "squared_error", "regret"])
POLYHEDRA = priors(kinds=["simplex", "point", "box", "polytope", "hull"])
GENERATORS = st.integers(0, 2**32).map(np.random.default_rng)
SLACK = 1e-8
many = settings(max_examples=120)


def members(prior, gamma, rng):
    """Points of H: the best mixtures for other Γ, which lie on its edge, and points between."""
    if isinstance(prior, ds.ModelBall):  # its shape depends on Γ, so only the noise may change
        noises = rng.exponential(10, (4, len(gamma)))
        ends = [ds.squared_error_weights(gamma, noise, prior).weights for noise in noises]
    elif isinstance(prior, ds.Ball):
        others = [random_gamma(rng, len(gamma), 1) for _ in range(4)]
        ends = [ds.reward_weights(other, prior).weights for other in others]
    else:
        ends = prior.vertices(len(gamma))
    return np.vstack([ends, rng.dirichlet(np.full(len(ends), 0.3), 10) @ ends])


@many
@given(gammas(), priors(), st.sampled_from(["reward", "squared_error"]), GENERATORS)
def test_the_weights_are_a_saddle_point(gamma, prior, loss, rng):
    noise = rng.uniform(0, 1, len(gamma))

    def cost(target, model):
        if loss == "reward":
            return model @ gamma @ model - 2 * target @ gamma @ model
        return (
            target @ (noise + np.diag(gamma)) - 2 * target @ gamma @ model + model @ gamma @ model
        )

    found = solve(loss, gamma, noise, prior)
    q, sign = found.weights, -1 if loss == "reward" else 1
    assert abs(sign * found.value - cost(q, q)) < SLACK
    assert all(cost(v, q) <= cost(q, q) + SLACK for v in members(prior, gamma, rng))
    assert all(cost(q, model) >= cost(q, q) - SLACK for model in rng.normal(q, 0.1, (20, len(q))))
    assert (
        abs(ds.worst_case(q, gamma, loss, prior, noise_variance=noise).value - found.value) < 1e-6
    )


@many
@given(gammas(), POLYHEDRA, GENERATORS)
def test_regret_gives_the_chebyshev_centre(gamma, prior, rng):
    found = ds.regret_weights(gamma, prior)
    points = members(prior, gamma, rng)

    def worst_regret(model):
        return np.sum((points - model) @ gamma * (points - model), axis=1).max()

    assert prior.contains(found.weights)
    assert abs(worst_regret(found.weights) - found.value) < SLACK
    for rival in np.vstack([points[-10:], 0.99 * found.weights + 0.01 * points[-10:]]):
        assert worst_regret(rival) >= found.value - SLACK
    assert (
        abs(ds.worst_case(points[-1], gamma, "regret", prior).value - worst_regret(points[-1]))
        < SLACK
    )


@many
@given(gammas(), POLYHEDRA, LOSSES, st.floats(0, 0.3), GENERATORS)
def test_a_smaller_prior_never_worsens_the_worst_case(gamma, prior, loss, width, rng):
    noise, centre = rng.uniform(0, 1, len(gamma)), prior.vertices(len(gamma)).mean(axis=0)
    smaller = prior & ds.Box(centre - round(width, 3), centre + round(width, 3))
    sign = -1 if loss == "reward" else 1
    values = [sign * solve(loss, gamma, noise, h).value for h in (smaller, prior, None)]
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
@given(gammas(singular=False), POLYHEDRA, st.floats(-6, 0), GENERATORS)
def test_lemma_1(gamma, prior, exponent, rng):
    values, vectors = np.linalg.eigh(gamma + 10**exponent * (random_gamma(rng, len(gamma)) - 1))
    estimate = vectors * values.clip(0) @ vectors.T
    q, q_hat = (ds.reward_weights(g, prior).weights for g in (gamma, estimate))
    bound = len(gamma) * np.abs(estimate - gamma).max() / np.linalg.eigvalsh(gamma)[0]
    assert np.linalg.norm(q_hat - q) <= min(bound, prior.diameter(len(gamma))) + SLACK


@many
@given(gammas(), priors(kinds="point"), st.floats(0, 1))
def test_proposition_a1(gamma, point, radius):
    (mixture,) = point.vertices(len(gamma))
    away = ds.reward_weights(gamma, ds.Ball(mixture, radius)).weights - mixture
    assert away @ gamma @ away <= ds.theory.prior_bound(radius, gamma) ** 2 + SLACK**2 + 1e-15
