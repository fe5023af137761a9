"""Standard errors for linear functionals of the robust model's coefficients."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from drol_stats._inference.joint_draws import JointDraws, Spread
from drol_stats._types import Array

_BLOCK_CELLS = 2**21
_JOINT_DRAWS = 4000


@dataclass(frozen=True, eq=False)
class Functionals:
    """Estimates, NaN where there is none, whose errors over `standard_error` are as Student's t."""

    centre: Array
    standard_error: Array
    degrees_of_freedom: Array
    largest: Array | None
    """Draws of the largest standardised error, if the intervals are to hold jointly."""

    def ends(self, level: float) -> Array:
        if self.largest is not None:
            level = self._level_of_each(self.largest, level)
        half = stdtrit(self.degrees_of_freedom, (1 + level) / 2) * self.standard_error
        return np.column_stack([self.centre - half, self.centre + half])

    @property
    def p_values(self) -> Array:
        """One less the level at which an interval just reaches zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            size = np.where(self.centre == 0, 0, np.abs(self.centre) / self.standard_error)
        return 2 * stdtr(self.degrees_of_freedom, -size)

    def _level_of_each(self, largest: Array, level: float) -> float:
        """At which all hold together at `level`. Šidák's serves where the draws do not reach."""
        sidak = level ** (1 / max(np.isfinite(self.centre).sum(), 1))
        if (1 - level) * _JOINT_DRAWS <= 20:
            return sidak
        drawn = 2 * ndtr(np.quantile(largest, level)) - 1
        return float(np.clip(drawn, level, sidak))


def needed_columns(loadings: Array) -> Array:
    """a + x·β = ȳ + (x − x̄)·β, so a loading on the intercept reaches every slope."""
    return np.flatnonzero(loadings[:, 1:].any(axis=0) | loadings[:, 0].any())


def functionals(joint: JointDraws, loadings: Array, seed: int | None = None) -> Functionals:
    """A few at a time, to save memory. With a `seed`, their intervals are to hold together."""
    longest = max(len(joint.draws.weights), *(e.sampling.n_rows for e in joint.estimates))
    step = max(1, _BLOCK_CELLS // longest)
    centre, standard_error, degrees_of_freedom = np.empty((3, len(loadings)))
    largest = np.zeros(_JOINT_DRAWS)
    for start in range(0, len(loadings), step):
        some = slice(start, start + step)
        spread = joint.spread(loadings[some])
        centre[some] = spread.centre
        standard_error[some] = spread.standard_error
        degrees_of_freedom[some] = spread.degrees_of_freedom
        if seed is not None:
            largest = np.maximum(largest, _largest_errors(spread, seed))
    return Functionals(
        centre, standard_error, degrees_of_freedom, None if seed is None else largest
    )


def _largest_errors(spread: Spread, seed: int) -> Array:
    """One seed gives the same normals to every few functionals, and so keeps their dependence."""
    z = np.random.default_rng(seed).standard_normal((_JOINT_DRAWS, len(spread.root)))
    sizes = np.linalg.norm(spread.root, axis=0)
    usable = np.isfinite(spread.centre) & (sizes > 0)
    return np.abs(z @ (spread.root[:, usable] / sizes[usable])).max(axis=1, initial=0)
