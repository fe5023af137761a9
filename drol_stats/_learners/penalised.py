"""Fit a penalised linear model, with a fixed, scaled or cross-validated penalty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drol_stats._equations import lasso_penalty
from drol_stats._errors import DrolValueError
from drol_stats._folds.random import random_folds
from drol_stats._learners.cross_validation import (
    CV_FOLDS,
    Choice,
    Curve,
    cross_validate,
    penalty_grid,
)
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.ols import least_squares, ols
from drol_stats._solver.left_out import left_out_error
from drol_stats._solver.paths import solve_each
from drol_stats._solver.problem import NO_SIGNAL, Path, Problem, share_null_scores
from drol_stats._solver.ridge import Spectrum
from drol_stats._solver.scaled import solve_scaled
from drol_stats._types import Array

SCALED_CONSTANT = math.sqrt(2)
ALPHAS = (0.0, 0.5, 1.0)


@dataclass(frozen=True, eq=False)
class Tuning:
    """How a penalty is cross-validated: by the user's `labels`, or else by random folds."""

    seed: int = 0
    labels: Array | None = None

    def folds(self, problem: Problem) -> Array:
        labels = self.labels
        if labels is None:
            units = problem.columns.units
            labels = random_folds(units, min(CV_FOLDS, units.count), self.seed)
        if labels.max() == 0:
            raise DrolValueError("Cross-validating the penalty needs at least two `folds`.")
        return labels


def lasso(
    problem: Problem,
    penalty: float | str = "scaled",
    tuning: Tuning | None = None,
    constant: float = SCALED_CONSTANT,
) -> LinearModel:
    if penalty == "scaled":
        return scaled_lassos([problem], constant)[0]
    if (settled := without_search(problem, penalty, "lasso")) is not None:
        return settled
    return replace(
        elastic_net(problem, penalty, tuning or Tuning(), [1]), method="lasso", alpha=None
    )


def refitted(problem: Problem, model: LinearModel) -> LinearModel:
    """Least squares on the columns that the model uses (Belloni and Chernozhukov 2013)."""
    unshrunk = least_squares(problem, np.flatnonzero(model.coef))
    return replace(model, intercept=unshrunk.intercept, coef=unshrunk.coef)


def scaled_rate(problem: Problem, constant: float = SCALED_CONSTANT) -> float:
    """The scaled penalty per unit of σ̂. A column must correlate more than this to enter."""
    return lasso_penalty(1.0, problem.columns.effective_rows, problem.columns.width, constant)


def scaled_lassos(
    problems: Sequence[Problem], constant: float = SCALED_CONSTANT
) -> list[LinearModel]:
    """The rate is that of a column with the mean positive penalty factor."""
    share_null_scores(problems)
    settled = [without_search(problem, "scaled", "lasso") for problem in problems]
    left = [problem for problem, model in zip(problems, settled, strict=True) if model is None]
    rates = [
        scaled_rate(problem, constant) / problem.factors[problem.penalised].mean()
        for problem in left
    ]
    paths = iter(solve_scaled(left, rates))
    return [model or _model(next(paths), "lasso") for model in settled]


def ridge(problem: Problem, penalty: float | str, tuning: Tuning) -> LinearModel:
    if (settled := without_search(problem, penalty, "ridge")) is not None:
        return settled
    if tuning.labels is not None or not isinstance(penalty, str):
        return replace(elastic_net(problem, penalty, tuning, [0]), method="ridge", alpha=None)
    if problem.columns.units.count < 2:
        raise DrolValueError("Cross-validating the penalty needs at least two clusters.")
    spectrum = Spectrum.of(problem)
    grid = penalty_grid(_with_alpha(problem, 0))
    choice = Curve(grid, *left_out_error(spectrum, grid)).choice(penalty == "cv_1se")
    model = _model(spectrum.path(np.array([choice.penalty])), "ridge")
    return replace(model, at_grid_end=choice.at_grid_end)


def elastic_net(
    problem: Problem, penalty: float | str, tuning: Tuning, alphas: Sequence[float] = ALPHAS
) -> LinearModel:
    if (settled := without_search(problem, penalty, "elastic_net")) is not None:
        return settled
    problems = [_with_alpha(problem, alpha) for alpha in alphas]
    if isinstance(penalty, str):
        labels = tuning.folds(problem)
        curves = [cross_validate(candidate, labels) for candidate in problems]
        best = int(np.argmin([curve.mean.min() for curve in curves]))
        choice = curves[best].choice(penalty == "cv_1se")
    else:
        best, choice = 0, Choice(penalty)
    (path,) = solve_each([problems[best]], [choice.penalty])
    model = _model(path, "elastic_net")
    return replace(model, alpha=float(alphas[best]), at_grid_end=choice.at_grid_end)


def _with_alpha(problem: Problem, alpha: float) -> Problem:
    if alpha == problem.penalty.alpha:
        return problem  # with all that it has cached
    return replace(problem, penalty=replace(problem.penalty, alpha=alpha))


def without_search(problem: Problem, penalty: float | str, method: str) -> LinearModel | None:
    """The fit, if there is no penalty or nothing for one to shrink."""
    if penalty == 0 and np.isfinite(problem.factors).all():
        return ols(problem)
    if np.abs(problem.null_score * problem.penalised).max() < NO_SIGNAL:
        given = 0.0 if isinstance(penalty, str) else penalty
        return replace(_model(problem.null_path(), method), penalty=given)
    if penalty == 0:
        raise DrolValueError("An infinite `penalty_factor` needs a positive `penalty`.")
    return None


def _model(path: Path, method: str) -> LinearModel:
    return LinearModel(path.intercepts[0], path.coef(0), float(path.penalties[0]), method)
