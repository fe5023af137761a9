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
    """Estimates of linear functionals, whose errors over `standard_error` follow Student's t.

    `centre` is NaN for a functional that is not estimable.
    """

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
        """The two-sided p-values for the hypotheses that the functionals are zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            size = np.where(self.centre == 0, 0, np.abs(self.centre) / self.standard_error)
        return 2 * stdtr(self.degrees_of_freedom, -size)

    def _level_of_each(self, largest: Array, level: float) -> float:
        """Return the confidence level of each interval at which all hold jointly at `level`.

        Šidák's correction is used where too few draws lie in the tail.
        """
        sidak = level ** (1 / max(np.isfinite(self.centre).sum(), 1))
        if (1 - level) * _JOINT_DRAWS <= 20:
            return sidak
        drawn = 2 * ndtr(np.quantile(largest, level)) - 1
        return float(np.clip(drawn, level, sidak))


def needed_columns(loadings: Array) -> Array:
    """Return the positions of the columns whose slopes these loadings need.

    Since a + x·β = ȳ + (x − x̄)·β, a loading on the intercept needs every slope.
    """
    return np.flatnonzero(loadings[:, 1:].any(axis=0) | loadings[:, 0].any())


def functionals(joint: JointDraws, loadings: Array, seed: int | None = None) -> Functionals:
    """Estimate the functionals and their standard errors, in batches to save memory.

    With a `seed`, also draw the largest standardised error, for simultaneous intervals.
    """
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
    """Draw the largest absolute standardised error in one batch of functionals.

    One seed gives the same normals to every batch, and so keeps the dependence between batches.
    """
    z = np.random.default_rng(seed).standard_normal((_JOINT_DRAWS, len(spread.root)))
    sizes = np.linalg.norm(spread.root, axis=0)
    usable = np.isfinite(spread.centre) & (sizes > 0)
    return np.abs(z @ (spread.root[:, usable] / sizes[usable])).max(axis=1, initial=0)
