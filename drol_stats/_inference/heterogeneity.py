"""How far the sources' effects θ_l differ, given estimates θ̂ with the covariance C.

Let the contrasts between the sources have the eigenvalues λ_k under C, and let θ̂ have the
coordinates u_k on them. Then Cochran's statistic under the covariance C + τ²I is

    Q(τ²) = Σ_k u_k² / (λ_k + τ²).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.special import chdtrc, chdtri, stdtrit

from drol_stats._types import Array

_LIMIT_OF_TAU = 0.8  # with the estimate of τ² instead, a 95% range covers as little as 83%
_NEWTON_STEPS = 50


@dataclass(frozen=True, eq=False)
class Heterogeneity:
    """This holds m terms that the same L sources estimate, where L is at least 2."""

    values: Array
    """θ̂, of shape (m, L)."""
    covariance: Array
    """C, of shape (m, L, L)."""

    @property
    def p_values(self) -> Array:
        """Cochran's test that all the θ_l are equal."""
        return chdtrc(self._count - 1, self._q(0))

    @property
    def tau(self) -> Array:
        """DerSimonian and Laird's estimate, τ² = max(0, (Q − L + 1) / Σ_k 1 / λ_k)."""
        return np.sqrt((self._q(0) - self._count + 1).clip(0) / np.sum(1 / self._lambdas, axis=1))

    def new_source(self, level: float) -> Array:
        """Return μ̂ ± t_{L−2} √(τ² + var μ̂), of Higgins, Thompson and Spiegelhalter (2009).

        μ̂ is the random-effects mean, and τ² is at its upper confidence limit.
        """
        tau2, ends = self._upper_tau2, np.full((len(self.values), 2), np.nan)
        is_known = np.isfinite(tau2) & (self._count > 2)
        total = self.covariance[is_known] + tau2[is_known, None, None] * np.eye(self._count)
        weights = np.linalg.solve(total, np.ones((self._count, 1)))[..., 0]
        variance = 1 / weights.sum(axis=1)
        mean = variance * np.sum(weights * self.values[is_known], axis=1)
        half = stdtrit(self._count - 2, (1 + level) / 2) * np.sqrt(tau2[is_known] + variance)
        ends[is_known] = np.column_stack([mean - half, mean + half])
        return ends

    def radius(self, shares: Array, average: Array, error: Array, z: Array) -> Array:
        """Return the ρ at which a lower confidence limit for v'θ over ‖v − q̄‖ ≤ ρ reaches zero.

        With P the centring matrix, and an `average` q̄'θ̂ that is positive, that limit is

            q̄'θ̂ − ρ ‖Pθ̂‖ − z √(error² + 2ρ ‖PCq̄‖ + ρ² λ_max(PCP)).

        Squaring it gives a ρ² − 2 b ρ + c = 0. There is no radius unless c is positive.
        """
        spread = np.linalg.norm(self.values @ self._contrasts, axis=1)
        cross = np.linalg.norm((shares[:, None] @ self.covariance)[:, 0] @ self._contrasts, axis=1)
        a = spread**2 - z**2 * self._spectrum[0][:, -1]
        b = np.abs(average) * spread + z**2 * cross
        c = average**2 - (z * error) ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(c > 0, c / (b + np.sqrt((b**2 - a * c).clip(0))), np.nan)

    @property
    def _count(self) -> int:
        return int(self.values.shape[1])

    @cached_property
    def _contrasts(self) -> Array:
        return linalg.helmert(self._count).T

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The λ_k, in rising order, and the u_k²."""
        lambdas, vectors = np.linalg.eigh(self._contrasts.T @ self.covariance @ self._contrasts)
        return lambdas, ((self.values @ self._contrasts)[:, None] @ vectors)[:, 0] ** 2

    @cached_property
    def _lambdas(self) -> Array:
        """They are NaN if C is singular, as it is with more sources than shared clusters."""
        errors = np.sqrt(np.einsum("mll->ml", self.covariance)).clip(np.finfo(float).tiny)
        correlation = self.covariance / errors[:, None] / errors[..., None]
        lambdas = self._spectrum[0]
        is_regular = (np.linalg.eigvalsh(correlation)[:, 0] > 1e-10) & (lambdas[:, 0] > 0)
        return np.where(is_regular[:, None], lambdas, np.nan)

    def _q(self, tau2: Array | float, power: int = 1) -> Array:
        variances = self._lambdas + np.reshape(tau2, (-1, 1))
        return np.sum(self._spectrum[1] / variances**power, axis=1)

    @cached_property
    def _upper_tau2(self) -> Array:
        """The τ² at which Q falls to a low quantile of χ²_{L−1}, or else 0 (Viechtbauer 2007).

        1 / Q is concave and nearly linear in τ², so Newton's steps from 0 rise to the root.
        """
        goal, tau2 = chdtri(self._count - 1, _LIMIT_OF_TAU), 0 * self._lambdas[:, 0]
        for _ in range(_NEWTON_STEPS):
            q = self._q(tau2)
            if not np.any(q > goal * (1 + 1e-12)):
                break
            tau2 += np.divide(q * (q / goal - 1), self._q(tau2, 2), out=0 * q, where=q > goal)
        return tau2
