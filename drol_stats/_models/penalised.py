"""Fit a penalised model of any family, with a fixed, scaled or cross-validated penalty."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from drol_stats._data.folds import random_folds
from drol_stats._data.sources import Source
from drol_stats._equations import lasso_penalty
from drol_stats._families import FAMILIES
from drol_stats._messages import DrolValueError, warn
from drol_stats._models.cross_validation import CV_FOLDS, Choice, cross_validate, left_out_curve
from drol_stats._models.linear import LinearModel, model_of, warn_of_grid_end
from drol_stats._models.unpenalised import unpenalised, unpenalised_on
from drol_stats._solver.paths import solve_each, solve_ridge, solve_scaled
from drol_stats._solver.problem import NO_SIGNAL, Problem, SeparationError, share_null_scores
from drol_stats._solver.ridge import Spectrum
from drol_stats._solver.subproblem import Penalty
from drol_stats._types import Array

SCALED_CONSTANT = math.sqrt(2)
ALPHAS = (0.0, 0.5, 1.0)


@dataclass(frozen=True, eq=False)
class Tuning:
    """How a penalty is cross-validated: by the user's `labels`, or else by random folds."""

    seed: int = 0
    labels: Array | None = None
    known: float | None = None
    """The penalty, if it has been cross-validated on nearly the same rows already."""

    def folds(self, problem: Problem) -> Array:
        labels = self.labels
        if labels is None:
            sampling = problem.columns.sampling
            labels = random_folds(sampling, min(CV_FOLDS, sampling.count), self.seed)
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
    tuning = tuning or Tuning()
    return _searched(problem, tuning.known or penalty, tuning, [1], "lasso")


def refitted(problem: Problem, model: LinearModel) -> LinearModel:
    """The unpenalised fit on the columns that the model uses (Belloni and Chernozhukov 2013)."""
    unshrunk = unpenalised_on(problem, np.flatnonzero(model.coef))
    return replace(model, intercept=unshrunk.intercept, coef=unshrunk.coef)


def scaled_lassos(
    problems: Sequence[Problem], constant: float = SCALED_CONSTANT
) -> list[LinearModel]:
    """Fit the scaled Lasso to each problem. The problems share one family.

    The penalty is λ = rate · σ̂ / v̄, where v̄ is the mean of the positive penalty factors. For
    least squares σ̂ is at its fixed point, and otherwise it is that of the null model.
    """
    share_null_scores(problems)
    settled = [without_search(problem, "scaled", "lasso") for problem in problems]
    left = [problem for problem, model in zip(problems, settled, strict=True) if model is None]
    rates = [_scaled_factor(problem, constant) for problem in left]
    if problems[0].family.is_linear:
        paths = solve_scaled(left, rates)
    else:
        paths = solve_each(left, np.multiply(rates, [_null_noise(each) for each in left]).tolist())
    solved = (model_of(*pair, "lasso") for pair in zip(left, paths, strict=True))
    return [model or next(solved) for model in settled]


def _scaled_factor(problem: Problem, constant: float) -> float:
    """Return λ / σ̂. A column enters if its correlation with the residuals is larger."""
    rate = lasso_penalty(1.0, problem.columns.effective_rows, problem.columns.width, constant)
    return rate / problem.factors[problem.penalised].mean()


def _null_noise(problem: Problem) -> float:
    """The root mean squared residual without the penalised columns."""
    return float(np.sqrt(problem.columns.shares @ problem.for_tuning.null_residuals**2))


def ridge(problem: Problem, penalty: float | str, tuning: Tuning) -> LinearModel:
    if (settled := without_search(problem, penalty, "ridge")) is not None:
        return settled
    penalty = tuning.known or penalty
    if tuning.labels is None and isinstance(penalty, str):
        return _ridge_by_leaving_out(problem, penalty == "cv_1se")
    return _searched(problem, penalty, tuning, [0], "ridge")


def _ridge_by_leaving_out(problem: Problem, one_se: bool) -> LinearModel:
    spectrum = Spectrum.of(with_alpha(problem, 0))
    choice = left_out_curve(spectrum, one_se).choice(one_se)
    path = solve_ridge(spectrum, choice.penalty)
    return replace(model_of(problem, path, "ridge"), at_grid_end=choice.at_grid_end)


def elastic_net(
    problem: Problem, penalty: float | str, tuning: Tuning, alphas: Sequence[float] = ALPHAS
) -> LinearModel:
    if (settled := without_search(problem, penalty, "elastic_net")) is not None:
        return settled
    return _searched(problem, penalty, tuning, alphas, "elastic_net")


def can_cross_validate(problem: Problem, labels: Array) -> bool:
    """Whether every training set has a finite fit, which fails if one fold has all the events."""
    outside = (problem.response[labels != fold] for fold in range(labels.max() + 1))
    return problem.family.is_linear or not any(map(problem.family.is_degenerate, outside))


