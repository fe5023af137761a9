"""The meta-analysis of some terms: their average effect, its heterogeneity and its replication."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.special import chdtrc, chdtri, fdtrc, stdtrit

from drol_stats._inference.influence import (
    Clusters,
    Estimates,
    Inference,
    freedom_by_kurtosis,
    q_values,
)
from drol_stats._inference.union import alone, cross_products, mixture
from drol_stats._types import Array

# The sources' estimates θ̂_l of the same terms, with their average and their covariance C.

_NEGLIGIBLE_BIAS = 0.5  # standard errors, at which a 95% interval still covers 92%
_MOST_LOSS = 4.0  # the factor by which weighting by shares may raise a mean's variance


@dataclass(frozen=True, eq=False)
class SideBySide:
    """Arrays have a row for each of m terms, and then an axis for the L sources."""

    sources: list[int]
    own: Inference
    """Each source's own intervals, term by term. They are NaN where it is left out."""
    shares: Array
    """q̄: the shares of the rows, among the sources that are not left out of the term."""
    average: Inference
    covariance: Array
    weights: Array
    """The sources' weights in Cochran's Q. They are NaN for a term in which C⁻¹ weights them."""
    excess: Array
    """By how much the noise in C raises the mean of Q."""
    is_independent: bool
    """Whether the sources share neither clusters nor the target's rows."""

    @classmethod
    def of(cls, parts: Iterable[Estimates], shares: Array, clusters: Clusters) -> "SideBySide":
        """A source is left out of each term for which it has no interval of its own."""
        kept, own = [], []

        def usable() -> Iterator[Estimates]:
            for part in parts:
                found = alone(part, clusters)
                own.append(np.vstack([found.centres, found.errors, found.degrees_of_freedom]))
                part = part.only(np.isfinite(found.errors[0]))
                common = None if part.common is None else clusters.grouped(part.common)
                kept.append(replace(part, common=common))
                yield part

        total = mixture(usable(), shares, clusters)
        values, errors, freedom = np.transpose(own, (1, 2, 0))
        shares = shares * np.isfinite(errors)
        size = np.where(shares.any(axis=1), shares.sum(axis=1), np.nan)
        shares = shares / size[:, None]

        # The sources' biases add up in their average, where their noise does not. One source's bias
        # is estimated too poorly to use. Even their mean is noisy, and may be out by half.
        biases = np.transpose([part.first_order_bias + 0 * size for part in kept])
        bias = np.sum(shares * biases, axis=1)
        matters = np.abs(bias) > _NEGLIGIBLE_BIAS * total.errors[0] / size
        bias = np.where(matters, bias, 0)
        added = matters * _variance_of_correction(np.nan_to_num(values), biases, shares)
        added += (bias / 2) ** 2
        values = np.where(np.isfinite(errors), values - bias[:, None], np.nan)
        average = replace(
            total,
            centres=total.centres / size - bias,
            errors=np.sqrt((total.errors / size) ** 2 + added),
        )
        sources = [part.source for part in kept]
        covariance = _covariance(kept, np.nan_to_num(shares), np.nan_to_num(errors), clusters)
        return cls(
            sources,
            Inference(
                values.reshape(1, -1), errors.reshape(1, -1), freedom.reshape(1, -1), np.empty(0)
            ),
            shares,
            average,
            covariance + added[:, None, None],
            *_weights_in_q(kept, shares, errors, freedom, matters, clusters),
            kept[0].common is None and len(set(clusters.blocks[sources])) == len(sources),
        )

    @property
    def values(self) -> Array:
        return self.own.centres.reshape(self.shares.shape)

    def own_ends(self, level: float) -> Array:
        return self.own.ends(level).reshape(*self.shares.shape, 2)


