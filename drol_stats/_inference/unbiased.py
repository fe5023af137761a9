"""One source's coefficients without the learner's bias, and each row's influence on them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from drol_stats._errors import DrolValueError
from drol_stats._inference.leverage import adjust
from drol_stats._learners.ols import ols
from drol_stats._learners.penalised import lasso, scaled_rate
from drol_stats._rows import Rows
from drol_stats._solver.aliasing import ALIASED
from drol_stats._solver.problem import Problem
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Unbiased:
    """Estimates of the mean outcome and then of some slopes: `directions`' times the outcomes.

    `adjusted` are the directions under HC2 or CR2, and `influence` has their products with the
    residuals, summed by unit. `by_unit` makes such sums. The rows of `blind` are what the data
    cannot judge: a functional with a part along one has no interval.
    """

    estimates: Array
    directions: Array
    adjusted: Array
    influence: Array
    by_unit: sparse.csr_array
    noise_variance: float
    blind: Array


def by_least_squares(rows: Rows, y: Array, units: Array, which: Array) -> Unbiased:
    problem = Problem.regression([rows], y)
    model = ols(problem)
    kept = np.setdiff1d(np.arange(rows.width), model.aliased)
    if len(kept) + 1 >= len(y):
        raise DrolValueError("its fit leaves no residual degrees of freedom.")
    basis, triangle = np.linalg.qr(problem.columns.weighted(kept))
    slopes = np.zeros((len(y), rows.width))
    slopes[:, kept] = (
        linalg.solve_triangular(triangle, basis.T).T * problem.columns.inverse_scale[kept]
    )
    outcome = _outcome(problem)
    residuals = outcome - basis @ (basis.T @ outcome)
    directions = np.column_stack([_level(problem) / np.sqrt(len(y)), slopes[:, which]])
    adjusted, alone = adjust(np.column_stack([_level(problem), basis]), directions, units)
    # Each aliased column is a combination of the kept ones; a constant one is the empty one.
    aliased = np.array(model.aliased, dtype=int)
    shares = linalg.solve_triangular(triangle, basis.T @ problem.columns.weighted(aliased)).T
    blind = np.zeros((len(aliased), rows.width))
    blind[:, kept] = (
        np.where(np.abs(shares) > ALIASED, -shares, 0) * problem.columns.inverse_scale[kept]
    )
    blind[np.arange(len(aliased)), aliased] = np.where(
        problem.columns.inverse_scale, problem.columns.inverse_scale, 1
    )[aliased]
    by_unit = _summing(units)
    return Unbiased(
        np.append(problem.level, model.coef[which]),
        directions,
        adjusted,
        by_unit @ (adjusted * residuals[:, None]),
        by_unit,
        residuals @ residuals / (len(y) - len(kept) - 1),
        np.vstack([np.pad(blind[:, which], ((0, 0), (1, 0))), alone]),
    )


def by_debiased_lasso(rows: Rows, y: Array, units: Array, which: Array) -> Unbiased:
    """θ̂_j = z'y / z'x_j, where z is x_j's residual on the columns that predict x_j or y.

    Both sets are selected by the scaled Lasso. Projecting on them exactly, in place of using the
    nodewise Lasso's residual, leaves none of the shrinkage of the selected coefficients.
    """
    problem, count = Problem.regression([rows], y), len(y)
    support, outcome = np.flatnonzero(lasso(problem).coef), _outcome(problem)
    directions, adjusted, influence = np.zeros((3, count, len(which) + 1))

    def span(controls: Array) -> Array:
        if 2 * (len(controls) + 2) > count:
            raise DrolValueError(
                f"the Lasso selects {len(controls)} columns for {count} rows, and debiasing needs "
                "sparsity."
            )
        return problem.columns.span(controls)

    def record(k: int, direction: Array, basis: Array) -> bool:
        own, alone = adjust(basis, direction[:, None], units)
        directions[:, k], adjusted[:, k] = direction, own[:, 0]
        influence[:, k] = own[:, 0] * (outcome - basis @ (basis.T @ outcome))
        return not len(alone)

    selected, known = span(support), np.zeros(len(which) + 1, dtype=bool)
    record(0, _level(problem) / np.sqrt(count), selected)
    known[0] = True
    for k, j in enumerate(which, start=1):
        if not rows.moments.scale[j]:
            continue
        column = problem.columns.weighted(np.array([j]))[:, 0]
        basis = span(np.union1d(support[support != j], _predictors(problem, j, column)))
        z = column - basis @ (basis.T @ column)
        if z @ z > ALIASED**2 * count:
            basis = np.column_stack([basis, z / np.linalg.norm(z)])
            known[k] = record(k, z / (z @ z) * problem.columns.inverse_scale[j], basis)
    estimates = np.append(problem.level, outcome @ directions[:, 1:])
    noise = np.sum((outcome - selected @ (selected.T @ outcome)) ** 2) / (count - selected.shape[1])
    blind, by_unit = (
        1.0 * (np.flatnonzero(~known)[:, None] == np.arange(len(known))),
        _summing(units),
    )
    return Unbiased(estimates, directions, adjusted, by_unit @ influence, by_unit, noise, blind)


def _level(problem: Problem) -> Array:
    """The intercept's column, of unit length."""
    return np.sqrt(problem.columns.shares)


def _outcome(problem: Problem) -> Array:
    """Centred, and weighted as the columns are."""
    return problem.y * problem.unit * problem.columns.root_weights


def _summing(units: Array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(units)), (units, np.arange(len(units)))))


def _predictors(problem: Problem, j: int, column: Array) -> Array:
    """The other columns that the scaled Lasso selects for the standardised column j."""
    (rows,) = problem.columns.blocks
    unweighted = column / problem.columns.root_weights
    others = np.arange(rows.width) != j
    if np.abs(problem.columns.score(unweighted[None])[0] * others).max() <= scaled_rate(problem):
        return np.zeros(0, dtype=int)
    # A column that is declared constant is never selected, and no copy of the rest is needed.
    moments = replace(rows.moments, squares=rows.moments.squares * others)
    rest = Problem.regression([replace(rows, known_moments=moments)], unweighted)
    return np.flatnonzero(lasso(rest).coef)
