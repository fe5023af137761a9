"""Density ratios from a logistic regression of target rows against source rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from drol_stats._data import options
from drol_stats._data.folds import random_folds
from drol_stats._data.sources import as_covariates, warn_of_weightless, weighted
from drol_stats._equations import log_density_ratio, ratio_penalty
from drol_stats._messages import DrolValueError, public
from drol_stats._models.cross_validation import CV_FOLDS, cross_validate
from drol_stats._models.glmnet import cross_validated_by_glmnet
from drol_stats._models.linear import LinearRatio, warn_of_grid_end
from drol_stats._models.unpenalised import maximum_likelihood
from drol_stats._rows import Rows, stack
from drol_stats._solver.paths import solve_each
from drol_stats._solver.problem import NO_SIGNAL, Path, Problem, SeparationError
from drol_stats._types import Array, Matrix, Seed

SEPARABLE = (
    "The source and target rows are separable, so the logistic likelihood has no maximum. Use the "
    "penalised fit: ratio='logistic_l1', or penalty='theory'."
)


@public
def fit_logistic_ratio(
    x_source: Matrix,
    x_target: Matrix,
    penalty: float | str | None = None,
    *,
    seed: Seed = 0,
    sample_weight: ArrayLike | None = None,
    target_weight: ArrayLike | None = None,
) -> LinearRatio:
    r"""Estimate the ratio of the target's covariate density to a source's.

    A logistic regression tells the $m$ source rows (label 0) from the $N$ target rows (label 1),
    and $w(x) = (m / N)\,\mathrm{odds}(x)$. The penalised fit minimises the mean negative
    log-likelihood plus $\lambda \sum_j s_j |\gamma_j|$, with $s_j$ over the pooled rows.

    Parameters
    ----------
    x_source : array, sparse matrix or data frame of shape (m, p)
        The source's covariates.
    x_target : array, sparse matrix or data frame of shape (N, p)
        The target's covariates.
    penalty : None, float, "theory" or "cv"
        None is maximum likelihood, which raises an error if the two sets of rows are separable.
        A number is λ, as in glmnet. ``"theory"`` is
        $\lambda = \sqrt{2 \pi (1 - \pi) \log \max(p, 2) / (m + N)}$ with $\pi = N / (m + N)$.
        ``"cv"`` minimises the deviance over ten stratified folds.
    seed : int or Generator
        Sets the cross-validation folds.
    sample_weight, target_weight : vectors, optional
        Observation weights of the source's rows and the target's. Each is rescaled to a mean of 1.

    Returns
    -------
    LinearRatio

    Examples
    --------
    >>> import numpy as np, drol_stats as ds
    >>> rng = np.random.default_rng(0)
    >>> ratio = ds.fit_logistic_ratio(rng.normal(size=(9000, 1)), rng.normal(1, size=(9000, 1)))
    >>> round(ratio.intercept, 1), ratio.coef.round(1)  # the truth is exp(x - 1/2)
    (-0.5, array([1.]))
    """
    source = as_covariates(x_source, "`x_source`")
    source = weighted(source, sample_weight, "`sample_weight`")
    target = as_covariates(x_target, "`x_target`", source.columns, source.rows.width)
    target = weighted(target, target_weight, "`target_weight`")
    warn_of_weightless(source, target)
    if isinstance(penalty, str):
        options.choice(penalty, "penalty", ("theory", "cv"))
    elif penalty is not None:
        penalty = options.number(penalty, "penalty", least=0)
    model = logistic_ratio(source.rows, target.rows, penalty, options.as_seed(seed))
    warn_of_grid_end(model)
    return replace(model, columns=source.columns)


def logistic_ratio(
    source: Rows, target: Rows, penalty: float | str | None, seed: int
) -> LinearRatio:
    problem = Problem.contrast(source, target)
    if not penalty:
        (model,) = unpenalised_ratios([problem])
        if model is None:
            raise SeparationError(SEPARABLE)
        return model
    if penalty == "cv":
        return _cross_validated(problem, seed)
    return penalised_ratios([problem], None if isinstance(penalty, str) else penalty)[0]


def penalised_ratios(
    problems: Sequence[Problem], penalty: float | None = None
) -> list[LinearRatio]:
    """Fit L1-penalised logistic ratios at `penalty`, or by default at each one's theoretical λ."""
    paths = solve_each(problems, [penalty or _theory(problem) for problem in problems])
    return [_ratio(*pair, "logistic_l1") for pair in zip(problems, paths, strict=True)]


def unpenalised_ratios(problems: Sequence[Problem]) -> list[LinearRatio | None]:
    """Fit logistic ratios by maximum likelihood, with None where the rows are separable."""
    return [
        None if path is None else _ratio(problem, path, "logistic")
        for problem, path in zip(problems, maximum_likelihood(problems), strict=True)
    ]


def _stratified_folds(source: Rows, target: Rows, seed: int) -> Array:
    """Cross-validation folds for the source's rows and then the target's."""
    folds = min(CV_FOLDS, source.sampling.count, target.sampling.count)
    if folds < 2:
        raise DrolValueError(
            "Cross-validating a ratio needs two rows each in `x_source` and `x_target`."
        )
    return np.concatenate([random_folds(rows.sampling, folds, seed) for rows in (source, target)])


def _cross_validated(problem: Problem, seed: int) -> LinearRatio:
    source, target = problem.columns.blocks
    labels = _stratified_folds(source, target, seed)
    if problem.largest_null_score < NO_SIGNAL:
        return LinearRatio(0.0, np.zeros(source.width), method="logistic_l1")
    choice = cross_validate(problem, labels).choice(one_se=False)
    return replace(penalised_ratios([problem], choice.penalty)[0], at_grid_end=choice.at_grid_end)


def _ratio_intercept(log_odds_intercept: float, problem: Problem) -> float:
    source, target = (block.sampling.total_weight for block in problem.columns.blocks)
    return float(log_density_ratio(log_odds_intercept, source, target))


def _ratio(problem: Problem, path: Path, method: str) -> LinearRatio:
    intercept = _ratio_intercept(path.intercepts[0], problem)
    return LinearRatio(intercept, path.coef(0), float(path.penalties[0]), method)


def _theory(problem: Problem) -> float:
    columns = problem.columns
    m, n_target = (block.sampling.effective_rows for block in columns.blocks)
    return ratio_penalty(float(columns.block_shares[1]), m, n_target, columns.width)


def glmnet_ratio(problem: Problem, seed: int) -> LinearRatio:
    """The penalised logistic ratio at the penalty of least deviance."""
    source, target = problem.columns.blocks
    labels = _stratified_folds(source, target, seed)
    if problem.largest_null_score < NO_SIGNAL:
        return LinearRatio(0.0, np.zeros(source.width), method="logistic_l1")
    x = stack([source, target]).copy()
    odds = cross_validated_by_glmnet(problem, x, 1.0 * problem.response, labels)
    intercept = _ratio_intercept(odds.intercept, problem)
    return LinearRatio(
        intercept, odds.coef, odds.penalty, "logistic_l1", at_grid_end=odds.at_grid_end
    )
