"""Designs whose truth is curved just where the target differs, so that a wrong ratio matters.

Source l has the mean x0 · (1 + ½ c(x)) ± 0.3 x2, and standard normal noise. The curve c depends on
the shift. It is standardised on the sources, and its sign makes the target's slope on x0 the lower
one. A linear model then does worse on the target than it seems to in the sources. Where the means
are shifted far, the mean is 1 + s − 0.4 s² ± 0.3 x2 instead, with s the score along the shift.

As in `designs`, those with factor columns are set aside, and every fifth of the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

import drol_stats as ds
from validation.hard import simulated

_CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "no shift": lambda x: x[:, 1] ** 2,
    "mean": lambda x: x[:, 1] ** 2,
    "narrower": lambda x: x[:, 1] ** 2,
    "wider": lambda x: x[:, 1] ** 2,
    "correlation": lambda x: x[:, 3] * x[:, 4],
    "two modes": lambda x: np.cos(3 * x[:, 1]),
    "sources differ": lambda x: x[:, 1] ** 2,
    "bounded": lambda x: np.tanh(2 * x[:, 1]),
}
_FAR_SHIFTS = {
    "one mean of 0.5": (0.5, 1),
    "one mean of 1": (1.0, 1),
    "one mean of 1.4": (1.4, 1),
    "45 means of 0.1": (0.1, 45),
    "45 means of 0.15": (0.15, 45),
    "45 means of 0.2": (0.2, 45),
}
_SIZES = ((6, 800), (40, 400), (12, 200))  # p and n
_N_TARGET, _PILOT_ROWS, _TRUTH_DRAWS = 1500, 50_000, 100_000
_LARGEST_CURVE = 6.0


class Drawn(NamedTuple):
    design: ds.datasets.Design
    n: int
    n_target: int


@dataclass(frozen=True)
class CurvedDesign:
    columns: str
    shift: str
    p: int
    n: int

    @property
    def name(self) -> str:
        return f"{self.columns}, {self.shift}, curved, p = {self.p}"

    def drawn(self) -> Drawn:
        return Drawn(_design(self), self.n, _N_TARGET)


@lru_cache(maxsize=4)
def _design(curved: CurvedDesign) -> ds.datasets.Design:
    plain = simulated.Covariates(curved.columns, curved.p)
    sources: list[Any] = [plain, plain]
    if curved.shift in _FAR_SHIFTS:
        size, count = _FAR_SHIFTS[curved.shift]
        shift = np.where(np.arange(curved.p) < count, size, 0.0)

        def target(rng: np.random.Generator, n: int) -> np.ndarray:
            return plain(rng, n) + shift

        def shared(x: np.ndarray) -> np.ndarray:
            s = x @ shift / np.linalg.norm(shift)
            return 1 + s - 0.4 * s**2

        return ds.datasets.custom_design(_means(shared), sources, target, draws=_TRUTH_DRAWS)
    shifted = simulated.Covariates(curved.columns, curved.p, curved.shift)
    if curved.shift == "sources differ":
        sources = [simulated.Covariates(curved.columns, curved.p, curved.shift, k) for k in (0, 1)]
        shifted = plain
    shared = _adverse(_CURVES[curved.shift], sources[0], shifted)
    return ds.datasets.custom_design(_means(shared), sources, shifted, draws=_TRUTH_DRAWS)


def _adverse(curve: Any, source: Any, target: Any) -> Any:
    rng = np.random.default_rng(0)
    here, there = source(rng, _PILOT_ROWS), target(rng, _PILOT_ROWS)
    lower, upper = np.quantile(curve(here), [0.001, 0.999])
    bounded = curve(here).clip(lower, upper)

    def standardised(x: np.ndarray) -> np.ndarray:
        c = (curve(x).clip(lower, upper) - bounded.mean()) / bounded.std()
        return c.clip(-_LARGEST_CURVE, _LARGEST_CURVE)

    change = [np.average(standardised(x), weights=x[:, 0] ** 2) for x in (here, there)]
    sign = 1.0 if change[1] < change[0] else -1.0
    return lambda x: x[:, 0] * (1 + sign * standardised(x) / 2)


def _means(shared: Any) -> Any:
    return lambda x: shared(x)[:, None] + x[:, [2]] * [0.3, -0.3]


def _catalogue() -> list[CurvedDesign]:
    """Each pair of columns and shift has one size, in rotation."""
    return [
        CurvedDesign(columns, shift, *_SIZES[(i + j) % len(_SIZES)])
        for i, columns in enumerate(simulated.COLUMNS)
        for j, shift in enumerate(_CURVES)
    ] + [
        CurvedDesign("independent", shift, p, n)
        for shift, (_, count) in _FAR_SHIFTS.items()
        for p, n in (((6, 800), (12, 200)) if count == 1 else ((60, 800), (50, 300)))
    ]


DESIGNS = {curved.name: curved for curved in _catalogue()}
_SEEN = [name for name, curved in DESIGNS.items() if curved.columns != "factor"]
FOR_TUNING = [name for k, name in enumerate(_SEEN) if k % 5]
SET_ASIDE = [name for name in DESIGNS if name not in FOR_TUNING]
