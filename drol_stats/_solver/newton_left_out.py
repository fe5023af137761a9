"""The leave-one-out deviance of any family, approximated by one Newton step from the full fit.

With the design Z, the rows' weights W in the Hessian and a ridge R, let K = Z (Z'WZ + R)⁻¹ Z'.
Leaving out cluster g, whose weighted residuals are r_g, moves its linear predictor by

    −K_gg (I − W_g K_gg)⁻¹ r_g.

That is exact for least squares and its ridge. For the Lasso, Z holds the selected columns (Rahnama
Rad and Maleki 2020, A scalable estimate of the out-of-sample prediction error).
"""

import numpy as np

from drol_stats._sampling import Sampling
from drol_stats._solver.gram import weighted_gram
from drol_stats._solver.subproblem import Subproblem
from drol_stats._types import Array

_ROUNDING = 1e-10  # keeps both inverses finite where one cluster decides a coefficient


def left_out_deviances(problem: Subproblem, link: Array, ridge: Array, sampling: Sampling) -> Array:
    """Return each row's deviance when its cluster is left out of the fit whose η is `link`."""
    family, design = problem.family, problem.design
    mean = family.mean(link)
    weights = problem.shares * family.variance(mean)
    residuals = problem.shares * (problem.y - mean)
    hessian = weighted_gram(design, weights)
    hessian += np.diag(ridge + _ROUNDING * hessian[0, 0])
    root = design @ np.linalg.inv(np.linalg.cholesky(hessian)).T
    if not sampling.is_clustered:
        k = np.einsum("ij,ij->i", root, root)
        return family.deviance(problem.y, link - k * residuals / (1 + _ROUNDING - weights * k))
    moves = np.empty(len(link))
    for rows in sampling.rows_by_size():
        own, w, r = root[rows], weights[rows, None], residuals[rows, None]
        size, rank = own.shape[1:]
        if size <= rank:
            k = own @ own.mT
            steps = k @ np.linalg.solve((1 + _ROUNDING) * np.eye(size) - w * k, r)
        else:  # the same by Woodbury's identity, for a cluster with more rows than columns
            system = (1 + _ROUNDING) * np.eye(rank) - own.mT @ (w * own)
            steps = own @ np.linalg.solve(system, own.mT @ r)
        moves[rows] = steps[..., 0]
    return family.deviance(problem.y, link - moves)
