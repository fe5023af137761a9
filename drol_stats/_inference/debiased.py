"""One source's debiased coefficients, and each cluster's or observation's influence on them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from drol_stats._errors import DrolValueError
from drol_stats._inference.leverage import adjust
from drol_stats._inputs.sources import Source
from drol_stats._learners import plugins
from drol_stats._learners.outcome import OLS_ROWS_PER_COLUMN
from drol_stats._learners.penalised import lasso, scaled_rate
from drol_stats._learners.unpenalised import unpenalised
from drol_stats._sampling import Sampling
from drol_stats._solver.aliasing import ALIASED
from drol_stats._solver.problem import Problem
from drol_stats._solver.standardised import Standardised
from drol_stats._types import Array

_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Debiased:
    """One source's debiased estimates θ̂: the mean outcome ȳ, and then some slopes.

    The matrices have a column for each entry of θ̂.
    """

    values: Array
    column_means: Array
    """The means x̄ of the columns whose slopes are estimated."""
    sampling: Sampling
    directions: Array
    """The matrix A, with a row for each observation, for which θ̂ = A'(√weights · y)."""
    adjusted: Array
    """The directions after the HC2 or CR2 adjustment for leverage."""
    influence: Array
    """The adjusted directions times the residuals, summed within each cluster."""
    noise_variance: float
    not_estimable: Array
    """A row for each direction in which θ, or its standard error, is not estimable."""

    def about_means(self, loadings: Array) -> Array:
        """Turn loadings on the intercept a and the slopes β into loadings on θ, by a = ȳ − x̄·β."""
        return loadings - self._through_intercept(loadings)

    def cannot_estimate(self, loadings: Array) -> Array:
        """Flag each row of `loadings`, on the intercept and slopes, that is not estimable."""
        along = np.abs(self.about_means(loadings) @ self.not_estimable.T)
        sizes = np.abs(loadings) + np.abs(self._through_intercept(loadings))
        return np.any(along > _ROUNDING * sizes @ np.abs(self.not_estimable).T, axis=1)

    def _through_intercept(self, loadings: Array) -> Array:
        return loadings[:, :1] * np.append(0, self.column_means)


class _Combination(NamedTuple):
    """One estimate's column of `directions` and of `adjusted`, and its regression's residuals."""

    direction: Array
    adjusted: Array
    residuals: Array
    is_known: bool


def debias(source: Source, is_unpenalised: bool, which: Array) -> Debiased:
    """Estimate the source's mean outcome and the slopes of the columns `which`, without shrinkage.

    It uses least squares if the learner is unpenalised or there are enough rows per column, and
    otherwise the debiased Lasso.
    """
    rows = source.x.rows
    problem = Problem.regression([rows], source.y, offset=source.x.offset)
    is_narrow = is_unpenalised or len(rows) >= OLS_ROWS_PER_COLUMN * rows.width
    with plugins.blame(f"No interval for source {source.name!r}"):
        return (_by_least_squares if is_narrow else _by_debiased_lasso)(problem, which)


