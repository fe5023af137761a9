"""The default learner where rows are few: whichever of three has the least held-out error.

The scaled Lasso suits a sparse signal, and shrinks a dense one away. Ridge suits a dense signal.
The unpenalised fit suits a strong one, if it exists. The errors leave out one row or cluster at a
time, and so need no random folds.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from drol_stats._folds.random import random_folds
from drol_stats._learners.cross_validation import (
    COARSE,
    held_out_folds,
    left_out_curve,
    penalty_grid,
)
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.penalised import can_cross_validate, scaled_lassos, with_alpha
from drol_stats._learners.separation import without_degenerate_blocks
from drol_stats._learners.unpenalised import unpenalised, unpenalised_name
from drol_stats._solver.krylov import approximate_ridge
from drol_stats._solver.newton_left_out import left_out_deviances
from drol_stats._solver.problem import NO_SIGNAL, Problem, SeparationError
from drol_stats._solver.ridge import Spectrum
from drol_stats._types import Array

_FEWEST_CLUSTERS = 4  # so that ridge can choose its penalty within any training set
_CHEAP_RANK = 100  # above this, ridge's decomposition costs more than the Lasso's whole fit
_HELD_OUT = 5  # one cluster in so many
_CLEAR = 2.0  # standard errors


def best_learner(problems: Sequence[Problem], may_be_unpenalised: bool, seed: int) -> str:
    """Name the built-in learner whose held-out deviance, summed over the problems, is least."""
    if min(problem.columns.sampling.count for problem in problems) < _FEWEST_CLUSTERS:
        return "lasso"
    informative = filter(None, map(without_degenerate_blocks, problems))
    try:
        return _best([problem.for_tuning for problem in informative], may_be_unpenalised, seed)
    except SeparationError:  # by the unpenalised columns, after which every learner is the Lasso
        return "lasso"


def _best(problems: Sequence[Problem], may_be_unpenalised: bool, seed: int) -> str:
    problems = [problem for problem in problems if problem.largest_null_score > NO_SIGNAL]
    if not problems:
        return "lasso"
    sizes = np.array([len(problem.columns) for problem in problems])
    is_dear = min(sizes.max(), problems[0].columns.width) > _CHEAP_RANK
    if is_dear and _lasso_wins_one_split(problems, sizes, seed):
        return "lasso"

    of_lasso = sizes @ list(map(_left_out_deviance, problems, scaled_lassos(problems)))
    spectra = (Spectrum.of(with_alpha(problem, 0)) for problem in problems)
    of_ridge = sizes @ [left_out_curve(spectrum).mean.min() for spectrum in spectra]
    if of_lasso <= of_ridge:
        return "lasso"
    if may_be_unpenalised:
        with suppress(SeparationError):
            fits = map(unpenalised, problems)
            if sizes @ list(map(_left_out_deviance, problems, fits)) < of_ridge:
                return unpenalised_name(problems[0].family)
    return "ridge"


def _lasso_wins_one_split(problems: Sequence[Problem], sizes: Array, seed: int) -> bool:
    """Whether the Lasso clearly beats an approximate ridge on a fifth of the rows."""
    folds = []
    for problem in problems:
        sampling = problem.columns.sampling
        labels = random_folds(sampling, min(_HELD_OUT, sampling.count), seed).clip(max=1)
        if not can_cross_validate(problem, labels):
            return False
        folds.append(held_out_folds(problem, labels)[0])
    gains, variances = [], []
    for fold, model in zip(folds, scaled_lassos([fold.training for fold in folds]), strict=True):
        training, shares = fold.training, fold.shares
        which, theta = _standardised(training, model)
        of_lasso = fold.deviances(training.path(np.zeros(1), which, theta[None]))
        grid = penalty_grid(with_alpha(training, 0))[COARSE]
        of_ridge = fold.deviances(approximate_ridge(training, grid))
        by_row = of_ridge[:, np.argmin(shares @ of_ridge)] - of_lasso[:, 0]
        gains.append(shares @ by_row)
        variances.append(shares**2 @ (by_row - gains[-1]) ** 2)
    return bool(sizes @ gains > _CLEAR * np.sqrt(sizes**2 @ variances))


def _left_out_deviance(problem: Problem, model: LinearModel) -> float:
    """Return the mean deviance of a Lasso or an unpenalised fit, with each cluster left out."""
    columns, (which, theta) = problem.columns, _standardised(problem, model)
    selected = problem.on(which)
    link = selected.link(theta)
    if problem.family.is_linear:  # the blocks' own intercepts have leverage too
        blocks = np.repeat(np.eye(len(columns.blocks)), [*map(len, columns.blocks)], axis=0)
        selected = replace(selected, design=np.hstack([blocks, selected.design[:, 1:]]))
    no_ridge = np.zeros(selected.design.shape[1])
    deviances = left_out_deviances(selected, link, no_ridge, columns.sampling)
    return float(columns.shares @ deviances) * problem.unit**2


def _standardised(problem: Problem, model: LinearModel) -> tuple[Array, Array]:
    """Return the columns that a model of this problem uses, and the solver's θ on them."""
    moments, which = problem.columns.moments, np.flatnonzero(model.coef)
    at_mean = model.intercept + model.coef @ moments.mean - problem.mean_response
    return which, np.append(at_mean, (model.coef * moments.scale)[which]) / problem.unit
