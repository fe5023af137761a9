"""In the Poisson family, an exposure is a weight.

With counts y and exposures e = exp(offset), the sources are read as the rates y / e, and e
multiplies each row's sampling weight. Only the built-in models, the predictions and their intervals
go back to counts.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from drol_stats._data.sources import Covariates, Source
from drol_stats._families import POISSON
from drol_stats._messages import DrolValueError
from drol_stats._sampling import Sampling
from drol_stats._types import Array, read_only

_LOGARITHM = re.compile(r"(?<![a-z])(log|ln)(?![a-z])", re.IGNORECASE)
_ODDS = re.compile(r"odds|\(\s*1\s*-", re.IGNORECASE)
_CLEARLY_LESS = 0.9
_LARGEST_OFFSET = 200.0
NO_EXPOSURE = 1e-200  # stands for an exposure of zero, since every row needs a positive weight


def is_log_exposure(names: Sequence[str], y: Array, offset: Array) -> bool:
    """Whether the outcome is a count, and the offsets of these `names` the log of its exposure.

    An offset o is a logarithm by its name, or if c·exp(o) fits the counts better than c + o, with
    a variance that is constant or that grows with the mean. Beside an outcome of 0 and 1 it may be
    a log-odds, so there the name alone decides.
    """
    if not np.all(POISSON.admits(y) & (y == np.round(y))) or POISSON.is_degenerate(y):
        return False
    is_named = any(map(_LOGARITHM.search, names))
    if y.max() == 1:
        return is_named and not any(map(_ODDS.search, names))
    if is_named or np.any(offset == -np.inf):
        return True
    logs = np.maximum(offset - offset.max(), -_LARGEST_OFFSET)
    exposure = np.exp(logs)
    squares = (y - exposure * y.sum() / exposure.sum()) ** 2
    # Normal likelihoods compare as the geometric means of their fitted variances do.
    as_rate = min(squares.mean(), np.mean(squares / exposure) * np.exp(logs.mean()))
    return bool(as_rate < _CLEARLY_LESS * np.var(y - offset))


def as_rates(sources: Sequence[Source]) -> list[Source]:
    """Return the sources as rates. Their weights have one unit, so that they can be pooled."""
    unit = np.average(
        [source.x.sampling.mean(_exposures(source.x)) for source in sources],
        weights=[len(source.y) for source in sources],
    )
    rates = [per_exposure(source.x, float(unit)) for source in sources]
    return [
        replace(source, x=x, y=read_only(source.y / _exposures(source.x)))
        for source, x in zip(sources, rates, strict=True)
    ]


def per_exposure(x: Covariates, unit: float | None = None) -> Covariates:
    """Move the rows' offset into their weights, which get a mean of 1 unless a `unit` is given."""
    if x.offset is None:
        return x
    exposure = _exposures(x)
    sampling = x.sampling.per_exposure(exposure, unit or float(x.sampling.shares @ exposure) or 1.0)
    return replace(x, rows=x.rows.with_sampling(sampling), offset=None)


def as_counts(source: Source) -> Source:
    """Undo `as_rates`. Any other source stays as it is."""
    x, exposure = source.x, source.x.sampling.exposure
    if exposure is None:
        return source
    rows = x.rows.with_sampling(x.sampling.without_exposure)
    y = in_counts(source.y, x.sampling)
    y = np.where(np.isclose(y, np.round(y), rtol=1e-14, atol=0), np.round(y), y)
    return replace(source, x=replace(x, rows=rows, offset=np.log(exposure)), y=y)


def in_counts(values: Array, sampling: Sampling) -> Array:
    """Multiply rates, with a row for each observation, by their exposures if they have any."""
    if sampling.exposure is None:
        return values
    return (values.T * np.where(sampling.exposure > NO_EXPOSURE, sampling.exposure, 0)).T


def in_rates(values: Array, sampling: Sampling) -> Array:
    """Undo `in_counts`. A row without exposure gets the rate 0."""
    if sampling.exposure is None:
        return values
    return (values.T / np.where(sampling.exposure > NO_EXPOSURE, sampling.exposure, np.inf)).T


def _exposures(x: Covariates) -> Array:
    assert x.offset is not None
    if len(far := x.offset[np.isfinite(x.offset) & (np.abs(x.offset) > _LARGEST_OFFSET)]):
        raise DrolValueError(
            f"In the Poisson family an offset is the logarithm of an exposure, and {far[0]:g} is "
            "too far from zero for that. For an exposure e, write offset(log(e))."
        )
    return np.maximum(np.exp(x.offset), NO_EXPOSURE)
