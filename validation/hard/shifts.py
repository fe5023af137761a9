"""The hard and the curved designs in one list, with a fit for each, for studies of reweighting."""

import zlib
from typing import Any

import drol_stats as ds
from validation.hard import curved, designs

NAMES = [*designs.DESIGNS, *curved.DESIGNS]
SET_ASIDE = [*designs.SET_ASIDE, *curved.SET_ASIDE]
_FITS: list[dict[str, Any]] = [{}, {}, {"demean": True}, {"learner": "ridge", "correction": "none"}]
_NORMAL = ("independent", "equicorrelated", "factor")


def drawn(name: str, sources: str, beijing: str) -> curved.Drawn:
    if name in curved.DESIGNS:
        return curved.DESIGNS[name].drawn()
    planted = designs.DESIGNS[name].planted(sources, beijing)
    return curved.Drawn(planted.design, planted.n, planted.n_target)


def options_of(name: str) -> dict[str, Any]:
    return _FITS[zlib.crc32(name.encode()) % len(_FITS)]


def fitted(name: str, seed: int, sources: str, beijing: str) -> ds.DrolFit:
    design, n, n_target = drawn(name, sources, beijing)
    data = design.sample(n, n_target, seed=seed)
    return ds.drol_fit(data.xs, data.ys, data.x_target, seed=seed, **options_of(name))


def is_mild(name: str) -> bool:
    """Whether there is no shift, or one of under a standard deviation that is log-linear."""
    columns, shift, *_ = name.split(", ")
    is_log_linear = columns in _NORMAL and shift in ("mean", "one mean of 0.5")
    return shift == "no shift" or is_log_linear or columns == "uniform"
