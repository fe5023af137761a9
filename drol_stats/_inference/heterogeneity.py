"""How far the sources' effects θ_l differ, given estimates θ̂ with the covariance C.

Let the contrasts between the sources have the eigenvalues λ_k under C, and let θ̂ have the
coordinates u_k on them. Then Cochran's statistic under the covariance C + τ²I is

    Q(τ²) = Σ_k u_k² / (λ_k + τ²).

That weights the sources by C⁻¹, which goes wrong if C is noisy. Then a working covariance takes its
place, under which the weights are the sources' shares (DerSimonian and Kacker 2007).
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
    shares: Array
    is_noisy: Array

    @property
    def p_values(self) -> Array:
        """Cochran's test that all the θ_l are equal.

        Its degrees of freedom are Satterthwaite's, which are L − 1 if C is the working covariance.
        """
        whitening = self._contrasts @ self._spectrum[1] / np.sqrt(self._lambdas)[:, None]
        squares = np.sum((whitening.mT @ self.covariance @ whitening) ** 2, axis=(1, 2))
        share = (self._count - 1) / squares
        return chdtrc(share * (self._count - 1), share * self._q(0))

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
        total = self._working[is_known] + tau2[is_known, None, None] * np.eye(self._count)
        weights = np.linalg.solve(total, np.ones((self._count, 1)))[..., 0]
        variance = 1 / weights.sum(axis=1)
        mean = variance * np.sum(weights * self.values[is_known], axis=1)
        half = stdtrit(self._count - 2, (1 + level) / 2) * np.sqrt(tau2[is_known] + variance)
        ends[is_known] = np.column_stack([mean - half, mean + half])
        return ends

    def radius(self, average: Array, error: Array, z: Array) -> Array:
        """Return the ρ at which a lower confidence limit for v'θ over ‖v − q̄‖ ≤ ρ reaches zero.

        With P the centring matrix, and an `average` q̄'θ̂ that is positive, that limit is

            q̄'θ̂ − ρ ‖Pθ̂‖ − z √(error² + 2ρ ‖PCq̄‖ + ρ² λ_max(PCP)).

        Squaring it gives a ρ² − 2 b ρ + c = 0. There is no radius unless c is positive.
        """
        spread = np.linalg.norm(self.values @ self._contrasts, axis=1)
        cross = np.linalg.norm(self._with_average @ self._contrasts, axis=1)
        largest = np.linalg.eigvalsh(self._contrasts.T @ self.covariance @ self._contrasts)[:, -1]
        a = spread**2 - z**2 * largest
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
    def _with_average(self) -> Array:
        """Cq̄, the covariance of each source with the average."""
        return (self.shares[:, None] @ self.covariance)[:, 0]

    @cached_property
    def _working(self) -> Array:
        """C, or if that is noisy c · diag(1 / q̄) plus a constant, where c keeps Q's mean."""
        q, variances = self.shares, np.einsum("mll->ml", self.covariance)
        of_average = np.sum(q * self._with_average, axis=1)
        c = (np.sum(q * variances, axis=1) - of_average) / (self._count - 1)
        working = np.eye(self._count) * (c[:, None] / q)[:, None]
        working += (of_average - c).clip(0)[:, None, None]
        return np.where(self.is_noisy[:, None, None], working, self.covariance)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self._contrasts.T @ self._working @ self._contrasts)

    @cached_property
    def _lambdas(self) -> Array:
        """They are NaN if some contrast has no variance, as between two copies of one source."""
        lambdas, least = self._spectrum[0], np.einsum("mll->ml", self.covariance).min(axis=1)
        return np.where((lambdas[:, 0] > 1e-10 * least)[:, None], lambdas, np.nan)

    @cached_property
    def _coordinates(self) -> Array:
        return ((self.values @ self._contrasts)[:, None] @ self._spectrum[1])[:, 0]

    def _q(self, tau2: Array | float, power: int = 1) -> Array:
        variances = self._lambdas + np.reshape(tau2, (-1, 1))
        return np.sum(self._coordinates**2 / variances**power, axis=1)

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
