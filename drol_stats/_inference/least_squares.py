"""Least squares with HC2 or CR2 errors, for a source that has enough rows."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from drol_stats._errors import DrolValueError
from drol_stats._inference.debiased import ROUNDING, Debiased, SourceEstimates, mean_direction
from drol_stats._inference.leverage import adjust
from drol_stats._inputs.sources import Source
from drol_stats._learners.unpenalised import unpenalised
from drol_stats._solver.aliasing import ALIASED
from drol_stats._solver.problem import Problem
from drol_stats._solver.standardised import Standardised
from drol_stats._types import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastSquares(Debiased):
    """The fixed directions are those of θ̂, which holds the mean outcome ȳ and then the slopes."""

    theta: Array
    not_estimable: Array
    """A row for each direction in which θ, or its standard error, is not estimable."""

    def estimates(self, loadings: Array) -> SourceEstimates:
        through_intercept = self.through_intercept(loadings)
        on_theta = loadings - through_intercept
        along = np.abs(on_theta @ self.not_estimable.T)
        sizes = (np.abs(loadings) + np.abs(through_intercept)) @ np.abs(self.not_estimable).T
        is_estimable = np.all(along <= ROUNDING * sizes, axis=1)
        return SourceEstimates(on_theta @ self.theta, on_theta, is_estimable)


def least_squares(source: Source) -> LeastSquares:
    problem = Problem.regression([source.x.rows], source.y, offset=source.x.offset)
    columns, model = problem.columns, unpenalised(problem)
    aliased = np.array(model.aliased, dtype=int)
    kept = np.setdiff1d(np.arange(columns.width), aliased)
    residual_df = len(columns) - len(kept) - 1
    if residual_df < 1:
        raise DrolValueError("its fit leaves no residual degrees of freedom.")
    basis, triangle = np.linalg.qr(columns.weighted(kept))
    of_slopes = np.zeros((len(columns), columns.width))
    of_slopes[:, kept] = linalg.solve_triangular(triangle, basis.T).T * columns.inverse_scale[kept]
    directions = np.column_stack([mean_direction(columns), of_slopes])
    outcome = problem.y * problem.unit * columns.root_weights
    residuals = outcome - basis @ (basis.T @ outcome)
    with_intercept = np.column_stack([np.sqrt(columns.shares), basis])
    adjusted, decided_alone = adjust(with_intercept, directions, columns.sampling)
    relations = linalg.solve_triangular(triangle, basis.T @ columns.weighted(aliased)).T
    hidden = _hidden_by_aliasing(columns, kept, aliased, relations)
    return LeastSquares(
        theta=np.append(problem.mean_response, model.coef),
        column_means=columns.moments.mean,
        sampling=columns.sampling,
        directions=directions,
        adjusted=adjusted,
        influence=columns.sampling.sums(adjusted * residuals[:, None]),
        residuals=residuals / columns.root_weights,
        noise_variance=residuals @ residuals / residual_df,
        not_estimable=np.vstack([np.pad(hidden, ((0, 0), (1, 0))), decided_alone]),
    )


def _hidden_by_aliasing(
    columns: Standardised, kept: Array, aliased: Array, relations: Array
) -> Array:
    """Return, for each aliased column, a change of the slopes that changes no fitted value.

    Its row of `relations` writes it in terms of the kept columns; a constant column's is zero.
    """
    hidden = np.zeros((len(aliased), columns.width))
    hidden[:, kept] = np.where(np.abs(relations) > ALIASED, -relations, 0)
    hidden[np.arange(len(aliased)), aliased] = 1
    return hidden * np.where(columns.varies, columns.inverse_scale, 1)
