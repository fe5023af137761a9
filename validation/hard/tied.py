"""Designs whose weights are hard to estimate, and two whose effects are.

Most have linear means, standard normal columns and noise, and 400 rows in each source:

- one apart: one source has a slope that the others lack, and a slightly lower reward. It is the
  robust model, although the data can hardly tell it from the rest;
- several apart: the robust model mixes a few such sources;
- scattered: every source has small slopes of its own;
- camps: groups of identical sources, so that only the groups' weights are identified;
- at a bound: a constraint holds with equality, and with a multiplier of zero.

Every third design is set aside, but for one that has set a constant. Tune none on the others.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import drol_stats as ds

_N, _N_TARGET = 400, 1000
_SHARED = np.array([3.0, 0, 0])
_PAIR_CORRELATION = 0.8


class Tied(NamedTuple):
    design: ds.datasets.Design
    options: dict[str, Any]
    effects: np.ndarray | None = None
    """The true marginal effects of the first columns, if the design is for those alone."""
    n: int = _N
    n_target: int = _N_TARGET


def _linear(slopes: Any, shift: float = 0, noise: Any = 1.0, **options: Any) -> Tied:
    """`slopes` has a row for each source."""
    ratio_coef = [0, shift, -shift] if shift else None
    return Tied(
        ds.datasets.LinearDesign.from_coef(np.transpose(slopes), ratio_coef, noise), options
    )


def _one_apart(count: int, gap: float, **options: Any) -> Tied:
    slopes = np.tile(_SHARED, (count, 1))
    slopes[0, :2] = 3 - gap**2 / 2, gap
    return _linear(slopes, **options)


def _scattered(count: int, size: float, **options: Any) -> Tied:
    own = np.random.default_rng(count).normal(size=(count, 3)) * [size / 5, size, size]
    return _linear(_SHARED + own, **options)


def _several_apart(count: int, apart: int, gap: float, own: float = 0, **options: Any) -> Tied:
    """The robust model mixes the first few sources. Their `own` slopes then cancel."""
    slopes = np.tile([6.0, 0, 0], (count, 1))
    slopes[:apart, :2] = 6 - gap**2 / 5, gap
    slopes[:apart, 2] = own * np.linspace(-1, 1, apart)
    return _linear(slopes, **options)


def _camps(sizes: list[int], slopes: Any, **options: Any) -> Tied:
    return _linear(np.repeat(slopes, sizes, axis=0), **options)


def _at_zero(count: int) -> Tied:
    """The first two sources share the weight. The others' rewards equal theirs, at no weight."""
    return _linear([[1, 0, 0], [0, 1, 0], *([0.5, 0.5, 0.3 * k] for k in range(1, count - 1))])


def _one_noisier(count: int) -> Tied:
    noise = np.append(1.06, np.ones(count - 1))
    return _one_apart(count, 0.2, noise=noise, loss="squared_error")


def _steep_counts() -> Tied:
    """The effect of a standard normal x on exp(bx), once moved to the mean m, is b · m."""
    slopes = np.array([[1.5, 1.5], [0.3, -0.3], [0, 0]])

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.standard_normal((n, 3))

    design = ds.datasets.custom_design(lambda x: np.exp(x @ slopes), draw, draw, noise="poisson")
    mean = np.exp(np.sum(slopes[:, 0] ** 2) / 2)
    return Tied(design, {"family": "poisson"}, mean * slopes.mean(axis=1))