def _variance_of_correction(values: Array, biases: Array, q: Array) -> Array:
    """Return var Σ q_l (θ̂_l − b_l) less var Σ q_l θ̂_l, from the sources' spread, or else 0."""
    theta, b = (own - np.sum(q * own, axis=1, keepdims=True) for own in (values, biases))
    return np.sum(q**2 * b * (b - 2 * theta), axis=1).clip(0)


def _weights_in_q(
    parts: Sequence[Estimates],
    shares: Array,
    errors: Array,
    freedom: Array,
    is_biased: Array,
    clusters: Clusters,
) -> tuple[Array, Array]:
    """Return the sources' weights in Cochran's Q, and what the noise in C then adds to its mean.

    Under C⁻¹, a variance with ν degrees of freedom adds about 2 / ν. A source that shares its G
    clusters with k others adds k / (G − k − 2), as in Hotelling's test. G is effective: for the
    slope of a normal column, it is a third of the count.

    C⁻¹ stays unless one of those sums is over half Q's standard deviation. Then the shares take its
    place, or the inverse variances if those are far better. Where a bias matters, the variances
    depend too much on θ̂ for that. Independent sources keep Cochran's own χ² while the noise adds
    under a quarter of that deviation.
    """
    is_used = shares > 0
    numbers = [clusters.numbers[part.source] for part in parts]
    sources_in_cluster = np.bincount(np.concatenate(numbers))
    k = np.array([sources_in_cluster[own].mean() - 1 for own in numbers])
    by_kurtosis = np.transpose([freedom_by_kurtosis(part.influence) for part in parts])
    effective = np.minimum(by_kurtosis, [len(own) for own in numbers])
    of_shared = np.sum(k / (effective - k - 2).clip(1), axis=1, where=is_used)
    of_variances = np.sum(2 / np.minimum(freedom, by_kurtosis).clip(1), axis=1, where=is_used)
    count = is_used.sum(axis=1).clip(1)
    of_inverse, deviation = np.maximum(of_variances, of_shared), np.sqrt(2 * (count - 1))
    is_noisy = of_inverse > _NEGLIGIBLE_BIAS * deviation

    precisions = errors.clip(1e-150) ** -2
    total = np.nansum(precisions, axis=1)
    are_alike = np.nansum((shares * errors) ** 2, axis=1) * total < _MOST_LOSS
    by_shares = is_biased | (is_noisy & are_alike)
    weights = np.where(by_shares[:, None], shares, precisions / total[:, None])
    excess = np.select([by_shares, is_noisy], [of_variances / count, of_variances], of_inverse)
    # Q also grows by the share by which the variances fall short.
    understated = np.transpose([part.understated + 0 * total for part in parts])
    short, stated = (np.nansum(weights**2 * own, axis=1) for own in (understated, errors**2))
    excess += count * np.divide(short, stated, out=0 * short, where=short > 0)

    by_inverse = ~(by_shares | is_noisy)
    is_cochrans = by_inverse & (of_shared == 0) & (excess < _NEGLIGIBLE_BIAS / 2 * deviation)
    return np.where(by_inverse[:, None], np.nan, weights), np.where(is_cochrans, 0, excess)


def _covariance(parts: Sequence[Estimates], q: Array, errors: Array, clusters: Clusters) -> Array:
    """Return C, of shape (m, L, L). Its diagonal is at least the sources' squared `errors`.

    It holds the noise, and the share of the pilot's bias that the variance of the average holds.
    """
    covariance, owners = np.zeros((*q.shape, len(parts))), [part.source for part in parts]
    for block in np.unique(clusters.blocks[owners]):
        (members,) = np.nonzero(clusters.blocks[owners] == block)
        roots = [parts[k].influence for k in members.tolist()]
        if len(members) > 1:
            roots = [clusters.placed(owners[k], parts[k].influence) for k in members.tolist()]
        covariance[:, members[:, None], members] = np.moveaxis(cross_products(roots), -1, 0)
    if parts[0].common is not None:
        covariance += np.moveaxis(cross_products([part.common for part in parts]), -1, 0)
    if any(part.bias is not None for part in parts):
        bias = np.moveaxis(cross_products([part.bias for part in parts]), -1, 0)
        of_noise, of_bias = (np.einsum("mk,mkl,ml->m", q, own, q) for own in (covariance, bias))
        excess = np.divide(of_bias - of_noise, of_bias, out=0 * of_bias, where=of_bias > of_noise)
        covariance += excess[:, None, None] * bias
    diagonal = np.einsum("mll->ml", covariance)
    diagonal[:] = np.maximum(diagonal, errors**2)
    return covariance


