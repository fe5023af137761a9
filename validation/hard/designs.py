"""The catalogue: 99 combinations of columns, shift and signal, of which a third are set aside.

Tune no constant on `SET_ASIDE`, and report its results apart from those of `FOR_TUNING`. It holds
every design with factor or glioma columns, which tuning then never sees, and every fifth of the
others.

Outcomes are planted: they are linear in the columns, with standard normal noise. A source's slopes
are a shared part plus a part of its own, of the same size. They are scaled so that the signal has,
on average over the sources, the variance that `SIGNALS` gives.
"""

import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

import drol_stats as ds
from validation.hard import real, simulated


class Signal(NamedTuple):
    slopes: int | None
    """How many are not zero. None is all of them."""
    variance: float


SIGNALS = {"sparse": Signal(5, 4.0), "weak": Signal(20, 0.5), "dense": Signal(None, 2.0)}
_P, _N, _N_TARGET = 200, 150, 400
_BEIJING_N, _BEIJING_N_TARGET = 500, 1000
_MOST_DRAWN = 0.8  # of a table's rows, so that its samples differ
_TRUTH_DRAWS, _PILOT_ROWS = 200_000, 5000


@dataclass(frozen=True, eq=False)
class Planted:
    """A design, the slopes of its sources, of shape (p, L), and the sizes to draw."""

    design: ds.datasets.Design
    slopes: np.ndarray
    n: int
    n_target: int


class _Covariates(NamedTuple):
    sources: list[Any]
    target: Any
    ratio: Any = None


@dataclass(frozen=True)
class HardDesign:
    columns: str
    shift: str
    signal: str

    @property
    def name(self) -> str:
        return f"{self.columns}, {self.shift}, {self.signal}"

    @property
    def data(self) -> str | None:
        """The real data that it needs, as `Study.data` names them."""
        if self.columns == "beijing":
            return "beijing"
        return "sources" if self.columns in real.FILES else None

    def planted(self, sources: str = "", beijing: str = "", p: int = _P) -> Planted:
        """The arguments are the paths of the real data, and the width of simulated columns."""
        return _planted(self, sources, beijing, p)


@lru_cache(maxsize=4)
def _planted(hard: HardDesign, folder: str, beijing: str, p: int) -> Planted:
    rng = np.random.default_rng(zlib.crc32(hard.name.encode()))
    count = int(rng.integers(2, 4))
    n, n_target = (_BEIJING_N, _BEIJING_N_TARGET) if hard.data == "beijing" else (_N, _N_TARGET)
    if hard.data is None:
        covariates = _simulated(hard, count, p)
        pilots = [draw(rng, _PILOT_ROWS) for draw in covariates.sources]
        order = np.arange(p)
    else:
        covariates = _real(hard, count, folder, beijing)
        pilots = covariates.sources
        order = rng.permutation(covariates.target.shape[1])
        n = min(n, int(_MOST_DRAWN * min(map(len, pilots))))
        n_target = min(n_target, int(_MOST_DRAWN * len(covariates.target)))
    slopes = planted_slopes(SIGNALS[hard.signal], order, pilots, rng)
    design = ds.datasets.custom_design(
        lambda x: x @ slopes,
        covariates.sources,
        covariates.target,
        ratio=covariates.ratio,
        draws=_TRUTH_DRAWS,
    )
    return Planted(design, slopes, n, n_target)


def planted_slopes(
    signal: Signal, order: np.ndarray, pilots: list[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """The signal is on the first columns in this `order`. `pilots` are rows of each source."""
    support = order[: signal.slopes]
    shared = rng.choice([-1.0, 1.0], (len(support), 1))
    slopes = np.zeros((len(order), len(pilots)))
    slopes[support] = shared + rng.normal(size=(len(support), len(pilots)))
    variance = np.mean([np.var(x @ own) for x, own in zip(pilots, slopes.T, strict=True)])
    return slopes * np.sqrt(signal.variance / variance)


def _simulated(hard: HardDesign, count: int, p: int) -> _Covariates:
    if hard.columns == "uniform":
        tilted = simulated.TiltedUniform(np.where(np.arange(p) < 3, 0.3, 0.0))
        return _Covariates([tilted.source] * count, tilted.target, tilted.ratio)
    plain = simulated.Covariates(hard.columns, p)
    if hard.shift == "no shift":
        return _Covariates([plain] * count, plain)
    if hard.shift == "sources differ":
        sources = [simulated.Covariates(hard.columns, p, hard.shift, k) for k in range(count)]
        return _Covariates(sources, plain)
    ratio = simulated.bounded_ratio if hard.shift == "bounded" else None
    return _Covariates([plain] * count, simulated.Covariates(hard.columns, p, hard.shift), ratio)


def _real(hard: HardDesign, count: int, folder: str, beijing: str) -> _Covariates:
    if hard.columns == "beijing":
        return _Covariates(*real.seasons(hard.shift, beijing))
    if hard.shift == "cohorts":
        return _Covariates(*real.cohorts(hard.columns, folder))
    rows = real.all_rows(hard.columns, folder)
    return _Covariates([rows] * count, rows)


def _catalogue() -> list[HardDesign]:
    """Each shift of simulated columns has one signal, in rotation. The others have all three."""
    with_every_signal = [
        *((columns, "no shift") for columns in simulated.COLUMNS),
        ("uniform", "bounded and log-linear"),
        *((name, shift) for name in real.FILES for shift in ("no shift", "cohorts")),
        *(("beijing", shift) for shift in real.SEASONS),
    ]
    signals = list(SIGNALS)
    return [HardDesign(*pair, signal) for pair in with_every_signal for signal in signals] + [
        HardDesign(columns, shift, signals[(i + j) % len(signals)])
        for i, columns in enumerate(simulated.COLUMNS)
        for j, shift in enumerate(simulated.SHIFTS)
    ]


DESIGNS = {hard.name: hard for hard in _catalogue()}
_SEEN = [name for name, hard in DESIGNS.items() if hard.columns not in ("factor", "glioma")]
FOR_TUNING = [name for k, name in enumerate(_SEEN) if k % 5]
SET_ASIDE = [name for name in DESIGNS if name not in FOR_TUNING]
