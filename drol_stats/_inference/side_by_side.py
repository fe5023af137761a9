"""The sources' estimates θ̂_l of the same terms, with their average and their covariance C."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from drol_stats._inference.clusters import Clusters
from drol_stats._inference.estimates import Estimates
from drol_stats._inference.intervals import Inference, freedom_by_kurtosis
from drol_stats._inference.mixture import alone, mixture
from drol_stats._inference.union import cross_products
from drol_stats._types import Array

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
    is_noisy: Array
    """Whether C is too noisy, or depends too much on θ̂, for its inverse to weight the sources."""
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
        # is estimated too poorly to use, and even their mean may be out by half.
        biases = np.transpose([part.first_order_bias + 0 * size for part in kept])
        bias = np.sum(shares * biases, axis=1)
        matters = np.abs(bias) > _NEGLIGIBLE_BIAS * total.errors[0] / size
        bias = np.where(matters, bias, 0)
        values = np.where(np.isfinite(errors), values - bias[:, None], np.nan)
        average = replace(
            total,
            centres=total.centres / size - bias,
            errors=np.hypot(total.errors / size, bias / 2),
        )
        sources = [part.source for part in kept]
        return cls(
            sources,
            Inference(
                values.reshape(1, -1), errors.reshape(1, -1), freedom.reshape(1, -1), np.empty(0)
            ),
            shares,
            average,
            _covariance(kept, np.nan_to_num(shares), np.nan_to_num(errors), clusters),
            matters
            | (_inflates_q(kept, freedom, shares > 0, clusters) & _are_alike(shares, errors)),
            kept[0].common is None and len(set(clusters.blocks[sources])) == len(sources),
        )

    @property
    def values(self) -> Array:
        return self.own.centres.reshape(self.shares.shape)

    def own_ends(self, level: float) -> Array:
        return self.own.ends(level).reshape(*self.shares.shape, 2)


def _inflates_q(
    parts: Sequence[Estimates], freedom: Array, is_used: Array, clusters: Clusters
) -> Array:
    """Whether the noise in C raises the mean of Cochran's Q by over half its standard deviation.

    A variance with ν degrees of freedom adds about 2 / ν. If k + 1 sources share G clusters, they
    add k (k + 1) / (G − k − 2), as in Hotelling's test.
    """
    by_kurtosis = np.transpose([freedom_by_kurtosis(part.influence) for part in parts])
    of_variances = np.sum(2 / np.minimum(freedom, by_kurtosis).clip(1), axis=1, where=is_used)
    of_shared, blocks = 0.0, defaultdict(list)
    for part in parts:
        blocks[clusters.blocks[part.source]].append(clusters.numbers[part.source])
    for numbers in blocks.values():
        k = len(numbers) - 1
        of_shared += k * (k + 1) / max(len(np.unique(np.concatenate(numbers))) - k - 2, 1)
    deviation = np.sqrt(2 * (is_used.sum(axis=1) - 1).clip(0))
    return np.maximum(of_variances, of_shared) > _NEGLIGIBLE_BIAS * deviation


def _are_alike(shares: Array, errors: Array) -> Array:
    """Whether the shares weight the sources nearly as well as their inverse variances do."""
    precision = np.nansum(errors.clip(1e-150) ** -2, axis=1)
    return np.nansum((shares * errors) ** 2, axis=1) * precision < _MOST_LOSS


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
