"""Choose a penalty by cross-validation, as `cv.glmnet` does."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from drol_stats._messages import DrolValueError
from drol_stats._rows import Rows
from drol_stats._solver.left_out import left_out_error
from drol_stats._solver.paths import follow_paths, is_small
from drol_stats._solver.problem import Path, Problem, share_null_scores
from drol_stats._solver.ridge import Penalised, RidgeDescent, Spectrum
from drol_stats._types import Array

CV_FOLDS = 10
_GRID_SIZE = 100
_RISE_ERRORS = 3.0
_LARGE_CELLS, _FEW_COLUMNS = 10**6, 64
COARSE = slice(None, None, 3)
"""Every third penalty of the grid. Neighbours among ridge's then differ by a factor of about 2."""
_NEWTON_AIM = 1e-3


class _Pace(NamedTuple):
    """The schedule of a search along the penalty grid, with all lengths in steps of the grid."""

    stretch: int = 4
    """The number of penalties that are solved at a time."""
    look: int = 4
    """The number of steps between checks of whether the loss has started to rise."""
    patience: int = 8
    """The number of steps past its minimum that the loss must be for the search to stop."""


class Choice(NamedTuple):
    penalty: float
    at_grid_end: bool = False
    """Whether the loss was still falling at the grid's last penalty."""


class Curve(NamedTuple):
    """The held-out loss and its standard error, at falling penalties."""

    penalties: Array
    mean: Array
    error: Array

    def choice(self, one_se: bool) -> Choice:
        """The penalty of least loss, or the largest within one standard error of it."""
        best = int(np.argmin(self.mean))
        within = self.mean <= self.mean[best] + self.error[best]
        chosen = np.argmax(within) if one_se else best
        return Choice(float(self.penalties[chosen]), at_grid_end=best == len(self.mean) - 1)


class _HeldOutBlock(NamedTuple):
    rows: Rows
    response: Array
    shares: Array
    """Each row's share of the total weight of its fold."""
    offset: Array


@dataclass(frozen=True, eq=False)
class HeldOutFold:
    """The problem without one fold, and that fold's rows in each of the problem's blocks."""

    training: Problem
    held_out: list[_HeldOutBlock]

    def loss(self, path: Path) -> Array:
        """The mean squared error or deviance of the held-out rows, at each penalty."""
        return self.shares @ self.deviances(path)

    def deviances(self, path: Path) -> Array:
        """The held-out rows' deviances, of shape (rows, penalties)."""
        by_block = []
        for block, intercepts in zip(self.held_out, path.block_intercepts.T, strict=True):
            link = intercepts + path.times(block.rows) + block.offset[:, None]
            by_block.append(self.training.family.deviance(block.response[:, None], link))
        return np.vstack(by_block)

    @property
    def shares(self) -> Array:
        return np.concatenate([block.shares for block in self.held_out])


def penalty_grid(problem: Problem) -> Array:
    """Return glmnet's grid of penalties, or for ridge a longer one.

    For ridge, glmnet's grid often stops short of the best penalty.
    """
    if problem.penalty.alpha == 0:
        largest = 1e3 * problem.inverse_factors.sum()
        return problem.unit * _null_curvature(problem) * np.geomspace(largest, 1e-6, _GRID_SIZE)
    is_wide = len(problem.columns) < problem.columns.width
    largest = problem.largest_null_score * problem.unit / problem.penalty.alpha
    return largest * np.geomspace(1, 1e-2 if is_wide else 1e-4, _GRID_SIZE)


def cross_validate(problem: Problem, labels: Array) -> Curve:
    """Return the cross-validation curve, where `labels` holds the fold of each row.

    The curve covers the whole grid, unless the loss has clearly turned up before its end.
    """
    grid, pace = penalty_grid(problem), _pace(problem)
    fold_shares = np.bincount(labels, problem.columns.shares)
    by_column = replace(problem.columns, blocks=tuple(map(Rows.by_column, problem.columns.blocks)))
    folds = held_out_folds(replace(problem, columns=by_column), labels)
    trainings = [fold.training for fold in folds]
    share_null_scores(trainings)
    losses = np.empty((0, len(folds)))
    for paths in follow_paths(
        trainings, np.split(grid, range(pace.stretch, _GRID_SIZE, pace.stretch))
    ):
        by_fold = [fold.loss(path) for fold, path in zip(folds, paths, strict=True)]
        losses = np.vstack([losses, np.column_stack(by_fold)])
        for end in range(pace.look, len(losses) + 1, pace.look):
            is_new = end > len(losses) - len(by_fold[0])
            if is_new and _has_turned_up(losses[:end], fold_shares, pace.patience):
                return Curve(grid[:end], *_mean_and_error(losses[:end], fold_shares))
    return Curve(grid, *_mean_and_error(losses, fold_shares))


