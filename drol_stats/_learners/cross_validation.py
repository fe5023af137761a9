"""Choose a penalty by cross-validation, as `cv.glmnet` does."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drol_stats._errors import SolverError
from drol_stats._learners.paths import solve_paths
from drol_stats._learners.standardised import Path, Problem
from drol_stats._types import Array

CV_FOLDS = 10
_GRID_SIZE = 100
_SEGMENT = 10  # penalties solved between looks at the error
_RISE_STEPS = 8  # the error has turned up once it is this many grid steps past its minimum
_RISE_ERRORS = 3.0  # and this many paired standard errors above it
_LARGE_CELLS = 10**6
_COSTLY_SEGMENT, _COSTLY_RISE_STEPS = 2, 3


class Curve(NamedTuple):
    """The held-out loss and its standard error, at falling penalties."""

    penalties: Array
    mean: Array
    error: Array

    def choice(self, one_se: bool) -> float:
        """The penalty of least loss, or the largest within one standard error of it."""
        best = int(np.argmin(self.mean))
        within = self.mean <= self.mean[best] + self.error[best]
        return float(self.penalties[np.argmax(within) if one_se else best])


def penalty_grid(problem: Problem) -> Array:
    """glmnet's grid, but for ridge, where that one often stops short of the best penalty."""
    if problem.alpha == 0:
        top = 1e3 * np.sum(1 / problem.factors[problem.penalised])
        return problem.unit * np.geomspace(top, 1e-6, _GRID_SIZE)
    wide = len(problem.response) < len(problem.null_score)
    largest = np.abs(problem.relative(problem.null_score)).max() * problem.unit / problem.alpha
    return largest * np.geomspace(1, 1e-2 if wide else 1e-4, _GRID_SIZE)


def cross_validate(problem: Problem, stacked: Array) -> Curve:
    """`stacked` holds the fold of each row."""
    grid, sizes = penalty_grid(problem), np.bincount(stacked, problem.weights)
    labels = [stacked[part] for part in problem.parts]
    blocks = [
        b.training_sets(own, len(sizes)) for b, own in zip(problem.blocks, labels, strict=True)
    ]
    training = [
        replace(
            problem, blocks=tuple(filter(len, rows)), response=problem.response[stacked != fold]
        )
        for fold, rows in enumerate(zip(*blocks, strict=True))
    ]
    paths = None
    losses = np.empty((0, len(training)))
    # Past its minimum, each step of a large logistic path costs more than all before it.
    costly = problem.logistic and len(stacked) * len(problem.null_score) > _LARGE_CELLS
    length, patience = (_COSTLY_SEGMENT, _COSTLY_RISE_STEPS) if costly else (_SEGMENT, _RISE_STEPS)
    length = length if problem.alpha else _GRID_SIZE  # one decomposition gives all of ridge's
    for start in range(0, _GRID_SIZE, length):
        segment = grid[start : start + length]
        try:
            paths = solve_paths(training, [segment] * len(training), paths, rough=True)
        except SolverError:
            if start == 0:
                raise
            break  # like glmnet, end the path where the fit saturates
        held_out = [
            _held_out_loss(problem, training[a], stacked == a, path) for a, path in enumerate(paths)
        ]
        losses = np.vstack([losses, np.column_stack(held_out)])
        if _has_turned_up(losses, sizes, patience):
            break
    return Curve(grid[: len(losses)], *_mean_and_error(losses, sizes))


def _held_out_loss(problem: Problem, training: Problem, held: Array, path: Path) -> Array:
    """Mean squared error or deviance on the `held` rows, at each penalty."""
    total, trained = (
        np.zeros(len(path.penalties)),
        zip(training.blocks, training.spreads, strict=True),
    )
    for block, part in zip(problem.blocks, problem.parts, strict=True):
        own = np.flatnonzero(held[part])
        if len(own) == len(block):
            continue  # its intercept is unknown, whatever the penalty
        rest, spread = next(trained)
        link, response = block.subset(own).times(path.coefs.T), problem.response[part][own, None]
        if problem.logistic:
            link += path.intercepts
            losses = 2 * (np.logaddexp(0, link) - response * link)
        else:
            losses = (response - spread.mean - (link - path.coefs @ rest.moments.mean)) ** 2
        total += problem.weights[part][own] @ losses
    return total / problem.weights[held].sum()


def _mean_and_error(losses: Array, sizes: Array) -> tuple[Array, Array]:
    mean = np.average(losses, axis=1, weights=sizes)
    spread = np.average((losses - mean[:, None]) ** 2, axis=1, weights=sizes)
    return mean, np.sqrt(spread / (len(sizes) - 1))


def _has_turned_up(losses: Array, sizes: Array, patience: int) -> bool:
    best = int(np.argmin(losses @ sizes))
    rise, error = _mean_and_error(losses[-1:] - losses[best], sizes)
    return len(losses) - 1 - best >= patience and bool(rise[0] > _RISE_ERRORS * error[0])