# How far the sources' effects θ_l differ, given estimates θ̂ with the covariance C.
#
# Let the contrasts between the sources have the eigenvalues λ_k under C, and let θ̂ have the
# coordinates u_k on them. Then Cochran's statistic under the covariance C + τ²I is
#
#     Q(τ²) = Σ_k u_k² / (λ_k + τ²).
#
# That weights the sources by C⁻¹, which goes wrong if C is noisy. Then a working covariance takes
# its place, under which they have other `weights` (DerSimonian and Kacker 2007).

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
    weights: Array
    excess: Array

    @property
    def p_values(self) -> Array:
        """Cochran's test that all the θ_l are equal. With k = L − 1, it takes Q / k as χ²_ν / ν.

        ν is Satterthwaite's, and is k if C is the working covariance. Where noise in C adds δ to
        the mean of Q, the reference is Hotelling's distribution with that mean:

            Q d / (k (d + k − 1)) ~ F(ν, d), for d = 2 + k (k + 1) / δ.
        """
        k, q = self._count - 1, self._q(0)
        whitening = self._contrasts @ self._spectrum[1] / np.sqrt(self._lambdas)[:, None]
        nu = k**2 / np.sum((whitening.mT @ self.covariance @ whitening) ** 2, axis=(1, 2))
        d = 2 + k * (k + 1) / np.where(self.excess > 0, self.excess, np.nan)
        by_hotelling = fdtrc(nu, d, q * d / (k * (d + k - 1)))
        return np.where(self.excess > 0, by_hotelling, chdtrc(nu, q * nu / k))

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
        with_average = (self.shares[:, None] @ self.covariance)[:, 0]
        cross = np.linalg.norm(with_average @ self._contrasts, axis=1)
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
    def _working(self) -> Array:
        """C, or for `weights` w it is c · diag(1 / w) plus a constant, where c keeps Q's mean."""
        w, variances = self.weights, np.einsum("mll->ml", self.covariance)
        of_mean = np.einsum("mk,mkl,ml->m", w, self.covariance, w)
        c = (np.sum(w * variances, axis=1) - of_mean) / (self._count - 1)
        working = np.eye(self._count) * (c[:, None] / w)[:, None]
        working += (of_mean - c).clip(0)[:, None, None]
        return np.where(np.isnan(working), self.covariance, working)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self._contrasts.T @ self._working @ self._contrasts)

    @cached_property
    def _lambdas(self) -> Array:
        """They are NaN if some contrast has no variance: between copies, or in an exact fit."""
        lambdas, least = self._spectrum[0], np.einsum("mll->ml", self.covariance).min(axis=1)
        rounding = np.maximum(1e-10 * least, 1e-24 * np.max(self.values**2, axis=1))
        return np.where((lambdas[:, 0] > rounding)[:, None], lambdas, np.nan)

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


# q-values for the claim that an effect has one sign in at least r of the L sources.
#
# For one sign, sort a term's one-sided p-values. Then S = (L − r + 1) p_(r) is a p-value for that
# claim (Benjamini and Heller 2008), and F = (L − r + 1) p_(r−1) is small only if it could be true.