def _correlated_pair(p: int, n: int) -> Tied:
    """Column 3 has no slope, but in the target it is correlated with column 0, which has one."""
    slopes = np.pad([[1, 1], [0.7, -0.3], [-0.3, 0.7]], ((0, p - 3), (0, 0)))

    def source(rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.standard_normal((n, p))

    def target(rng: np.random.Generator, n: int) -> np.ndarray:
        x = source(rng, n)
        x[:, 3] = _PAIR_CORRELATION * x[:, 0] + np.sqrt(1 - _PAIR_CORRELATION**2) * x[:, 3]
        return x

    design = ds.datasets.custom_design(lambda x: x @ slopes, source, target)
    effects = np.array([1, 0.2, 0.2, _PAIR_CORRELATION])
    return Tied(design, {"prior": ds.Ball([0.5, 0.5], 0), "learner": "lasso"}, effects, n, 400)


_TWO = [[1, 0.2, 0.3], [0.2, 1, 0.3]]
_THREE = [*_TWO, [0.3, 0.2, 1]]
_OPPOSED = [[1, 0.5, 0], [-1, -0.5, 0]]
_MAKERS: dict[str, Callable[[], Tied]] = {
    "a pair correlated in the target, p = 200": partial(_correlated_pair, 200, 150),
    "a Poisson mean of exp(1.5x)": _steep_counts,
    "a pair correlated in the target, p = 600": partial(_correlated_pair, 600, 100),
    **{
        f"one of {count} apart by {gap}": partial(_one_apart, count, gap)
        for count in (5, 10, 20, 40)
        for gap in (0.15, 0.3)
    },
    "one of 10 apart, shift": partial(_one_apart, 10, 0.25, shift=0.4),
    "one of 10 apart, demean": partial(_one_apart, 10, 0.25, demean=True),
    "one of 10 apart, box": partial(_one_apart, 10, 0.4, prior=ds.Box(upper=0.5)),
    "one of 20 apart, ball": partial(_one_apart, 20, 0.4, prior=ds.Ball([0.05] * 20, 0.4)),
    "one of 10 apart, regret": partial(_one_apart, 10, 0.25, loss="regret"),
    **{f"one of {count} noisier, squared error": partial(_one_noisier, count) for count in (5, 20)},
    **{f"{count} scattered": partial(_scattered, count, 0.15) for count in (5, 15, 30)},
    "10 scattered, ball": partial(_scattered, 10, 0.3, prior=ds.Ball([0.1] * 10, 0.15)),
    "10 scattered, squared error": partial(_scattered, 10, 0.15, loss="squared_error"),
    "10 identical": partial(_camps, [10], [_SHARED]),
    "camps of 2 and 2": partial(_camps, [2, 2], _TWO),
    "camps of 1 and 9": partial(_camps, [1, 9], _TWO),
    "camps of 5, 5 and 5": partial(_camps, [5, 5, 5], _THREE),
    "opposed camps of 3 and 3": partial(_camps, [3, 3], _OPPOSED),
    "opposed camps of 1 and 1": partial(_camps, [1, 1], _OPPOSED),
    "camps of 4 and 4, regret": partial(_camps, [4, 4], _TWO, loss="regret"),
    **{f"{count - 2} of {count} weights just zero": partial(_at_zero, count) for count in (3, 8)},
    "weights just at a box's bound": partial(_linear, np.eye(3), prior=ds.Box([1 / 3, 0, 0])),
    "weights just on a ball": partial(
        _linear, np.eye(3), prior=ds.Ball([0.5, 0.25, 0.25], np.sqrt(1 / 24))
    ),
    "3 of 12 apart, box": partial(_several_apart, 12, 3, 0.35, prior=ds.Box(upper=1 / 3)),
    "3 of 12 apart, ball": partial(_several_apart, 12, 3, 0.5, prior=ds.Ball([1 / 12] * 12, 0.5)),
    "2 of 16 apart": partial(_several_apart, 16, 2, 0.5, 1.5),
    "one of 8 apart, and precise": partial(_one_apart, 8, 0.3, noise=[0.1] + [1] * 7),
    "25 identical, small": lambda: Tied(_camps([25], [[1, 0, 0]]).design, {}, n=80),
    "one of 15 apart, and precise": partial(_one_apart, 15, 0.4, noise=[0.2] + [1] * 14),
    "one of 12 apart, ball": partial(_one_apart, 12, 0.3, prior=ds.Ball([1 / 12] * 12, 0.25)),
    "one of 30 apart, ball": partial(_one_apart, 30, 0.4, prior=ds.Ball([1 / 30] * 30, 0.3)),
}
NAMES = list(_MAKERS)
SET_ASIDE = [name for name in NAMES[2::3] if name != "one of 20 apart, ball"]


@cache
def tied(name: str) -> Tied:
    return _MAKERS[name]()