def _searched(
    problem: Problem, penalty: float | str, tuning: Tuning, alphas: Sequence[float], method: str
) -> LinearModel:
    """The fit at a given penalty, or at the α and the penalty that cross-validation chooses."""
    problems = [with_alpha(problem, alpha) for alpha in alphas]
    if isinstance(penalty, str):
        labels = tuning.folds(problem)
        if not can_cross_validate(problem, labels):
            return _without_folds(problem, penalty, min(alphas), method)
        curves = [cross_validate(candidate.for_tuning, labels) for candidate in problems]
        best = int(np.argmin([curve.mean.min() for curve in curves]))
        choice = curves[best].choice(penalty == "cv_1se")
    else:
        best, choice = 0, Choice(penalty)
    (path,) = solve_each([problems[best]], [choice.penalty])
    alpha = float(alphas[best]) if method == "elastic_net" else None
    return replace(model_of(problem, path, method), alpha=alpha, at_grid_end=choice.at_grid_end)


def _without_folds(problem: Problem, rule: str, alpha: float, method: str) -> LinearModel:
    """Choose the penalty where one fold holds all the events.

    Ridge leaves out one row at a time. Any other α gives its L1 part the scaled Lasso's penalty.
    """
    if alpha:
        penalty = _scaled_factor(problem, SCALED_CONSTANT) * _null_noise(problem) / alpha
        return _searched(problem, penalty, Tuning(), [alpha], method)
    model = _ridge_by_leaving_out(problem, rule == "cv_1se")
    return model if method == "ridge" else replace(model, method=method, alpha=0.0)


def with_alpha(problem: Problem, alpha: float) -> Problem:
    if alpha == problem.penalty.alpha:
        return problem  # with all that it has cached
    return replace(problem, penalty=replace(problem.penalty, alpha=alpha))


def without_search(problem: Problem, penalty: float | str, method: str) -> LinearModel | None:
    """Return the fit if there is no penalty or nothing for one to shrink, and otherwise None."""
    if penalty == 0 and np.isfinite(problem.factors).all():
        return unpenalised(problem)
    if np.abs(problem.null_score * problem.penalised).max() < NO_SIGNAL:
        given = 0.0 if isinstance(penalty, str) else penalty
        return replace(model_of(problem, problem.null_path(), method), penalty=given)
    if penalty == 0:
        raise DrolValueError("An infinite `penalty_factor` needs a positive `penalty`.")
    return None


# A finite fit where the likelihood has no maximum.
#
# That happens if all the outcomes lie at one end of their range, or if the columns predict some
# of them perfectly. It never happens in the Gaussian family.


def finite_fit(fit: Callable[[Problem], LinearModel], problem: Problem) -> LinearModel:
    """Apply `fit` to the blocks whose outcomes are not degenerate, and return a finite model.

    Each block of rows has an intercept of its own, and the model has their mean. Where the outcomes
    are separable, the scaled Lasso penalises every column instead.
    """
    informative = without_degenerate_blocks(problem)
    if informative is None:
        return constant_model(problem)
    try:
        return fit(informative)
    except SeparationError:
        return replace(lasso(replace(informative, penalty=Penalty())), separable=True)


def constant_model(problem: Problem) -> LinearModel:
    """Return an intercept-only model for degenerate outcomes, whose own intercept is infinite.

    It is fitted to the mean (n ȳ + 1/2) / (n + 1), as if one more row had the outcome 1/2.
    """
    columns, family = problem.columns, problem.family
    n, mean = columns.effective_rows, columns.shares @ problem.response
    smoothed = replace(problem, response=np.full(len(columns), (n * mean + 0.5) / (n + 1)))
    method = family.method_names.get("glm", "glm")
    slopes = np.zeros(columns.width)
    return LinearModel(smoothed.constant_fit, slopes, method=method, family=family.name)


def warn_of_trouble(model: object, sources: Sequence[Source]) -> None:
    """Give as warnings the notes that a summary would show, for a model that has no summary."""
    warn_of_grid_end(model)
    if (levels := sources[0].levels) is not None and levels.doubt:
        warn("event", levels.doubt)
    if not isinstance(model, LinearModel):
        return
    if model.separable:
        warn(
            "separation",
            "Separation: the columns tell some outcomes with certainty, so the likelihood has no "
            "maximum. The scaled Lasso was fitted instead, with a penalty on every column.",
        )
    if all(FAMILIES[model.family].is_degenerate(source.y) for source in sources):
        warn(
            "one-outcome",
            "Every outcome is the same, so the model is a constant just inside their range.",
        )


def without_degenerate_blocks(problem: Problem) -> Problem | None:
    """Drop the blocks whose outcomes are degenerate, and return None if no block is left.

    Such a block is fitted by its intercept alone, and says nothing of the slopes.
    """
    columns, y, family = problem.columns, problem.response, problem.family
    kept = [k for k, part in enumerate(columns.parts) if not family.is_degenerate(y[part])]
    if len(kept) == len(columns.blocks):
        return problem
    if not kept:
        return None
    rows = np.r_[tuple(columns.parts[k] for k in kept)]
    offset = None if problem.offset is None else problem.offset[rows]
    blocks = [columns.blocks[k] for k in kept]
    return Problem.regression(blocks, y[rows], problem.penalty.factors, family, offset)
