"""Density ratios from a logistic regression of target rows against source rows."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from drol_stats._errors import DrolValueError
from drol_stats._folds import random_folds
from drol_stats._inputs import options
from drol_stats._inputs.sources import as_covariates, warn_of_weightless, weighted
from drol_stats._learners.cross_validation import CV_FOLDS, cross_validate
from drol_stats._learners.linear import LinearRatio
from drol_stats._learners.newton import Descent
from drol_stats._learners.paths import solve_paths
from drol_stats._learners.standardised import Problem, independent_columns
from drol_stats._rows import Rows
from drol_stats._types import Matrix, Seed

# Newton's method needs under 20 steps when the maximum exists. When it does not, each step moves
# some log-odds by about 1, and rounding would hide that movement after about 35.
_MOST_STEPS, _WARM_STEPS = 30, 10


class SeparationError(DrolValueError):
    """The likelihood has no maximum."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "The source and target rows are separable, so the logistic likelihood has no "
            "maximum. Use the penalised fit: ratio='logistic_l1', or penalty='theory'."
        )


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
    if not penalty:
        (model,) = maximum_likelihood([problem])
        if model is None:
            raise SeparationError
        return model
    if penalty == "theory":
        return penalised([problem])[0]
    if isinstance(penalty, str):
        folds = min(CV_FOLDS, len(source), len(target))
        if folds < 2:
            raise DrolValueError("penalty='cv' needs two rows each in `x_source` and `x_target`.")
        if np.abs(problem.null_score).max() < 1e-12:
            return LinearRatio(0.0, np.zeros(source.width), method="logistic_l1")
        labels = [random_folds(len(block), folds, None, seed) for block in problem.blocks]
        penalty = cross_validate(problem, np.concatenate(labels)).choice(one_se=False)
    return penalised([problem], penalty)[0]


def penalised(problems: Sequence[Problem], penalty: float | None = None) -> list[LinearRatio]:
    """At this penalty, or else at each problem's own by the theory."""
    penalties = [np.array([penalty or _theory(problem)]) for problem in problems]
    paths = solve_paths(problems, penalties) if problems else []
    return [
        LinearRatio(
            path.intercepts[0] - p.null_fit()[0],
            path.coefs[0],
            float(path.penalties[0]),
            "logistic_l1",
        )
        for p, path in zip(problems, paths, strict=True)
    ]


def maximum_likelihood(problems: Sequence[Problem]) -> list[LinearRatio | None]:
    """None where the rows are separable. Each problem first tries its neighbour's solution."""
    found: list[LinearRatio | None] = []
    near = None
    for k, problem in enumerate(problems):
        which, null = np.flatnonzero(problem.moments.scale), problem.null_fit()
        design, y, theta = problem.design(which), problem.y, None
        if near is not None and problem.shares_source(problems[k - 1]):
            descent = Descent(design, y, problem.weights, near[np.append(0, 1 + which)])
            theta = descent.maximum(_WARM_STEPS) if descent.is_unique(0) else None
        if theta is None:
            kept = independent_columns(z := design[:, 1:], z.T @ z)
            which, design = which[kept], design[:, np.append(0, 1 + kept)]
            start = np.append(null[0], np.zeros(len(which)))
            theta = Descent(design, y, problem.weights, start).maximum(_MOST_STEPS)
        if theta is None:
            found.append(near := None)
            continue
        intercept, coef = problem.original_units(theta[:1], theta[None, 1:], which)
        near = problem.solver_units(intercept[0], coef[0])
        found.append(LinearRatio(intercept[0] - null[0], coef[0], method="logistic"))
    return found


def _theory(problem: Problem) -> float:
    """π(1 − π) times the error of a difference of means, which weights make larger."""
    share, error = problem.spread.mean[0], sum(1 / own.effective_size for own in problem.blocks)
    width = problem.blocks[0].width
    return float(share * (1 - share) * math.sqrt(2 * math.log(max(width, 2)) * error))