def replicated_q_values(values: Array, p_values: Array, r: int, is_independent: bool) -> Array:
    """The estimates and their two-sided p-values have the shape (terms, L), and NaN for no test."""
    counts = np.isfinite(p_values).sum(axis=1)
    found, is_tested = np.full(len(values), np.nan), counts >= r
    if not is_tested.any():
        return found
    signed = np.stack([values, -values])[:, is_tested]
    halves = p_values[is_tested] / 2
    one_sided = np.sort(np.where(signed > 0, halves, 1 - halves), axis=-1)
    scaled = np.insert(one_sided, 0, 0, axis=-1) * (counts[is_tested, None] - r + 1)
    s, f = scaled[..., r], scaled[..., r - 1]
    if is_independent:
        found[is_tested] = _adafilter(s.ravel(), f.ravel()).reshape(s.shape).min(axis=0)
    else:
        found[is_tested] = q_values((2 * s.min(axis=0)).clip(max=1))
    return found


def _adafilter(s: Array, f: Array) -> Array:
    """Return the least α at which AdaFilter rejects each claim.

    It rejects S ≤ γ, for the largest γ with γ · #{F ≤ γ} / #{S ≤ γ} ≤ α (Wang, Gui, Su, Sabatti
    and Owen 2022). It needs independent sources.
    """
    gammas = np.sort(s)
    filtered, selected = (np.searchsorted(own, gammas, "right") for own in (np.sort(f), gammas))
    least = np.minimum.accumulate((gammas * filtered / selected)[::-1])[::-1]
    return least[np.searchsorted(gammas, s)].clip(max=1)


_OF_AVERAGE = ["average", "std_error", "lower", "upper", "p_value"]
_BETWEEN = ["tau", "heterogeneity_p", "new_lower", "new_upper"]
COLUMNS = [*_OF_AVERAGE, "q_value", *_BETWEEN, "replicated_q", "radius", "sources"]


def meta_table(batches: Sequence[SideBySide], at_least: int, level: float) -> pd.DataFrame:
    """Return the `COLUMNS`. The q-values are over the terms of all the `batches`."""
    table = pd.DataFrame(
        np.vstack([np.c_[own.average.table(level), _between(own, level)] for own in batches]),
        columns=[*_OF_AVERAGE, *_BETWEEN, "radius"],
    )
    values = np.vstack([batch.values for batch in batches])
    p_values = np.concatenate([batch.own.p_values for batch in batches]).reshape(values.shape)
    return table.assign(
        q_value=q_values(table["p_value"].to_numpy()),
        replicated_q=replicated_q_values(values, p_values, at_least, batches[0].is_independent),
        sources=np.isfinite(values).sum(axis=1),
    )[COLUMNS]


def _between(sources: SideBySide, level: float) -> Array:
    """Return the columns `_BETWEEN` and the radius. Terms with the same sources go together."""
    is_used, average = np.isfinite(sources.values), sources.average
    centre, error = average.centres[0], average.errors[0]
    z = stdtrit(average.degrees_of_freedom[0], (1 + level) / 2)
    found = np.full((len(is_used), 1 + len(_BETWEEN)), np.nan)
    patterns, numbers = np.unique(is_used, axis=0, return_inverse=True)
    for number in np.flatnonzero(patterns.sum(axis=1) > 1):
        terms, used = np.flatnonzero(numbers == number), np.flatnonzero(patterns[number])
        cells = np.ix_(terms, used)
        covariance = sources.covariance[np.ix_(terms, used, used)]
        own = Heterogeneity(
            sources.values[cells],
            covariance,
            sources.shares[cells],
            sources.weights[cells],
            sources.excess[terms],
        )
        radius = own.radius(centre[terms], error[terms], z[terms])
        found[terms] = np.column_stack([own.tau, own.p_values, own.new_source(level), radius])
    has_the_sign = np.all(sources.own_ends(level) * centre[:, None, None] > 0, axis=2)
    found[np.all(has_the_sign | ~is_used, axis=1) & (np.abs(centre) > z * error), -1] = np.inf
    return found
