"""One source's coefficients without the learner's bias, and each row's influence on them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from drol_stats._errors import DrolValueError
from drol_stats._learners.ols import ols
from drol_stats._learners.penalised import lasso
from drol_stats._learners.scaled import scaled_rate
from drol_stats._learners.standardised import Problem
from drol_stats._rows import Moments, Rows
from drol_stats._types import Array

_ALIASED = 1e-7  # of a standardised column's norm, as in least squares


@dataclass(frozen=True, eq=False)
class Unbiased:
    """Estimates of the mean outcome and then of some slopes.

    Their errors are close to the column sums of `influence`, which is (rows, 1 + slopes).
    The rows of `blind` are changes of those slopes that the data cannot detect.
    """

    estimates: Array
    influence: Array
    parameters: int
    blind: Array


def by_least_squares(rows: Rows, y: Array, which: Array) -> Unbiased:
    model = ols(Problem((rows,), y))
    kept = np.setdiff1d(np.arange(rows.width), model.aliased)
    problem = Problem((rows,), y)
    basis, triangle = np.linalg.qr(problem.standardised(kept))
    directions = np.zeros((len(y), rows.width))
    directions[:, kept] = linalg.solve_triangular(triangle, basis.T).T * problem.inverse_scale[kept]
    residuals = y - y.mean() - basis @ (basis.T @ (y - y.mean()))
    influence = np.column_stack([np.full(len(y), 1 / len(y)), directions[:, which]])
    # Each aliased column is a combination of the kept ones; a constant one is the empty one.
    aliased = np.array(model.aliased, dtype=int)
    shares = linalg.solve_triangular(triangle, basis.T @ problem.standardised(aliased)).T
    blind = np.zeros((len(aliased), rows.width))
    blind[:, kept] = np.where(np.abs(shares) > _ALIASED, -shares, 0) * problem.inverse_scale[kept]
    blind[np.arange(len(aliased)), aliased] = np.where(
        problem.inverse_scale, problem.inverse_scale, 1
    )[aliased]
    estimates = np.append(y.mean(), model.coef[which])
    return Unbiased(estimates, influence * residuals[:, None], len(kept) + 1, blind[:, which])


def by_debiased_lasso(rows: Rows, y: Array, which: Array) -> Unbiased:
    """θ̂_j = z'y / z'x_j, where z is x_j's residual on the columns that predict x_j or y.

    Both sets are selected by the scaled Lasso. Projecting on them exactly, in place of using the
    nodewise Lasso's residual, leaves none of the shrinkage of the selected coefficients.
    """
    problem, centred, moments = Problem((rows,), y), y - y.mean(), rows.moments
    support = np.flatnonzero(lasso(problem).coef)
    estimates, influence = np.full(len(which) + 1, np.nan), np.zeros((len(y), len(which) + 1))
    estimates[0] = y.mean()
    influence[:, 0] = _residuals(problem.standardised(support), centred) / len(y)
    most = len(support) + 1
    for k, j in enumerate(which, start=1):
        if not moments.scale[j]:
            continue
        column = problem.standardised(np.array([j]))[:, 0]
        controls = np.union1d(support[support != j], _predictors(problem, j, column))
        most = max(most, len(controls) + 2)
        z, outcome = _residuals(
            problem.standardised(controls), np.column_stack([column, centred])
        ).T
        if z @ z > _ALIASED**2 * len(y):
            slope = z @ outcome / (z @ z)
            estimates[k] = slope / moments.scale[j]
            influence[:, k] = z * (outcome - slope * z) / (z @ z) / moments.scale[j]
    if 2 * most > len(y):
        raise DrolValueError(
            f"the Lasso selects {most - 1} columns for {len(y)} rows, and debiasing needs sparsity."
        )
    unknown = np.flatnonzero(np.isnan(estimates[1:]))
    blind = 1.0 * (unknown[:, None] == np.arange(len(which)))
    return Unbiased(np.nan_to_num(estimates), influence, most, blind)


def _predictors(problem: Problem, j: int, column: Array) -> Array:
    """The other columns that the scaled Lasso selects for the standardised column j."""
    (rows,) = problem.blocks
    others = np.arange(rows.width) != j
    if np.abs(problem.score(column[None])[0] * others).max() <= scaled_rate(problem):
        return np.zeros(0, dtype=int)
    # A column that is declared constant is never selected, and no copy of the rest is needed.
    moments = Moments(len(rows), rows.moments.mean, rows.moments.squares * others)
    return np.flatnonzero(lasso(Problem((Rows(rows.matrix, rows.index, moments),), column)).coef)


def _residuals(z: Array, values: Array) -> Array:
    if not z.shape[1]:
        return values
    return values - z @ linalg.lstsq(z, values, lapack_driver="gelsy", check_finite=False)[0]
