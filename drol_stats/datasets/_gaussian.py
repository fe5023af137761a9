"""The base class of the built-in designs, with Gaussian covariates and a shifted target mean."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from drol_stats._errors import DrolValueError
from drol_stats._inputs import arrays
from drol_stats._types import Array, read_only
from drol_stats.datasets._design import Design
from drol_stats.datasets._populations import Sampler, default_draws
from drol_stats.datasets._row_functions import BatchMoments, RowFunction

_ROUNDING = 1e-8  # as a share of a covariance matrix's largest entry


@dataclass(frozen=True, eq=False, repr=False)
class GaussianDesign(Design):
    """This is a design with Gaussian covariates. `Design` describes its fields."""

    noise: Array
    ratio_coef: Array
    correlation: float
    covariance: Array | None = field(default=None, kw_only=True)

    @cached_property
    def target_mean(self) -> Array:
        """μ, the mean of the target's covariates."""
        return read_only(self._covariance_times(self.ratio_coef))

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.ratio_coef), len(self.noise)

    @property
    def _may_be_shifted(self) -> bool:
        return bool(self.target_mean.any())

    def _draw_source(self, source: int, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        x = self._centred_rows(n, rng)
        return x, self._means.at(x)[:, source] + self.noise[source] * rng.normal(size=n)

    def _draw_target(self, n: int, rng: np.random.Generator) -> Array:
        x = self._centred_rows(n, rng)
        x += self.target_mean
        return x

    def _target_batches(self) -> Iterator[Array]:
        target = Sampler(lambda rng, n: self._draw_target(n, rng), "the target", self.p)
        return target.batches(default_draws(self.p))

    def _ratio(self, x: Array) -> Array:
        return np.exp(x @ self.ratio_coef - self.ratio_coef @ self.target_mean / 2)

    def _moments(self, function: RowFunction, n_test: int | None = None) -> BatchMoments:
        """Return the function's moments on the target, which are exact if it is linear."""
        if function.coef is None:
            return super()._moments(function, n_test)
        intercepts, slopes = function.coef[0], function.coef[1:]
        covariance = slopes.T @ self._covariance_times(slopes)
        return BatchMoments.exact(intercepts + self.target_mean @ slopes, covariance)

    def _centred_rows(self, n: int, rng: np.random.Generator) -> Array:
        x = rng.standard_normal((n, self.p))
        if self.covariance is not None:
            return x @ self._root
        for j in range(1, self.p if self.correlation else 0):
            x[:, j] = self.correlation * x[:, j - 1] + np.sqrt(1 - self.correlation**2) * x[:, j]
        return x

    @cached_property
    def _root(self) -> Array:
        """The symmetric square root of the covariance, which is unique even if that is singular."""
        assert self.covariance is not None
        values, vectors = np.linalg.eigh(self.covariance)
        return vectors * np.sqrt(values.clip(0)) @ vectors.T

    def _covariance_times(self, vectors: Array) -> Array:
        if self.covariance is not None:
            return self.covariance @ vectors
        if not self.correlation:
            return vectors.copy()
        from scipy.linalg import matmul_toeplitz

        return matmul_toeplitz(self.correlation ** np.arange(self.p), vectors)


def as_covariance(matrix: Any, p: int) -> Array:
    """Return a copy of `matrix`, which must be a symmetric positive semidefinite p × p matrix."""
    covariance = arrays.as_rows(matrix, "`covariance`")[0].copy()
    if covariance.shape != (p, p):
        raise DrolValueError(
            f"`covariance` has shape {covariance.shape}, and the design has {p} covariates."
        )
    rounding = _ROUNDING * np.abs(covariance).max()
    if np.abs(covariance - covariance.T).max() > rounding:
        raise DrolValueError("`covariance` is not symmetric.")
    if (least := np.linalg.eigvalsh(covariance)[0]) < -rounding:
        raise DrolValueError(
            f"`covariance` is not positive semidefinite: it has the eigenvalue {least:.3g}."
        )
    return read_only((covariance + covariance.T) / 2)
