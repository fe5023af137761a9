"""Standard errors for linear functionals of the robust model's coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from drol_stats._inference.joint_draws import JointDraws, Spread
from drol_stats._types import Array

Loadings: TypeAlias = Array | sparse.csr_array
"""A row for each functional, with the intercept's column first."""

_BLOCK_CELLS = 2**19
_JOINT_DRAWS = 4000
_MOST_NORMALS = 1000  # in each of those draws
_FEWEST_BEYOND = 20  # draws in the tail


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
        return 2 * stdtr(self.degrees_of_freedom, -self.sizes)

    @property
    def sizes(self) -> Array:
        """The absolute values of the t statistics."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.centre == 0, 0, np.abs(self.centre) / self.standard_error)

    @property
    def joint_p_value(self) -> float:
        """The chance that the least p-value is so small, if all the functionals are zero.

        Šidák's correction is used where too few draws lie in the tail.
        """
        assert self.largest is not None
        p_values = self.p_values[np.isfinite(self.centre)]
        least = p_values.min()
        sidak = 1.0 if least == 1 else -np.expm1(len(p_values) * np.log1p(-least))
        beyond = np.count_nonzero(self.largest >= -ndtri(least / 2))
        if beyond <= _FEWEST_BEYOND:
            return float(min(sidak, max(least, _FEWEST_BEYOND / _JOINT_DRAWS)))
        return float(np.clip(beyond / _JOINT_DRAWS, least, sidak))

    def _level_of_each(self, largest: Array, level: float) -> float:
        """Return the confidence level of each interval at which all hold jointly at `level`.

        Šidák's correction is used where too few draws lie in the tail.
        """
        sidak = level ** (1 / max(np.isfinite(self.centre).sum(), 1))
        if (1 - level) * _JOINT_DRAWS <= _FEWEST_BEYOND:
            return sidak
        drawn = 2 * ndtr(np.quantile(largest, level)) - 1
        return float(np.clip(drawn, level, sidak))


def functionals(joint: JointDraws, loadings: Loadings, seed: int | None = None) -> Functionals:
    """Estimate the functionals and their standard errors, in batches to save memory.

    With a `seed`, also draw the largest standardised error, for simultaneous intervals.
    """
    centre, standard_error, degrees_of_freedom = np.empty((3, loadings.shape[0]))
    largest, normals = np.zeros(_JOINT_DRAWS), None
    for some, spread in _in_batches(joint, loadings):
        centre[some] = spread.centre
        standard_error[some] = spread.standard_error
        degrees_of_freedom[some] = spread.degrees_of_freedom
        if seed is not None:
            root = unit_columns(_sketched(spread.root, seed))[:, np.isfinite(spread.centre)]
            if normals is None:  # all the batches share them, and so keep their dependence
                normals = np.random.default_rng(seed).standard_normal((_JOINT_DRAWS, len(root)))
            largest = np.maximum(largest, np.abs(normals @ root).max(axis=1, initial=0))
    return Functionals(
        centre, standard_error, degrees_of_freedom, None if seed is None else largest
    )


def covariance(joint: JointDraws, loadings: Loadings) -> Array:
    """Return the estimates' covariance. Its diagonal holds their squared standard errors."""
    spreads = (spread for _, spread in _in_batches(joint, loadings))
    roots = [unit_columns(spread.root) * spread.standard_error for spread in spreads]
    root = np.hstack(roots) if roots else np.zeros((0, 0))
    return root.T @ root


def _in_batches(joint: JointDraws, loadings: Loadings) -> Iterator[tuple[slice, Spread]]:
    rows = (source.sampling.n_rows for source in joint.sources)
    step = max(1, _BLOCK_CELLS // max(len(joint.draws.weights), loadings.shape[1], *rows))
    for start in range(0, loadings.shape[0], step):
        some = slice(start, start + step)
        batch: Any = loadings[some]
        yield some, joint.spread(batch.toarray() if sparse.issparse(batch) else batch)


def unit_columns(root: Array) -> Array:
    sizes = np.linalg.norm(root, axis=0)
    return root / np.where(sizes > 0, sizes, 1)


def _sketched(root: Array, seed: int) -> Array:
    """Add a long root's rows in groups, with random signs. Correlations move by about 0.03."""
    count = len(root)
    if count <= _MOST_NORMALS:
        return root
    rng = np.random.default_rng([seed, count])
    signs, groups = rng.choice([-1.0, 1.0], count), rng.permutation(count) % _MOST_NORMALS
    return sparse.csr_array((signs, (groups, np.arange(count)))) @ root
