"""Whether the scaled Lasso has left signal in its residuals, and whether that signal is dense."""

import math
from typing import NamedTuple

import numpy as np

from drol_stats._data.sources import Source
from drol_stats._solver.problem import Problem
from drol_stats._types import Array

_FLIPS = 31
_FEWEST_CLUSTERS = 10
_DENSE_SCORE = 3.5


class Missed(NamedTuple):
    """Two measures of missed signal: `missed_share` and `dense_score` of `SourceFit`."""

    share: float = np.nan
    dense_score: float = np.nan


def missed_signal(source: Source, support: Array, seed: int) -> Missed:
    """Refit on the `support`, and sum the residuals' squared correlations with all columns.

    Flipping the signs of the residuals, by cluster, shows what that sum is without signal. A few
    missed columns are no sign of density, so the dense score leaves out the n / (4 log p) largest.
    """
    sampling, width = source.x.sampling, source.x.rows.width
    if (
        2 * len(support) >= sampling.n_rows
        or len(support) == width
        or sampling.count < _FEWEST_CLUSTERS
    ):
        return Missed()
    problem = Problem.regression([source.x.rows], source.y, offset=source.x.offset)
    columns = problem.columns
    basis = columns.span(support)
    y = problem.y * columns.root_weights
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (_FLIPS + 1, sampling.count))
    signs[0] = 1  # the residuals as they are
    residuals = signs[:, sampling.codes] * (y - basis @ (y @ basis))
    residuals -= residuals @ basis @ basis.T
    sizes = np.sqrt(np.mean(residuals**2, axis=1, keepdims=True))
    if sizes.min() < 1e-7:
        return Missed()
    squares = columns.score(residuals / sizes / columns.root_weights)
    np.square(squares, out=squares)
    left_out = min(math.ceil(sampling.effective_rows / (4 * math.log(max(width, 2)))), width)
    squares.partition(width - left_out, axis=1)
    sums = squares.sum(axis=1)
    share = float(np.clip(sums[0] - sums[1:].mean(), 0, 1))
    return Missed(share, _score(squares[:, : width - left_out].sum(axis=1)))


def look_dense(scores: Array) -> Array:
    """Flag the sources whose `dense_score` is high, by itself or together with the others'."""
    together = np.nansum(scores) > _DENSE_SCORE * np.sqrt(np.isfinite(scores).sum())
    return scores > (0 if together else _DENSE_SCORE + 1)


def _score(sums: Array) -> float:
    """Return the z-score of the first sum among the rest, after a normalising cube root."""
    first, *rest = np.cbrt(sums)
    return float((first - np.mean(rest)) / np.std(rest, ddof=1)) if np.std(rest) > 1e-6 else np.nan