def left_out_curve(spectrum: Spectrum, one_se: bool = False) -> Curve:
    """Return ridge's curve when each row or cluster is left out in turn.

    For least squares it is exact, and covers the grid. In the other families each point takes a
    fit. So the curve starts at the penalty that is best for the null model's working response, and
    grows until it holds a minimum, and with `one_se` all that lies within a standard error of it.
    """
    problem = spectrum.problem
    sampling, grid = problem.columns.sampling, penalty_grid(problem)
    if sampling.count < 2:
        raise DrolValueError("Cross-validating the penalty needs at least two clusters.")
    if problem.family.is_linear:
        return Curve(grid, *left_out_error(spectrum, grid))
    spectrum, grid = replace(spectrum, z=Penalised(problem.for_tuning)), grid[COARSE]
    descent = RidgeDescent(spectrum.span)

    def point(k: int) -> tuple[float, float]:
        deviances = descent.left_out(grid[k], _NEWTON_AIM)
        return sampling.mean(deviances), float(np.linalg.norm(sampling.influence(deviances)))

    first = int(np.argmin(left_out_error(spectrum, grid / _null_curvature(problem))[0]))
    points = [point(first)]
    while True:
        means, errors = np.transpose(points)
        best, end = int(np.argmin(means)), first + len(points)
        if first > 0 and means[0] <= means[best] + one_se * errors[best]:
            first -= 1
            points.insert(0, point(first))
        elif best == len(points) - 1 and end < len(grid):
            points.append(point(end))
        else:
            return Curve(grid[first:end], means, errors)


def _null_curvature(problem: Problem) -> Array:
    return problem.family.variance(np.array(problem.columns.shares @ problem.y))


def _pace(problem: Problem) -> _Pace:
    """Each stretch sets up a working set, and a short one seldom outgrows it."""
    columns, is_narrow = problem.columns, problem.columns.width <= _FEW_COLUMNS
    if problem.family.is_linear:
        if problem.penalty.alpha == 0:  # one decomposition gives all of ridge's penalties
            return _Pace(stretch=_GRID_SIZE, look=_GRID_SIZE)
        return _Pace(stretch=20) if is_narrow or is_small(problem) else _Pace()
    if len(columns) * columns.width > _LARGE_CELLS:
        return _Pace(
            stretch=2, look=2, patience=3
        )  # past the minimum, each step costs the most yet
    return _Pace(stretch=12) if is_narrow else _Pace()


def held_out_folds(problem: Problem, labels: Array) -> list[HeldOutFold]:
    columns = problem.columns
    fold_shares = np.bincount(labels, columns.shares)
    offset = np.zeros(len(columns)) if problem.offset is None else problem.offset
    training_rows: list[list[Rows]] = [[] for _ in fold_shares]
    held_out: list[list[_HeldOutBlock]] = [[] for _ in fold_shares]
    for block, part in zip(columns.blocks, columns.parts, strict=True):
        for a, rest in enumerate(block.training_sets(labels[part], len(fold_shares))):
            if not len(rest):
                continue  # the block's intercept is unknown, whatever the penalty
            held = np.flatnonzero(labels[part] == a)
            shares = columns.shares[part][held] / fold_shares[a]
            training_rows[a].append(rest)
            response, known = problem.response[part][held], offset[part][held]
            held_out[a].append(_HeldOutBlock(block.subset(held), response, shares, known))
    folds = []
    for a, blocks in enumerate(training_rows):
        outside = replace(columns, blocks=tuple(blocks))
        training = replace(problem, columns=outside, response=problem.response[labels != a])
        if problem.offset is not None:
            training = replace(training, offset=offset[labels != a])
        folds.append(HeldOutFold(training, held_out[a]))
    return folds


def _mean_and_error(losses: Array, fold_shares: Array) -> tuple[Array, Array]:
    mean = losses @ fold_shares
    variance = (losses - mean[:, None]) ** 2 @ fold_shares
    return mean, np.sqrt(variance / (len(fold_shares) - 1))


def _has_turned_up(losses: Array, fold_shares: Array, patience: int) -> bool:
    """Whether the last loss is far past the least, and some paired standard errors above it."""
    best = int(np.argmin(losses @ fold_shares))
    rise, error = _mean_and_error(losses[-1:] - losses[best], fold_shares)
    return len(losses) - 1 - best >= patience and bool(rise[0] > _RISE_ERRORS * error[0])
