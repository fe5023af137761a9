"""How a design's outcomes vary about their means."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from drol_stats._errors import DrolValueError
from drol_stats._families import FAMILIES, GAUSSIAN, Family
from drol_stats._inputs import arrays, options
from drol_stats._learners.plugins import blame, checked_predictions
from drol_stats._types import Array, Names
from drol_stats.datasets._labels import in_source_order
from drol_stats.datasets._row_functions import by_row_and_source

_TRIAL_ERRORS = 100_000
_TOLERANCE = 0.25  # loose enough for the sample variance of Student's t on 3 degrees of freedom


@dataclass(frozen=True, eq=False)
class AdditiveNoise:
    """y = f_l(x) + σ_l(x) ε, where the errors ε have mean 0 and variance 1."""

    given: Array | Callable[[Array], Array]
    """This holds the standard deviations σ_l, or a function that gives them for each row."""
    errors: Callable[[np.random.Generator, int], Any] | None = None
    family = GAUSSIAN

    def deviations(self, x: Array) -> Array:
        return self.given(x) if callable(self.given) else np.tile(self.given, (len(x), 1))

    def variances(self, x: Array, means: Array) -> Array:
        return self.deviations(x) ** 2

    def outcomes(self, x: Array, means: Array, source: int, rng: np.random.Generator) -> Array:
        return means[:, source] + self.deviations(x)[:, source] * self.draw_errors(len(x), rng)

    def draw_errors(self, n: int, rng: np.random.Generator) -> Array:
        if self.errors is None:
            return rng.normal(size=n)
        with blame("`errors` failed"):
            return checked_predictions(self.errors(rng, n), n)


@dataclass(frozen=True, eq=False)
class FamilyNoise:
    """y has the family's distribution, with the mean f_l(x)."""

    family: Family

    def variances(self, x: Array, means: Array) -> Array:
        return self.family.variance(self._checked(means))

    def outcomes(self, x: Array, means: Array, source: int, rng: np.random.Generator) -> Array:
        assert self.family.draw is not None
        return 1.0 * self.family.draw(rng, self._checked(means)[:, source])

    def _checked(self, means: Array) -> Array:
        family = self.family
        if means.min() < family.lower or means.max() > family.upper:
            raise DrolValueError(
                f"With noise={family.name!r}, `means` must return values from {family.lower:g} to "
                f"{family.upper:g}, but they run from {means.min():.3g} to {means.max():.3g}. "
                "Apply the inverse link to a linear predictor."
            )
        return means


Noise = AdditiveNoise | FamilyNoise


def as_noise(noise: Any, errors: Any, sources: Names) -> Noise:
    if isinstance(noise, str):
        options.choice(noise, "noise", [name for name in FAMILIES if FAMILIES[name].draw])
        if errors is not None:
            raise DrolValueError(f"`errors` are added to the mean, so noise={noise!r} has none.")
        return FamilyNoise(FAMILIES[noise])
    if callable(noise):
        additive = AdditiveNoise(partial(_deviations_at, noise, sources), errors)
    else:
        constants = noise_deviations(in_source_order(noise, sources), len(sources))
        additive = AdditiveNoise(constants, errors)
    if errors is not None:
        _require_standardised(additive.draw_errors(_TRIAL_ERRORS, np.random.default_rng(0)))
    return additive


def noise_deviations(noise: Any, n_sources: int) -> Array:
    """Return each source's noise standard deviation, from one shared value or one per source."""
    count = options.whole_number(n_sources, "n_sources")
    each = [noise] * count if np.ndim(noise) == 0 else noise
    if len(each) != count:
        raise DrolValueError(f"`noise` has {len(each)} values for {count} sources.")
    return _non_negative(arrays.as_outcome(each, "`noise`"))


def _deviations_at(function: Any, sources: Names, x: Array) -> Array:
    deviations = _non_negative(by_row_and_source(function, "noise", sources, x))
    return np.broadcast_to(deviations, (len(x), len(sources)))


def _non_negative(deviations: Array) -> Array:
    if deviations.min() < 0:
        raise DrolValueError("`noise` is a standard deviation, and cannot be negative.")
    return deviations


def _require_standardised(errors: Array) -> None:
    mean, deviation = errors.mean(), errors.std()
    if abs(mean) > _TOLERANCE / 5 or abs(deviation - 1) > _TOLERANCE:
        raise DrolValueError(
            f"`errors` must have mean 0 and variance 1, but {len(errors):,} of them had mean "
            f"{mean:.2f} and variance {deviation**2:.2f}. Set their size with `noise`."
        )
