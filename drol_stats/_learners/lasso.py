"""The Lasso, with a fixed, scaled or cross-validated penalty."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from drol_stats._errors import DrolValueError, SolverError
from drol_stats._folds import as_folds, count_units, random_folds
from drol_stats._inputs import arrays, options
from drol_stats._learners.cross_validation import CV_FOLDS, cross_validate
from drol_stats._learners.glmnet_call import glmnet_path
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.ols import least_squares, ols
from drol_stats._learners.standardised import Problem
from drol_stats._learners.working_set import Path, solve_on_working_set, solve_path
from drol_stats._rows import Rows
from drol_stats._types import Array, Matrix, Seed

SCALED_CONSTANT = math.sqrt(2)
_LEAST_NOISE = 1e-7  # σ̂ as a share of the outcome's spread; noiseless data would drive it to 0


def fit_lasso(
    x: Matrix,
    y: ArrayLike,
    penalty: float | str = "scaled",
    constant: float = SCALED_CONSTANT,
    post: bool = False,
    *,
    folds: int | ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    seed: Seed = 0,
) -> LinearModel:
    r"""Fit the Lasso with glmnet.

    Minimises $\|y - a - X\beta\|^2 / 2n + \lambda \sum_j s_j |\beta_j|$, where $s_j$ is the
    standard deviation of column $j$ with divisor $n$.

    Parameters
    ----------
    x : array, sparse matrix or data frame of shape (n, p)
    y : array of shape (n,)
    penalty : float, "scaled", "cv" or "cv_1se"
        A number is λ, as in glmnet. ``"scaled"`` solves
        $\lambda = A \hat\sigma \sqrt{\log \max(p, 2) / n}$, with $\hat\sigma$ the root mean
        squared residual at that λ. The other two are `cv.glmnet`'s `lambda.min` and `lambda.1se`.
    constant : float
        $A$ in the scaled penalty.
    post : bool
        Refit least squares on the selected columns.
    folds : int or array of labels, optional
        The folds for cross-validation; 10 by default.
    cluster : array of labels, optional
        Rows with one label stay in one cross-validation fold.
    seed : int or Generator
        Sets the cross-validation folds.

    Returns
    -------
    LinearModel

    Examples
    --------
    >>> import numpy as np, drol_stats as ds
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(100, 300))
    >>> model = ds.fit_lasso(x, 3 * x[:, 7] + rng.normal(size=100))
    >>> int(np.argmax(model.coef))
    7
    """
    rows, columns = arrays.as_rows(x, "`x`")
    arrays.require_same_index(x, y, "`y`")
    outcome = arrays.as_outcome(y, "`y`", len(rows))
    if isinstance(penalty, str):
        options.choice(penalty, "penalty", ("scaled", "cv", "cv_1se"))
    else:
        penalty = options.number(penalty, "penalty", least=0)
    if options.number(constant, "constant") <= 0:
        raise DrolValueError(f"`constant` must be positive, not {constant}.")
    clusters = None if cluster is None else arrays.as_labels(cluster, "`cluster`", len(rows))
    seed = options.as_seed(seed)
    labels = None if folds is None else as_folds(folds, len(rows), clusters, 1, seed, "`x`")[0]
    model = lasso(rows, outcome, penalty, constant, clusters, seed, labels)
    if options.flag(post, "post"):
        refitted = least_squares(rows, outcome, np.flatnonzero(model.coef))
        model = replace(model, intercept=refitted.intercept, coef=refitted.coef)
    return replace(model, columns=columns)


def lasso(
    rows: Rows,
    y: Array,
    penalty: float | str = "scaled",
    constant: float = SCALED_CONSTANT,
    cluster: Array | None = None,
    seed: int = 0,
    labels: Array | None = None,
) -> LinearModel:
    if penalty == 0:
        return ols(rows, y)
    problem = Problem((rows,), y)
    if np.abs(problem.null_score).max() < 1e-12:
        shown = 0.0 if isinstance(penalty, str) else penalty
        return LinearModel(problem.spread.mean[0], np.zeros(rows.width), shown, "lasso")
    if penalty == "scaled":
        path = _scaled(problem, scaled_rate(rows, constant))
    elif isinstance(penalty, str):
        if labels is None:
            folds = min(CV_FOLDS, count_units(len(rows), cluster))
            labels = random_folds(len(rows), folds, cluster, seed)
        if labels.max() == 0:
            raise DrolValueError("Cross-validating the penalty needs at least two `folds`.")
        chosen = cross_validate(problem, [labels], one_se=penalty == "cv_1se")
        path = solve_path(problem, np.array([chosen]))
    else:
        path = solve_path(problem, np.array([penalty]))
    return LinearModel(path.intercepts[0], path.coefs[0], float(path.penalties[0]), "lasso")


def scaled_rate(rows: Rows, constant: float = SCALED_CONSTANT) -> float:
    """The scaled penalty per unit of σ̂. A column must correlate more than this to enter."""
    return constant * math.sqrt(math.log(max(rows.width, 2)) / rows.effective_size)


def _scaled(problem: Problem, rate: float) -> Path:
    """Solve λ = rate · σ̂(λ) for a standardised outcome."""
    y = problem.y
    penalty = rate

    def solver(z: Array) -> tuple[Array, Array, Array]:
        nonlocal penalty  # a larger working set resumes from the last fixed point
        low, high, known = 0.0, rate, None
        for _ in range(200):
            intercept, slopes = known or glmnet_path(z, y, np.array([penalty]), logistic=False)
            image = rate * max(_size(y - z @ slopes[0]), _LEAST_NOISE)
            # σ̂(λ) rises with λ, so the fixed point lies beyond the image of any λ.
            low, high = (low, min(high, image)) if image < penalty else (max(low, image), high)
            if abs(image - penalty) <= 1e-7 * penalty or high - low <= 1e-9 * high:
                return np.array([penalty]), intercept, slopes
            start, direction = _line_on_support(z, y, slopes[0])
            guess = max(_fixed_point(z, y, start, direction, rate), penalty / 30)
            inside = low * (1 - 1e-6) <= guess <= high * (1 + 1e-6) and guess != penalty
            penalty = guess if inside else (low + high) / 2
            moved = start - penalty * direction
            known = (intercept, moved[None]) if _is_optimal(z, y, moved, penalty) else None
        raise SolverError("The scaled Lasso did not settle. Use penalty='cv' or a number.")

    return solve_on_working_set(problem, solver, rate / 2)


def _line_on_support(z: Array, y: Array, slopes: Array) -> tuple[Array, Array]:
    """While the support and its signs s hold, the solution is β(0) − λ·G⁻¹s. Returns both parts."""
    support = slopes != 0
    active, line = z[:, support], np.zeros((len(slopes), 2))
    right = np.column_stack([active.T @ y / len(z), np.sign(slopes[support])])
    line[support] = np.linalg.lstsq(active.T @ active / len(z), right, rcond=1e-12)[0]
    return line[:, 0], line[:, 1]


def _fixed_point(z: Array, y: Array, start: Array, direction: Array, rate: float) -> float:
    """On that line σ̂²(λ) = σ̂²(0) + λ² s'G⁻¹s, which solves λ = rate · σ̂(λ)."""
    room = 1 - rate**2 * np.mean((z @ direction) ** 2)
    if room <= 0:
        return math.inf
    return rate * max(_size(y - z @ start) / math.sqrt(room), _LEAST_NOISE)


def _size(residuals: Array) -> float:
    return math.sqrt(np.mean(residuals**2))


def _is_optimal(z: Array, y: Array, slopes: Array, penalty: float) -> bool:
    """The KKT conditions. A point of the line that meets them saves a call to glmnet."""
    score = (y - z @ slopes) @ z / (len(z) * penalty)
    return bool(
        np.where(slopes, np.abs(score - np.sign(slopes)), np.abs(score) - 1).max(initial=0) < 1e-9
    )
