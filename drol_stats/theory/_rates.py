"""Measure how fast an estimator's error falls."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from drol_stats._data import arrays, options
from drol_stats._messages import DrolTypeError, DrolValueError, DrolWarning, warn
from drol_stats._models.users import blame
from drol_stats._report.plots.style import plot
from drol_stats._seeds import task_seed
from drol_stats._types import Seed
from drol_stats.datasets._design import Design, Sample
from drol_stats.theory._replications import Cell, replicate


@dataclass(frozen=True)
class Slope:
    """The least-squares line of the log of the mean error on log x.

    Attributes
    ----------
    slope, intercept : float
        The line's coefficients.
    standard_error, lower, upper : float
        The slope's Monte Carlo error and interval. They do not allow for a curved relation, and
        are NaN if only the mean errors are known.
    """

    slope: float
    intercept: float
    standard_error: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False, repr=False)
class RateStudy:
    """The results of `rate_study`.

    Attributes
    ----------
    errors : DataFrame
        The errors, with a row per replication and a column per point. A column's label is the
        point's `rate`, or without one the size of its smallest source.
    slope : Slope
        The line through the mean errors, on logarithmic axes.
    """

    errors: pd.DataFrame
    slope: Slope

    def plot(self, ax: Any = None, *, label: str = "") -> Any:
        """Draw the mean error against n, or the rate, on log axes, and return them.

        The bars are two Monte Carlo standard errors, and the line is the fitted one. To compare
        estimators, draw each study on the same `ax` with a `label` of its own.
        """
        return plot(partial(_draw, self), "rate", ax, 0, {"label": label})

    def __repr__(self) -> str:
        slope = self.slope
        table = self.errors.agg(["mean", "sem"]).T.set_axis(["mean error", "std_error"], axis=1)
        return (
            f"Rate study of {len(self.errors)} replications: the error goes as "
            f"{self.errors.columns.name}^{slope.slope:.3f}, with a standard error of "
            f"{slope.standard_error:.3f}.\n" + table.to_string(float_format="{:.4g}".format)
        )


def _draw(study: RateStudy, ax: Any, label: str) -> None:
    errors, slope = study.errors, study.slope
    x, is_size = errors.columns.to_numpy(float), errors.columns.name == "n"
    text = f"slope {slope.slope:.2f} ({slope.lower:.2f} to {slope.upper:.2f})"
    text, ends = f"{label}: {text}" if label else text, np.array([x.min(), x.max()])
    (line,) = ax.plot(ends, np.exp(slope.intercept) * ends**slope.slope, lw=1, label=text)
    ax.errorbar(x, errors.mean(), 2 * errors.sem(), fmt="o", ms=4, color=line.get_color())
    name = "rows per source, n" if is_size else errors.columns.name
    ax.set(xscale="log", yscale="log", xlabel=name, ylabel="mean error")
    for axis, (low, high) in ((ax.xaxis, ax.get_xlim()), (ax.yaxis, ax.get_ylim())):
        steps = (1,) if high > 300 * low else (1, 2, 5) if high > 6 * low else range(1, 10)
        axis.get_major_locator().set_params(subs=steps)
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    if is_size:
        ax.set_xticks(x, [f"{n:,.0f}" for n in x])
        ax.set_xticks([], minor=True)
    ax.legend(frameon=False)


def loglog_slope(x: Any, errors: Any, level: float = 0.95) -> Slope:
    r"""Regress the log of the mean error on the log of `x`.

    The slope is $\sum_j c_j \log \bar e_j$ for the least-squares contrast $c$. Its standard error
    is that of the mean over replications $r$ of $\sum_j c_j e_{rj} / \bar e_j$. So the errors of
    one replication may be dependent, as when it uses one draw of the design at every point.

    Parameters
    ----------
    x : vector of shape (points,)
        The positions, such as the sample sizes.
    errors : array of shape (replications, points), or vector of shape (points,)
        Each replication's error at each position, or their means. Means alone give no standard
        error.
    level : float
        The confidence level.

    Returns
    -------
    Slope

    Examples
    --------
    >>> import drol_stats as ds
    >>> round(ds.theory.loglog_slope([1, 100], [[1.0, 0.11], [1.0, 0.09]]).slope, 6)
    -0.5
    >>> round(ds.theory.loglog_slope([1, 10, 100], [1.0, 0.1, 0.01]).slope, 6)
    -1.0
    """
    table = arrays.as_rows(errors, "`errors`")[0].copy()
    table = table.T if np.ndim(errors) == 1 else table
    if len(points := arrays.as_outcome(x, "`x`")) != table.shape[1]:
        raise DrolValueError(f"`x` has {len(points)} points, and `errors` has {table.shape[1]}.")
    level, mean = options.level(level), table.mean(axis=0)
    if np.ptp(points) == 0:
        raise DrolValueError("A slope needs two different values of `x`.")
    if points.min() <= 0 or mean.min() <= 0:
        raise DrolValueError("`x` and the means of `errors` must be positive, to take logarithms.")
    centred = np.log(points) - np.log(points).mean()
    contrast = centred / (centred @ centred)
    slope = float(contrast @ np.log(mean))
    error = float(pd.Series(table / mean @ contrast).sem())
    half = float(stdtrit(len(table) - 1, (1 + level) / 2)) * error
    intercept = float(np.mean(np.log(mean) - slope * np.log(points)))
    return Slope(slope, intercept, error, slope - half, slope + half)


def rate_study(
    design: Design | Sequence[Design] | Callable[[Any], Design],
    estimator: Callable[[Sample], Any],
    grid: Any,
    *,
    n_target: int | Callable[[int], int] | None = None,
    rounds: int = 100,
    level: float = 0.95,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    error: Callable[[Any, Sample], float] | None = None,
    rate: Sequence[float] | Callable[[Design, Any], float] | None = None,
) -> RateStudy:
    r"""Estimate $b$ in $E\|\hat f - f^*\| \propto n^b$ by simulation, or the same for any rate.

    Parameters
    ----------
    design : Design, list of Design, or callable
        A design from `drol_stats.datasets`, one for each point of the `grid`, or a function from a
        point to one.
    estimator : callable
        Takes a `Sample`. It returns a model with `predict`, a function of the rows, or slopes; or
        anything that your `error` takes.
    grid : sequence
        The sample size at each point: a number of rows for every source, or one for each. As in
        the paper, n is then the smallest.
    n_target : int or callable, optional
        The target's rows, or a function from the largest source's rows to them. The default is
        twice those.
    rounds : int
        The replications at each point.
    level : float
        The confidence level of the slope's interval.
    seed, n_jobs, progress
        As in `drol_fit`.
    error : callable, optional
        Takes the estimator's result and the `Sample`, and returns a number that is not negative.
        The default is `Design.error`, which follows the options of a `DrolFit`.
    rate : sequence of float, or callable, optional
        The rate at each point, or a function from its design and its entry of `grid` to that. The
        error is then regressed on the rate, in place of n, and so should have a slope of 1. A
        Series' name labels the plot's axis.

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

    The error of the weights, against √(log p / n):

    >>> import numpy as np
    >>> designs = [ds.datasets.sparse_linear(p=p, s=3) for p in (200, 50, 50)]
    >>> def of_weights(fit, data):
    ...     return abs(fit.weights - data.design.truth().weights).max()
    >>> def rate(design, n):
    ...     return np.sqrt(np.log(design.p) / np.min(n))
    >>> grid = [100, 100, (400, 500, 900)]
    >>> study = ds.theory.rate_study(designs, plug_in, grid, rounds=5, error=of_weights, rate=rate)
    >>> study.errors.columns.round(2).tolist()
    [0.23, 0.2, 0.1]
    """
    if not callable(estimator) or not hasattr(grid, "__iter__"):
        raise DrolTypeError(
            "`rate_study` takes a design from `ds.datasets`, a function from a sample to a model, "
            "and a list of sample sizes."
        )
    if error is not None and not callable(error):
        raise DrolTypeError("`error` must be a function of the estimator's result and the sample.")
    grid = [int(n) if isinstance(n, float) and n.is_integer() else n for n in grid]
    grid = [
        n if np.ndim(n) or hasattr(n, "keys") else options.whole_number(n, "grid") for n in grid
    ]
    designs = design if isinstance(design, list | tuple) else [design] * len(grid)
    if len(designs) != len(grid):
        raise DrolValueError(
            f"`design` has {len(designs)} designs for {len(grid)} sizes in `grid`."
        )
    cells = [Cell.of(each, n, n_target) for each, n in zip(designs, grid, strict=True)]
    points = _points(cells, grid, rate)
    rounds, level = options.whole_number(rounds, "rounds", 2), options.level(level)
    seed, runner = options.as_seed(seed), options.as_runner(n_jobs, progress)
    draws = [(cell, task_seed(seed, r, min(cell.sizes))) for r in range(rounds) for cell in cells]
    values, said = zip(*replicate(partial(_error_of, estimator, error), draws, runner), strict=True)
    for code, count in Counter(code for own in said for code in own).items():
        first = next(own[code] for own in said if code in own)
        warn(code, f"In {count} of {len(said)} samples, there was a warning like this: {first}")
    errors = pd.DataFrame(np.reshape(values, (rounds, -1)), columns=points).rename_axis("round")
    return RateStudy(errors, loglog_slope(points, errors.to_numpy(), level))


def _points(cells: Sequence[Cell], grid: Sequence[Any], rate: Any) -> pd.Index:
    """Return each cell's place on the horizontal axis."""
    sizes = [min(cell.sizes) for cell in cells]
    if rate is None:
        if len(set(sizes)) < 2:
            raise DrolValueError("`grid` needs at least two different sample sizes, or a `rate`.")
        return pd.Index(sizes, name="n")
    with blame("`rate(design, n)` failed"):
        given = list(map(rate, [cell.design for cell in cells], grid)) if callable(rate) else rate
    rates = arrays.as_outcome(given, "`rate`", len(cells))
    if len(set(rates)) < 2 or rates.min() <= 0:
        raise DrolValueError("`rate` must be positive, and must take at least two values.")
    return pd.Index(rates, name=getattr(rate, "name", None) or "rate")


def _error_of(estimator: Any, error: Any, data: Sample) -> tuple[float, dict[str, str]]:
    """Return the error, and the texts of our warnings by code. A worker's own would be lost."""
    with warnings.catch_warnings(record=True, action="always", category=DrolWarning) as caught:
        estimate = estimator(data)
        value = data.design.error(estimate) if error is None else _by_user(error, estimate, data)
    said: dict[str, str] = {}
    for each in caught:
        if isinstance(each.message, DrolWarning):
            said.setdefault(each.message.code, str(each.message))
        else:
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
    return value, said


def _by_user(error: Any, estimate: Any, data: Sample) -> float:
    with blame(f"`error(estimate, sample)` failed at n = {min(map(len, data.ys.values()))}"):
        value = error(estimate, data)
        if np.size(value) != 1:
            raise DrolValueError(f"it must return one number, not shape {np.shape(value)}.")
        return options.number(np.asarray(value).item(), "error", least=0)
