"""Directed draws: errors of Γ̂ that no random draw need come near, when many sources nearly tie.

Let ξ_k be source k's own part in the error of its entry of the gradient. Under the reward, that is
the error of its reward. A directed draw is the likeliest one that gives ξ some values t.
"""

import numpy as np
from scipy.special import stdtrit

from drol_stats._inference.gamma_errors import GammaErrors
from drol_stats._types import Array
from drol_stats._weights.geometry import contrasts

_MOST_DIRECTIONS = 10


def directed_normals(
    errors: GammaErrors, gamma: Array, gradient: Array, alpha: float, freedom: float
) -> list[Array]:
    """Return the normals of each block, and of the target, with a row for each directed draw.

    One draw favours each source. If the weights are not identified, several sources may have to
    gain weight together. So more draws favour those at either end of each principal direction in
    which the models differ. A last one raises every ξ_k, since the least of many ties is too low.
    """
    size, basis = len(gamma), contrasts(len(gamma))
    eigenvalues, vectors = np.linalg.eigh(basis @ gamma @ basis.T)
    has_ties = eigenvalues[0] <= errors.least_curvature
    is_used = has_ties & (eigenvalues > 1e-12 * np.abs(gamma).max())
    leading = (vectors.T @ basis)[is_used][-_MOST_DIRECTIONS:]
    scores = np.vstack([np.eye(size), leading, -leading])
    is_favoured = scores > (scores.min(axis=1) + scores.max(axis=1))[:, None] / 2

    loadings = [errors.own_parts(k) for k in range(len(errors.blocks))]
    covariance = np.zeros((size, size))
    for block, own in zip(errors.blocks, loadings, strict=True):
        covariance[np.ix_(block.members, block.members)] = own.T @ own
    variances = covariance.diagonal()
    of_differences = np.sqrt((np.add.outer(variances, variances) - 2 * covariance).clip(0))

    # By Bonferroni's inequality, t exceeds the true differences from all the other sources.
    t = -stdtrit(freedom, alpha / (size - 1)) * ~is_favoured * of_differences[scores.argmax(axis=1)]
    # Within each of two groups, differences that may be noise are erased.
    by_chance = -stdtrit(freedom, alpha / 2 / size) * np.sqrt(variances)
    for own, group in zip(t[size:], is_favoured[size:], strict=True):
        level = np.where(group, np.median(gradient[group]), np.median(gradient[~group]))
        own += (level - gradient).clip(-by_chance, by_chance)

    scales = np.sqrt(np.where(variances > 0, variances, np.inf))
    precision = np.linalg.pinv(covariance / np.outer(scales, scales), 1e-10, hermitian=True)
    precision /= np.outer(scales, scales)
    # Only differences move the weights, so t takes the likeliest common part.
    t -= (t @ precision.sum(axis=1) / (precision.sum() or 1))[:, None]
    weights = (np.vstack([t, by_chance]) if has_ties else t) @ precision
    pairs = zip(errors.blocks, loadings, strict=True)
    normals = [weights[:, block.members] @ own.T for block, own in pairs]
    return [*normals, np.zeros((len(weights), errors.sizes[-1]))]
