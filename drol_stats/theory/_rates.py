"""Measure how fast an estimator's error falls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from drol_stats._errors import DrolTypeError, DrolValueError
from drol_stats._inputs import arrays, options
from drol_stats._seeds import task_seed
from drol_stats._types import Seed
from drol_stats.datasets._design import Design, Sample


@dataclass(frozen=True)
class Slope:
    """A line through log mean error against log x.

    Attributes
    ----------
    slope, intercept : float
    standard_error, lower, upper : float
        The slope's Monte Carlo error and interval. They do not allow for a curved relation.
    """

    slope: float
    intercept: float
    standard_error: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class RateStudy:
    """What `rate_study` found.

    Attributes
    ----------
    errors : DataFrame
        ‖f̂ − f*‖, with a row per round and a column per sample size.
    slope : Slope
    """

    errors: pd.DataFrame
    slope: Slope


def loglog_slope(x: Any, errors: Any, level: float = 0.95) -> Slope:
    r"""Regress the log of the mean error on the log of `x`.

    The slope is $\sum_j c_j \log \bar e_j$ for the least-squares contrast $c$. Its standard error
    is that of the mean over rounds of $\sum_j c_j e_{rj} / \bar e_j$, so a round's errors may be
    dependent, as they are when it uses one draw of the design at every point.

    Parameters
    ----------
    x : vector of shape (points,)
    errors : array of shape (rounds, points)
    level : float

    Returns
    -------
    Slope

    Examples
    --------
    >>> import drol_stats as ds
    >>> round(ds.theory.loglog_slope([1, 100], [[1.0, 0.11], [1.0, 0.09]]).slope, 6)
    -0.5
    """
    table = arrays.as_rows(errors, "`errors`")[0].copy()
    points = arrays.as_outcome(x, "`x`", table.shape[1])
    level, mean = options.level(level), table.mean(axis=0)
    if len(table) < 2 or np.ptp(points) == 0:
        raise DrolValueError("A slope needs two rounds in `errors` and two different `x`.")
    if points.min() <= 0 or mean.min() <= 0:
        raise DrolValueError("`x` and the means of `errors` must be positive, to take logarithms.")
    centred = np.log(points) - np.log(points).mean()
    contrast = centred / (centred @ centred)
    slope = float(contrast @ np.log(mean))
    error = float(np.std(table / mean @ contrast, ddof=1) / np.sqrt(len(table)))
    half = float(stdtrit(len(table) - 1, (1 + level) / 2)) * error
    intercept = float(np.mean(np.log(mean) - slope * np.log(points)))
    return Slope(slope, intercept, error, slope - half, slope + half)


def rate_study(
    design: Design,
    estimator: Callable[[Sample], Any],
    grid: Any,
    *,
    n_target: int | Callable[[int], int] | None = None,
    rounds: int = 100,
    level: float = 0.95,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> RateStudy:
    r"""Estimate $b$ in $E\|\hat f - f^*\| \propto n^b$ by simulation.

    Parameters
    ----------
    design : Design
        From `drol_stats.datasets`.
    estimator : callable
        Takes a `Sample`, and returns a model.
    grid : sequence of int
        The rows per source.
    n_target : int or callable, optional
        The target's rows, or a function from n to them; 2n by default.
    rounds : int
    level : float
        Of the slope's interval.
    seed, n_jobs, progress
        As in `drol_fit`.

    Returns
    -------
    RateStudy

    Examples
    --------
    >>> import drol_stats as ds
    >>> def plug_in(data):
    ...     return ds.drol_fit(data.xs, data.ys, data.x_target, correction="none")
    >>> study = ds.theory.rate_study(ds.datasets.dense_linear(), plug_in, [100, 6400], rounds=20)
    >>> round(study.slope.slope, 1)
    -0.5
    """
    if not isinstance(design, Design) or not callable(estimator) or not hasattr(grid, "__iter__"):
        raise DrolTypeError(
            "`rate_study` takes a design from `ds.datasets`, a function from a sample to a model, "
            "and a list of sample sizes."
        )
    sizes = [options.whole_number(n, "grid") for n in grid]
    if len(set(sizes)) < 2:
        raise DrolValueError("`grid` needs at least two different sample sizes.")
    rounds, level = options.whole_number(rounds, "rounds", 2), options.level(level)
    seed = options.as_seed(seed)
    targets = [
        n_target(n) if callable(n_target) else 2 * n if n_target is None else n_target
        for n in sizes
    ]
    tasks = [
        (design, estimator, n, count, task_seed(seed, r, n))
        for r in range(rounds)
        for n, count in zip(sizes, targets, strict=True)
    ]
    found = options.as_runner(n_jobs, progress).map(_error, tasks, "Rounds")
    errors = pd.DataFrame(np.reshape(found, (rounds, -1)), columns=pd.Index(sizes, name="n"))
    return RateStudy(errors.rename_axis("round"), loglog_slope(sizes, errors.to_numpy(), level))


def _error(design: Design, estimator: Any, n: int, n_target: int, seed: int) -> float:
    return design.error(estimator(design.sample(n, n_target, seed)))
