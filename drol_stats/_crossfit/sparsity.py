"""Whether the scaled Lasso has left signal in its residuals, and whether that signal is dense."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from drol_stats._inputs.sources import Source
from drol_stats._solver.problem import Problem
from drol_stats._types import Array

_FLIPS = 31
_FEWEST_UNITS = 10


class Missed(NamedTuple):
    """`SourceFit` describes these."""

    share: float = np.nan
    dense_score: float = np.nan


def missed_signal(source: Source, support: Array, seed: int) -> Missed:
    """Refit on the `support`, and sum the residuals' squared correlations with all columns.

    Flipping the signs of the residuals, by cluster, shows what that sum is without signal. A few
    missed columns are no sign of density, so the dense score leaves out the n / (4 log p) largest.
    """
    problem, cluster = Problem.regression([source.x.rows], source.y), source.x.cluster
    count, width = len(source.y), source.x.rows.width
    units = np.arange(count) if cluster is None else pd.factorize(cluster)[0]
    if 2 * len(support) >= count or len(support) == width or units.max() + 1 < _FEWEST_UNITS:
        return Missed()
    columns = problem.columns
    basis, y = columns.span(support), problem.y * columns.root_weights
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (_FLIPS + 1, units.max() + 1))
    signs[0] = 1
    residuals = signs[:, units] * (y - basis @ (y @ basis))
    residuals -= residuals @ basis @ basis.T
    sizes = np.sqrt(np.mean(residuals**2, axis=1, keepdims=True))
    if sizes.min() < 1e-7:
        return Missed()
    squares = columns.score(residuals / sizes / columns.root_weights)
    few = min(math.ceil(columns.effective_size / (4 * math.log(max(width, 2)))), width)
    np.square(squares, out=squares).partition(width - few, axis=1)
    whole, trimmed = squares.sum(axis=1), squares[:, : width - few].sum(axis=1)
    return Missed(float(np.clip(whole[0] - whole[1:].mean(), 0, 1)), _score(trimmed))


def _score(sums: Array) -> float:
    """The first, in standard deviations of the rest. A cube root makes such sums near normal."""
    first, *rest = np.cbrt(sums)
    return float((first - np.mean(rest)) / np.std(rest, ddof=1)) if np.std(rest) > 1e-6 else np.nan
