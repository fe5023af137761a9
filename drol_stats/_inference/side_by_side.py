"""The sources' estimates θ̂_l of the same terms, with their average and their covariance C."""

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
        bias = np.sum(
            shares * np.transpose([part.first_order_bias + 0 * size for part in kept]), axis=1
        )
        matters = np.abs(bias) > _NEGLIGIBLE_BIAS * total.errors[0] / size
        bias = np.where(matters, bias, 0)
        values = np.where(np.isfinite(errors), values - bias[:, None], np.nan)
        average = replace(
            total,
            centres=total.centres / size - bias,
            errors=np.hypot(total.errors / size, bias / 2),
        )
        sources = [part.source for part in kept]
        freedom_of_c = np.minimum(
            freedom, np.transpose([freedom_by_kurtosis(p.influence) for p in kept])
        )
        is_noisy = _inflates_q(np.where(shares > 0, freedom_of_c, np.inf), sources, clusters)
        # Even noisy variances beat the shares as weights, if the sources' precisions differ widely.
        loss = np.nansum((shares * errors) ** 2, axis=1) * np.nansum(
            errors.clip(1e-150) ** -2, axis=1
        )
        is_noisy = matters | (is_noisy & (loss < _MOST_LOSS))
        values, errors, freedom = np.reshape([values, errors, freedom], (3, 1, -1))
        return cls(
            sources,
            Inference(values, errors, freedom, np.empty((0, values.size))),
            shares,
            average,
            _covariance(
                kept, np.nan_to_num(shares), np.nan_to_num(errors).reshape(shares.shape), clusters
            ),
            is_noisy,
            kept[0].common is None and len(set(clusters.blocks[sources])) == len(sources),
        )

    @property
    def values(self) -> Array:
        return self.own.centres.reshape(self.shares.shape)

    def own_ends(self, level: float) -> Array:
        return self.own.ends(level).reshape(*self.shares.shape, 2)


def _inflates_q(freedom: Array, sources: list[int], clusters: Clusters) -> Array:
    """Whether the noise in C raises the mean of Cochran's Q by over half its standard deviation.

    A variance with ν degrees of freedom adds about 2 / ν. If k + 1 sources share G clusters, they
    add k (k + 1) / (G − k − 2), as in Hotelling's test.
    """
    of_shared = 0.0
    for block in np.unique(clusters.blocks[sources]):
        members = [s for s in sources if clusters.blocks[s] == block]
        count, k = (
            len(np.unique(np.concatenate([clusters.numbers[s] for s in members]))),
            len(members) - 1,
        )
        of_shared += k * (k + 1) / max(count - k - 2, 1)
    deviation = np.sqrt(2 * (np.isfinite(freedom).sum(axis=1) - 1).clip(0))
    return np.maximum(np.sum(2 / freedom, axis=1), of_shared) > _NEGLIGIBLE_BIAS * deviation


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
