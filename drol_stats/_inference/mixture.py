"""From each source's estimates θ̂_l to the intervals for Σ q_l θ_l."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from drol_stats._inference.clusters import Clusters
from drol_stats._inference.draws import Draws
from drol_stats._inference.estimates import Estimates
from drol_stats._inference.intervals import Inference, freedom_by_kurtosis
from drol_stats._inference.skewness import variance_shortfall
from drol_stats._inference.union import cross_products, orthogonal_estimates, quadratic_forms
from drol_stats._types import Array


def mixture(
    parts: Iterable[Estimates],
    weights: Array,
    clusters: Clusters,
    draws: Draws | None = None,
    donors: Array | None = None,
) -> Inference:
    """Return the intervals for the sum of the `parts` with these `weights`.

    With `draws`, the first L weights are estimated, and the intervals are the union over the draws.
    The parts are read one at a time, since each may have an influence for every cluster.
    Column l of `donors` mixes the parts that stand in for part l.
    """
    donors = np.eye(len(weights)) if donors is None else donors
    kept, common, weights = [], None, donors @ weights
    for part, weight in zip(parts, weights, strict=True):
        if part.common is not None:
            common = weight * part.common + (0 if common is None else common)
        kept.append(
            replace(part, common=None if part.common is None else clusters.grouped(part.common))
        )
    influence = _total_influence(kept, weights, clusters, common)

    q, values = weights[None], np.array([part.values for part in kept])
    known = donors.T @ np.nan_to_num(values)
    variances = noise = np.sum(influence**2, axis=0, keepdims=True)
    if draws is not None:
        fixed = weights[draws.region.size :]

        def of_parts(drawn: Array) -> Array:
            return np.hstack([drawn, np.tile(fixed, (len(drawn), 1))]) @ donors.T

        q, variances, noise = orthogonal_estimates(draws, kept, known, of_parts)
    centres = q @ known

    # Out-of-fold residuals hold the pilot's error too. So its bias adds only the amount by which
    # its variance exceeds the noise's. The pilots may err alike, so biases add before squaring.
    excess, roots = 0 * noise, [part.bias for part in kept]
    if any(root is not None for root in roots):
        excess = (quadratic_forms(q, cross_products(roots)) - noise).clip(0)
        pairs = zip(weights, roots, strict=True)
        bias = sum(weight * root for weight, root in pairs if root is not None)
        share = excess[0] / (excess[0] + noise[0]).clip(np.finfo(float).tiny)
        influence = np.vstack([influence, bias * np.sqrt(share)])
    variances = (
        variances + excess + variance_shortfall(np.array([part.cumulants for part in kept]), q)
    )
    centres[:, np.isnan(values[q.any(axis=0)]).any(axis=0)] = np.nan
    freedom = _satterthwaite(kept, q, clusters, common, excess)
    return Inference.of(
        centres, variances, freedom, influence, 0 if draws is None else draws.n_random
    )


def alone(part: Estimates, clusters: Clusters) -> Inference:
    return mixture([part], np.ones(1), clusters)


def _total_influence(
    parts: Sequence[Estimates], weights: Array, clusters: Clusters, common: Array | None
) -> Array:
    count = 1 + max(clusters.numbers[part.source].max() for part in parts)
    total = np.zeros((count, len(parts[0].values))) if common is None else common.copy()
    for part, weight in zip(parts, weights, strict=True):
        total[clusters.numbers[part.source]] += weight * part.influence
    return total


def _satterthwaite(
    parts: Sequence[Estimates], q: Array, clusters: Clusters, common: Array | None, excess: Array
) -> Array:
    """Return (Σ v_l)² / Σ (v_l² / ν_l) for the parts' variances v_l, under each row q of weights.

    Within a block of dependent parts, the bound (Σ v_l)(Σ v_l / ν_l) replaces Σ v_l² / ν_l. The
    `excess` rests on all the residuals, and counts as known.
    """
    own = np.array([np.sum(part.influence**2, axis=0) for part in parts])
    of_common = 0 * own[0] if common is None else np.sum(common**2, axis=0)
    total = (q**2 @ own + of_common + excess).clip(np.finfo(float).tiny)
    spread = (of_common / total) ** 2 / (1 if common is None else freedom_by_kurtosis(common))
    per_freedom = own / [part.degrees_of_freedom for part in parts]
    blocks = clusters.blocks[[part.source for part in parts]]
    for is_member in blocks == np.unique(blocks)[:, None]:
        squares = q[:, is_member] ** 2
        spread += (squares @ own[is_member] / total) * (squares @ per_freedom[is_member] / total)
    return 1 / spread.clip(1e-12)