def _by_least_squares(problem: Problem, which: Array) -> Debiased:
    columns, model = problem.columns, unpenalised(problem)
    aliased = np.array(model.aliased, dtype=int)
    kept = np.setdiff1d(np.arange(columns.width), aliased)
    residual_df = len(columns) - len(kept) - 1
    if residual_df < 1:
        raise DrolValueError("its fit leaves no residual degrees of freedom.")
    basis, triangle = np.linalg.qr(columns.weighted(kept))
    of_slopes = np.zeros((len(columns), columns.width))
    of_slopes[:, kept] = linalg.solve_triangular(triangle, basis.T).T * columns.inverse_scale[kept]
    directions = np.column_stack([_mean_direction(columns), of_slopes[:, which]])
    residuals = _beyond(basis, _outcome(problem))
    with_intercept = np.column_stack([np.sqrt(columns.shares), basis])
    adjusted, decided_alone = adjust(with_intercept, directions, columns.sampling)
    relations = linalg.solve_triangular(triangle, basis.T @ columns.weighted(aliased)).T
    hidden = _hidden_by_aliasing(columns, kept, aliased, relations)[:, which]
    return Debiased(
        values=np.append(problem.mean_response, model.coef[which]),
        column_means=columns.moments.mean[which],
        sampling=columns.sampling,
        directions=directions,
        adjusted=adjusted,
        influence=columns.sampling.sums(adjusted * residuals[:, None]),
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


def _by_debiased_lasso(problem: Problem, which: Array) -> Debiased:
    """Estimate θ̂_j = z'y / z'x_j, where z is x_j's residual on the columns that predict x_j or y.

    This is the double selection of Belloni, Chernozhukov and Hansen (2014), by the scaled Lasso.
    Projecting on both sets exactly leaves none of the shrinkage of the selected coefficients.
    """
    columns, outcome = problem.columns, _outcome(problem)
    support = np.flatnonzero(lasso(problem).coef)
    selected = _span(columns, support)
    mean = _combination(problem, _mean_direction(columns), selected)._replace(is_known=True)
    estimates = [mean, *(_debiased_slope(problem, support, j) for j in which)]
    directions, adjusted, residuals, is_known = map(np.array, zip(*estimates, strict=True))
    return Debiased(
        values=np.append(problem.mean_response, directions[1:] @ outcome),
        column_means=columns.moments.mean[which],
        sampling=columns.sampling,
        directions=directions.T,
        adjusted=adjusted.T,
        influence=columns.sampling.sums((adjusted * residuals).T),
        noise_variance=mean.residuals @ mean.residuals / (len(columns) - selected.shape[1]),
        not_estimable=1.0 * (np.flatnonzero(~is_known)[:, None] == np.arange(len(is_known))),
    )


def _debiased_slope(problem: Problem, support: Array, j: int) -> _Combination:
    columns = problem.columns
    zeros = np.zeros(len(columns))
    unknown = _Combination(zeros, zeros, zeros, is_known=False)
    if not columns.varies[j]:
        return unknown
    column = columns.weighted(np.array([j]))[:, 0]
    controls = _span(columns, np.union1d(support[support != j], _predictors(problem, j, column)))
    z = _beyond(controls, column)
    if z @ z <= ALIASED**2 * len(z):
        return unknown
    basis = np.column_stack([controls, z / np.linalg.norm(z)])
    return _combination(problem, z / (z @ z) * columns.inverse_scale[j], basis)


def _combination(problem: Problem, direction: Array, basis: Array) -> _Combination:
    """Adjust `direction` for leverage, and find the residuals on the orthonormal `basis`."""
    adjusted, decided_alone = adjust(basis, direction[:, None], problem.columns.sampling)
    residuals = _beyond(basis, _outcome(problem))
    return _Combination(direction, adjusted[:, 0], residuals, is_known=not len(decided_alone))


def _span(columns: Standardised, controls: Array) -> Array:
    if 2 * (len(controls) + 2) > len(columns):
        raise DrolValueError(
            f"the Lasso selects {len(controls)} columns for {len(columns)} rows, and debiasing "
            "needs sparsity."
        )
    return columns.span(controls)


def _predictors(problem: Problem, j: int, column: Array) -> Array:
    """The other columns that the scaled Lasso selects for the weighted, standardised column j."""
    (rows,) = problem.columns.blocks
    response = column / problem.columns.root_weights
    is_other = np.arange(rows.width) != j
    if np.abs(problem.columns.score(response[None])[0] * is_other).max() <= scaled_rate(problem):
        return np.zeros(0, dtype=int)
    # A column that is declared constant is never selected, and no copy of the rest is needed.
    moments = replace(rows.moments, squares=rows.moments.squares * is_other)
    on_others = Problem.regression([replace(rows, known_moments=moments)], response)
    return np.flatnonzero(lasso(on_others).coef)


def _mean_direction(columns: Standardised) -> Array:
    return columns.root_weights / len(columns)


def _outcome(problem: Problem) -> Array:
    """Return the centred outcome, times the roots of the weights as the columns are."""
    return problem.y * problem.unit * problem.columns.root_weights


def _beyond(basis: Array, values: Array) -> Array:
    return values - basis @ (basis.T @ values)
