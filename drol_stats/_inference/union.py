"""From each source's estimates θ̂_l to the intervals for Σ q_l θ_l, where q is estimated.

They are a union over the draws of the weights, with an orthogonal estimate for each.

At the true weights q*, the gradient g = Γq* − b is orthogonal to their face of the uncertainty
set. So for any vector a along that face, a'ĝ is pure noise, and may be taken off q'θ̂. For a
draw q,

    T = q'θ̂ − a'ĝ(q),      a = A⁺θ̂,      A = P (Γ̂ + Δ + the set's curvature) P,

where P projects on the face of q. That is T = q̃'θ̂, after the Newton step q̃ = q − A⁺ĝ(q).
Wherever Γ identifies the weights, all draws step to the same point. In the other directions they
do not move, and the union over the draws has to find q*.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from drol_stats._inference.draws import Draws
from drol_stats._inference.influence import (
    Clusters,
    Estimates,
    Inference,
    freedom_by_kurtosis,
    variance_shortfall,
)
from drol_stats._types import Array
from drol_stats._weights.batches import linear_terms, room, tangent_projections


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
        grouped = None if draws is None or part.common is None else clusters.grouped(part.common)
        kept.append(replace(part, common=grouped))  # only the draws need each part's own
    influence = _total_influence(kept, weights, clusters, common)

    q, values = weights[None], np.array([part.values for part in kept])
    known = donors.T @ np.nan_to_num(values)
    variances = noise = np.sum(influence**2, axis=0, keepdims=True)
    if draws is not None:
        fixed = weights[draws.region.size :]

        def of_parts(drawn: Array) -> Array:
            return np.hstack([drawn, np.tile(fixed, (len(drawn), 1))]) @ donors.T

        q, variances, noise = _orthogonal_estimates(draws, kept, known, of_parts)
    centres = q @ known

    # Out-of-fold residuals hold the pilot's error too. So its bias adds only the amount by which
    # its variance exceeds the noise's. The pilots may err alike, so biases add before squaring.
    excess, roots = 0 * noise, [part.bias for part in kept]
    if any(root is not None for root in roots):
        excess = (_quadratic_forms(q, cross_products(roots)) - noise).clip(0)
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


def _orthogonal_estimates(
    draws: Draws, parts: Sequence[Estimates], values: Array, of_parts: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """Return each draw's weights q̃ of the parts, the variance of T, and that of q̃'θ̂ alone.

    `values` holds θ̂, and `of_parts` turns weights of the sources into those of the parts. The
    `common` influence must have been summed within groups. It counts as independent of the rest.
    """
    covariance, loadings = _errors_of(parts, draws)
    weights, added = draws.weights.copy(), np.zeros((len(draws.weights), values.shape[1]))
    # Without optimality conditions, as under regret off the simplex, the draws take no step.
    for rows, gammas, sigma2 in draws.without_noise() if draws.faces else ():
        most = np.count_nonzero(weights[rows], axis=1).max()
        used = np.argsort(-weights[rows], axis=1)[:, :most]  # each draw's sources with weight
        steps, inverses = _newton_steps(draws, rows, gammas, sigma2, used)
        weights[rows] += steps
        is_moved = inverses.any(axis=(1, 2))
        rows, used = rows[is_moved], used[is_moved]
        a = inverses[is_moved] @ values[used]
        q, drawn = of_parts(weights[rows]), weights[rows]
        through_mean = (draws.errors.mean_gradient[used][:, None] @ a)[:, 0] ** 2
        # With u = a'(the error of ĝ), var(q'e − u) = var(q'e) + var(u) − 2 cov(q'e, u).
        for block, (members, own) in enumerate(loadings if len(rows) else ()):
            # A source without weight reaches the gradient on the face only through the mean.
            has_weight = q[:, members].any(axis=1) | (block == len(loadings) - 1)
            added[rows[~has_weight]] += (
                draws.errors.mean_variances[block] * through_mean[~has_weight]
            )
            if has_weight.any():
                u = (
                    draws.errors.of_gradient(block, drawn[has_weight], used[has_weight])
                    @ a[has_weight]
                )
                e = np.tensordot(q[has_weight][:, members], own, 1)
                added[rows[has_weight]] += np.einsum("drm,drm->dm", u, u - 2 * e)
    q = of_parts(weights)
    noise = _quadratic_forms(q, covariance)
    return q, (noise + added).clip(0), noise


def _newton_steps(
    draws: Draws, rows: Array, gammas: Array, sigma2: Array, used: Array
) -> tuple[Array, Array]:
    """Return the steps −A⁺ĝ of these draws, and A⁺ on the sources that each has `used`.

    Both are shortened where the step would leave the set. A ball's curvature is its multiplier,
    which noise alone can make large, so it identifies no direction. It is at least that of draw 0,
    since a draw that only just reaches the surface would otherwise step far along it.
    """
    region, weights = draws.faces, draws.weights[rows]
    assert region is not None
    gradients = (gammas @ weights[..., None])[..., 0]
    gradients -= linear_terms(draws.errors.loss, gammas, sigma2)
    curvatures = gammas[np.arange(len(rows))[:, None, None], used[..., None], used[:, None]]
    projections = tangent_projections(region, weights, used)
    eigenvalues, vectors = np.linalg.eigh(projections @ curvatures @ projections)
    is_kept = eigenvalues > max(draws.errors.least_curvature, 1e-12 * np.abs(gammas).max())
    vectors = vectors * is_kept[:, None]
    a = np.where(is_kept, eigenvalues, 1)[:, None] * np.eye(used.shape[1])
    multipliers = np.maximum(draws.multipliers[rows], draws.multipliers[0])
    for own, ball in zip(
        (multipliers * (draws.multipliers[rows] > 0)).T, region.balls, strict=True
    ):
        metric = (ball.factor.T @ ball.factor)[used[..., None], used[:, None]]
        a += own[:, None, None] * (vectors.mT @ metric @ vectors)
    inverses, steps = vectors @ np.linalg.solve(a, vectors.mT), np.zeros(weights.shape)
    on_face = np.take_along_axis(gradients, used, axis=1)[..., None]
    np.put_along_axis(steps, used, -(inverses @ on_face)[..., 0], axis=1)
    lengths = room(region, weights, steps)
    return steps * lengths[:, None], inverses * lengths[:, None, None]


def _errors_of(parts: Sequence[Estimates], draws: Draws) -> tuple[Array, list[tuple[Array, Array]]]:
    """Return the covariance of the parts, and their loadings on the normals of each block.

    The loadings come with the positions of those parts, and have the shape (parts, normals, m).
    """
    count, errors = len(parts[0].values), draws.errors
    covariance, loadings = np.zeros((len(parts), len(parts), count)), []
    owners = np.array([part.source for part in parts])
    for block in errors.blocks:
        (members,) = np.nonzero(np.isin(owners, block.members))
        influence = np.zeros((len(members), len(block.basis), count))
        for own, k in zip(influence, members.tolist(), strict=True):
            own[block.positions[parts[k].source]] = parts[k].influence
        covariance[np.ix_(members, members)] = cross_products(list(influence))
        loadings.append((members, block.basis.T @ influence))
    common = {k: part.common for k, part in enumerate(parts) if part.common is not None}
    members, basis = np.array(list(common), dtype=int), errors.target_gradient[0]
    of_target = np.zeros((len(members), basis.shape[1], count))
    if common:
        covariance[np.ix_(members, members)] += cross_products(list(common.values()))
        of_target = np.array([basis.T @ own[: len(basis)] for own in common.values()])
    return covariance, [*loadings, (members, of_target)]


def cross_products(roots: Sequence[Array | None]) -> Array:
    """Return C[k, l, j] = Σ_i roots[k][i, j] · roots[l][i, j]. A root that is None is zero."""
    zero = 0 * next(root for root in roots if root is not None)
    stack = np.stack([(zero if root is None else root).T for root in roots], axis=1)
    return np.moveaxis(stack @ stack.mT, 0, -1)


def _quadratic_forms(q: Array, covariance: Array) -> Array:
    """Return q'Cq for each row of q and each of the m matrices C, of shape (rows, m)."""
    return np.einsum("dl,dlm->dm", q, np.tensordot(q, covariance, 1))
