"""Fit a penalised linear model, with a fixed, scaled or cross-validated penalty."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drol_stats._errors import DrolValueError
from drol_stats._folds import count_units, random_folds
from drol_stats._learners.cross_validation import CV_FOLDS, Curve, cross_validate, penalty_grid
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.ols import ols
from drol_stats._learners.paths import solve_paths
from drol_stats._learners.ridge import Spectrum
from drol_stats._learners.scaled import SCALED_CONSTANT, scaled_paths
from drol_stats._learners.standardised import Path, Problem, share_null_scores
from drol_stats._types import Array

ALPHAS = (0.0, 0.5, 1.0)


@dataclass(frozen=True, eq=False)
class Tuning:
    """How a penalty is cross-validated: by the user's `labels`, or else at random by `cluster`."""

    cluster: Array | None = None
    seed: int = 0
    labels: Array | None = None

    def folds(self, count: int) -> Array:
        labels, units = self.labels, count_units(count, self.cluster)
        if labels is None:
            labels = random_folds(count, min(CV_FOLDS, units), self.cluster, self.seed)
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
    if (settled := _without_search(problem, penalty, "lasso")) is not None:
        return settled
    return replace(
        elastic_net(problem, penalty, tuning or Tuning(), [1]), method="lasso", alpha=None
    )


def scaled_lassos(
    problems: Sequence[Problem], constant: float = SCALED_CONSTANT
) -> list[LinearModel]:
    share_null_scores(problems)
    settled = [_without_search(problem, "scaled", "lasso") for problem in problems]
    left = [problem for problem, model in zip(problems, settled, strict=True) if model is None]
    paths = iter(scaled_paths(left, constant))
    return [model or _model(next(paths), "lasso") for model in settled]


def ridge(problem: Problem, penalty: float | str, tuning: Tuning) -> LinearModel:
    if (settled := _without_search(problem, penalty, "ridge")) is not None:
        return settled
    if tuning.labels is not None or not isinstance(penalty, str):
        return replace(elastic_net(problem, penalty, tuning, [0]), method="ridge", alpha=None)
    if count_units(len(problem.response), tuning.cluster) < 2:
        raise DrolValueError("Cross-validating the penalty needs at least two clusters.")
    spectrum, grid = Spectrum.of(problem), penalty_grid(replace(problem, alpha=0))
    chosen = Curve(grid, *spectrum.left_out(grid, tuning.cluster)).choice(penalty == "cv_1se")
    return _model(spectrum.path(np.array([chosen])), "ridge")


def elastic_net(
    problem: Problem, penalty: float | str, tuning: Tuning, alphas: Sequence[float] = ALPHAS
) -> LinearModel:
    if (settled := _without_search(problem, penalty, "elastic_net")) is not None:
        return settled
    problems, best = [replace(problem, alpha=alpha) for alpha in alphas], 0
    if isinstance(penalty, str):
        curves = [cross_validate(own, tuning.folds(len(own.response))) for own in problems]
        best = int(np.argmin([curve.mean.min() for curve in curves]))
        penalty = curves[best].choice(penalty == "cv_1se")
    (path,) = solve_paths([problems[best]], [np.array([penalty])])
    return replace(_model(path, "elastic_net"), alpha=float(alphas[best]))


def _without_search(problem: Problem, penalty: float | str, method: str) -> LinearModel | None:
    """The fit, if there is no penalty or nothing for one to shrink."""
    if penalty == 0 and np.isfinite(problem.factors).all():
        return ols(problem)
    if np.abs(problem.null_score * problem.penalised).max() >= 1e-12:
        if penalty == 0:
            raise DrolValueError("An infinite `penalty_factor` needs a positive `penalty`.")
        return None
    intercept, coef = problem.original_units(np.zeros(1), np.zeros((1, 0)), np.zeros(0, dtype=int))
    return LinearModel(intercept[0], coef[0], 0.0 if isinstance(penalty, str) else penalty, method)


def _model(path: Path, method: str) -> LinearModel:
    return LinearModel(path.intercepts[0], path.coefs[0], float(path.penalties[0]), method)
