"""Solve one loss for many nearby Γ at once."""

import numpy as np

from drol_stats._types import Array, Loss
from drol_stats._weights.geometry import Geometry
from drol_stats._weights.losses import optimum
from drol_stats._weights.region import Region

_KKT = 1e-9
_MOST_SUPPORTS = 20  # each costs a pass over all the unsolved problems


def optima(loss: Loss, gammas: Array, region: Region, noises: Array) -> tuple[Array, Array]:
    """Return the optimal weights (problems, L) and values. Ties are broken arbitrarily.

    On the simplex, problems that share a support are one stack of linear systems. So each
    support that the solver finds is tried on the rest, and kept where the KKT conditions hold.
    """
    count, size = noises.shape
    centring = np.eye(size) - 1 / size
    quadratic = centring @ gammas @ centring
    if loss == "reward":
        linear = 2 * gammas.mean(axis=2)
    else:  # on the simplex, regret is squared error without noise
        linear = -quadratic.diagonal(axis1=1, axis2=2) - (noises if loss == "squared_error" else 0)
    weights, values = np.zeros((count, size)), np.full(count, np.nan)
    left = np.ones(count, dtype=bool)
    tried: set[tuple[int, ...]] = set()
    for k in range(count):
        if not left[k]:
            continue
        found = optimum(loss, Geometry.of(gammas[k]), region, noises[k], ties=False)
        weights[k], values[k], left[k] = found.weights, found.value, False
        support = tuple(np.flatnonzero(found.weights).tolist())
        if region.only_point is not None and loss == "reward":
            weights[left], left[left] = found.weights, False
        elif region.is_simplex and support not in tried and len(tried) < _MOST_SUPPORTS:
            tried.add(support)
            rest = np.flatnonzero(left)
            weights[rest], optimal = _on_support(quadratic[rest], linear[rest], np.array(support))
            left[rest[optimal]] = False
    if loss == "reward":
        stacked = np.einsum("dk,dkl,dl->d", weights, gammas, weights)
    else:
        stacked = -np.einsum("dk,dkl,dl->d", weights, quadratic, weights) - (weights * linear).sum(
            1
        )
    return weights, np.where(np.isnan(values), stacked.clip(0), values)


def _on_support(quadratic: Array, linear: Array, support: Array) -> tuple[Array, Array]:
    """Return the stationary points of q'Qq + c·q on this support, and which are optimal.

    Optimal means that the point meets the KKT conditions on the whole simplex.
    """
    linear = linear - linear.mean(axis=1, keepdims=True)
    scale = np.abs(quadratic).max(axis=(1, 2)) + np.abs(linear).max(axis=1)
    scale = np.where(scale > 0, scale, 1)[:, None]
    quadratic, linear, used = 2 * quadratic / scale[:, None], linear / scale, len(support)
    system = np.ones((len(linear), used + 1, used + 1))
    system[:, :used, :used], system[:, used, used] = quadratic[:, support[:, None], support], 0
    right = np.column_stack([-linear[:, support], np.ones(len(linear))])
    weights = np.zeros(linear.shape)
    weights[:, support] = (np.linalg.pinv(system, hermitian=True) @ right[..., None])[:, :used, 0]
    slope = np.einsum("dkl,dl->dk", quadratic, weights) + linear
    feasible = (weights >= 0).all(axis=1) & (np.abs(weights.sum(axis=1) - 1) < _KKT)
    return weights, feasible & (slope[:, support].max(axis=1) - slope.min(axis=1) < _KKT)
