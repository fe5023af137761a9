"""The closed forms."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import drol_stats as ds
from validation.speed.direct import cvxpy_reward
from validation.speed.measure import Measurement, duration, require_agreement, speed_up, timed


def closed_forms() -> Iterator[Measurement]:
    """Reward against CVXPY, reward with 200 sources, and regret on a box and on a ball."""
    gammas = [_gamma(5, seed) for seed in range(20)]
    (slow, theirs), (fast, ours) = timed(
        lambda: [cvxpy_reward(gamma) for gamma in gammas],
        lambda: [ds.reward_weights(gamma).weights for gamma in gammas],
        repeats=25,
    )
    apart = require_agreement(np.abs(np.subtract(theirs, ours)).max(), 1e-3)
    yield speed_up("Reward, L = 5, against CVXPY", slow / 20, fast / 20, 10, apart)

    large, small, box = _gamma(200, 0), _gamma(12, 0), ds.Box(0, 0.18)
    for work, job in (
        ("Reward, L = 200", lambda: ds.reward_weights(large)),
        (
            f"Regret, L = 12, a box of {len(box.vertices(12))} vertices",
            lambda: ds.regret_weights(small, box),
        ),
    ):
        ((seconds, solution),) = timed(job)
        gap = require_agreement(solution.gap, 1e-9)
        yield Measurement(
            work, f"{duration(seconds)} (duality gap {gap:.0e})", "about 1 s", seconds <= 1
        )
    gamma, ball = _gamma(8, 0), ds.Ball([0.5, 0.5] + [0] * 6, 0.6)
    ((seconds, solution),) = timed(partial(ds.regret_weights, gamma, ball))
    result = f"{duration(seconds)} (duality gap {require_agreement(solution.gap, 1e-8):.0e})"
    yield Measurement(
        "Regret, L = 8, a ball that the simplex cuts", result, "under 2 s", seconds < 2
    )


def _gamma(size: int, seed: int) -> np.ndarray:
    f = np.random.default_rng(seed).normal(0.5, size=(3 * size, size))
    return f.T @ f / len(f)
