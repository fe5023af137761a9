"""Choose an L1 penalty by cross-validation, on glmnet's grid."""

from collections.abc import Sequence

import numpy as np

from drol_stats._errors import SolverError
from drol_stats._learners.standardised import Problem
from drol_stats._learners.working_set import Path, solve_path
from drol_stats._types import Array

CV_FOLDS = 10
_GRID_SIZE = 100
_SEGMENT = 10  # penalties solved between looks at the error
_RISE_STEPS = 8  # the error has turned up once it is this many grid steps past its minimum
_RISE_ERRORS = 3.0  # and this many paired standard errors above it
_LARGE_CELLS = 10**6
_COSTLY_SEGMENT, _COSTLY_RISE_STEPS = 2, 3


def cross_validate(problem: Problem, labels: Sequence[Array], one_se: bool) -> float:
    """The penalty of least held-out loss, or the largest within one standard error of it.

    `labels` holds the folds of each block of the problem.
    """
    wide = len(problem.response) < len(problem.null_score)
    largest = np.abs(problem.null_score).max() * problem.unit
    grid = largest * np.geomspace(1, 1e-2 if wide else 1e-4, _GRID_SIZE)
    stacked = np.concatenate(labels)
    sizes = np.bincount(stacked)
    blocks = [b.training_sets(fold) for b, fold in zip(problem.blocks, labels, strict=True)]
    training = [
        Problem(rows, problem.response[stacked != fold], problem.logistic)
        for fold, rows in enumerate(zip(*blocks, strict=True))
    ]
    paths: Sequence[Path | None] = [None] * len(training)
    losses = np.empty((0, len(training)))
    # Past its minimum, each step of a large logistic path costs more than all before it.
    costly = problem.logistic and len(stacked) * len(problem.null_score) > _LARGE_CELLS
    length, patience = (_COSTLY_SEGMENT, _COSTLY_RISE_STEPS) if costly else (_SEGMENT, _RISE_STEPS)
    for start in range(0, _GRID_SIZE, length):
        segment = grid[start : start + length]
        try:
            paths = solved = [
                solve_path(part, segment, path, rough=True)
                for part, path in zip(training, paths, strict=True)
            ]
        except SolverError:
            if start == 0:
                raise
            break  # like glmnet, end the path where the fit saturates
        held_out = [_held_out_loss(problem, labels, a, path) for a, path in enumerate(solved)]
        losses = np.vstack([losses, np.column_stack(held_out)])
        if _has_turned_up(losses, sizes, patience):
            break
    mean, error = _mean_and_error(losses, sizes)
    best = int(np.argmin(mean))
    return float(grid[np.argmax(mean <= mean[best] + error[best]) if one_se else best])


def _held_out_loss(problem: Problem, labels: Sequence[Array], fold: int, path: Path) -> Array:
    """Mean squared error or deviance on one fold, at each penalty."""
    parts = zip(problem.blocks, labels, strict=True)
    products = [
        block.subset(np.flatnonzero(own == fold)).times(path.coefs.T) for block, own in parts
    ]
    link = path.intercepts + np.vstack(products)
    response = problem.response[np.concatenate(labels) == fold, None]
    if problem.logistic:
        return 2 * np.mean(np.logaddexp(0, link) - response * link, axis=0)
    return np.mean((response - link) ** 2, axis=0)


def _mean_and_error(losses: Array, sizes: Array) -> tuple[Array, Array]:
    mean = np.average(losses, axis=1, weights=sizes)
    spread = np.average((losses - mean[:, None]) ** 2, axis=1, weights=sizes)
    return mean, np.sqrt(spread / (len(sizes) - 1))


def _has_turned_up(losses: Array, sizes: Array, patience: int) -> bool:
    best = int(np.argmin(losses @ sizes))
    rise, error = _mean_and_error(losses[-1:] - losses[best], sizes)
    return len(losses) - 1 - best >= patience and bool(rise[0] > _RISE_ERRORS * error[0])
