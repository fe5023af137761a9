"""Density ratios from a logistic regression of target rows against source rows."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from drol_stats._errors import DrolValueError
from drol_stats._folds import random_folds
from drol_stats._inputs import options
from drol_stats._inputs.sources import as_covariates, warn_of_weightless, weighted
from drol_stats._learners.cross_validation import CV_FOLDS, cross_validate
from drol_stats._learners.linear import LinearRatio
from drol_stats._learners.standardised import Problem, independent_columns
from drol_stats._learners.working_set import solve_path
from drol_stats._rows import Rows
from drol_stats._types import Array, Matrix, Seed

# Newton's method needs under 15 steps when the maximum exists. When it does not, each step moves
# some log-odds by about 1, and rounding would hide that movement after about 35.
_MOST_STEPS = 30


class SeparationError(DrolValueError):
    """The likelihood has no maximum."""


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
    x_target : array, sparse matrix or data frame of shape (N, p)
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
    source = weighted(source, x_source, sample_weight, "`sample_weight`")
    target = as_covariates(x_target, "`x_target`", source.columns, source.rows.width)
    target = weighted(target, x_target, target_weight, "`target_weight`")
    warn_of_weightless(source, target)
    if isinstance(penalty, str):
        options.choice(penalty, "penalty", ("theory", "cv"))
    elif penalty is not None:
        penalty = options.number(penalty, "penalty", least=0)
    model = logistic_ratio(source.rows, target.rows, penalty, options.as_seed(seed))
    return replace(model, columns=source.columns)


def logistic_ratio(
    source: Rows, target: Rows, penalty: float | str | None, seed: int = 0
) -> LinearRatio:
    problem = Problem.classify(source, target)
    prior_odds = math.log(target.total_weight / source.total_weight)
    if not penalty:
        intercept, coef = _maximum_likelihood(problem, prior_odds)
        return LinearRatio(intercept[0] - prior_odds, coef[0], method="logistic")
    if penalty == "theory":
        # π(1 − π) times the error of a difference of means, which weights make larger.
        share, error = problem.spread.mean[0], 1 / source.effective_size + 1 / target.effective_size
        penalty = float(share * (1 - share) * math.sqrt(2 * math.log(max(source.width, 2)) * error))
    elif isinstance(penalty, str):
        folds = min(CV_FOLDS, len(source), len(target))
        if folds < 2:
            raise DrolValueError("penalty='cv' needs two rows each in `x_source` and `x_target`.")
        if np.abs(problem.null_score).max() < 1e-12:
            return LinearRatio(0.0, np.zeros(source.width), method="logistic_l1")
        labels = [random_folds(len(block), folds, None, seed) for block in problem.blocks]
        penalty = cross_validate(problem, np.concatenate(labels)).choice(one_se=False)
    path = solve_path(problem, np.array([penalty]))
    return LinearRatio(path.intercepts[0] - prior_odds, path.coefs[0], penalty, "logistic_l1")


def _maximum_likelihood(problem: Problem, prior_odds: float) -> tuple[Array, Array]:
    """Damped Newton steps, whose failure to shrink is also the test for separation."""
    varying = np.flatnonzero(problem.moments.scale)
    z = problem.standardised(varying)
    kept = independent_columns(z, z.T @ z)
    design = np.ones((len(kept) + 1, len(z)))
    design[1:] = z.T if len(kept) == len(varying) else z.T[kept]
    y, weights = problem.response, problem.weights
    theta = np.append(prior_odds, np.zeros(len(kept)))
    link = np.full(len(y), prior_odds)
    loss, fitted = _loss_and_probability(link, y, weights)
    for _ in range(_MOST_STEPS):
        hessian = (design * (weights * fitted * (1 - fitted))) @ design.T
        try:
            step = np.linalg.solve(hessian, design @ (weights * (y - fitted)))
        except np.linalg.LinAlgError:
            break
        move = step @ design
        if not np.isfinite(move).all():
            break
        if np.abs(move).max() < 1e-5:  # convergence is quadratic, so this step ends near 1e-10
            theta += step
            return problem.original_units(theta[:1], theta[None, 1:], varying[kept])
        for size in 0.5 ** np.arange(30):
            trial, fitted = _loss_and_probability(link + size * move, y, weights)
            if trial <= loss * (1 + 1e-12):
                break
        theta, link, loss = theta + size * step, link + size * move, trial
    raise SeparationError(
        "The source and target rows are separable, so the logistic likelihood has no maximum. "
        "Use the penalised fit: ratio='logistic_l1', or penalty='theory'."
    )


def _loss_and_probability(link: Array, y: Array, weights: Array) -> tuple[float, Array]:
    """The negative log-likelihood and the fitted probabilities, from one exponential."""
    odds = np.exp(np.clip(link, -700, 700))
    return float(weights @ (np.log1p(odds) - y * np.minimum(link, 700))), odds / (1 + odds)
