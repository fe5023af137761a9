"""Measure how fast an estimator's error falls."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from drol_stats._errors import DrolTypeError, DrolValueError, warn
from drol_stats._inputs import arrays, options
from drol_stats._learners.plugins import blame
from drol_stats._results.plots import plot
from drol_stats._seeds import task_seed
from drol_stats._types import Seed
from drol_stats.datasets._aims import aim_of
from drol_stats.datasets._design import Design, Sample
from drol_stats.datasets._process import TEST_ROWS
from drol_stats.theory._replications import (
    as_design,
    prepare_truth,
    target_rows,
    warn_of_small_tables,
)


@dataclass(frozen=True)
class Slope:
    """The least-squares line of the log of the mean error on log x.

    Attributes
    ----------
    slope, intercept : float
        The line's coefficients.
    standard_error, lower, upper : float
        The slope's Monte Carlo error and interval. They do not allow for a curved relation.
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
        The errors, with a row per replication and a column per sample size.
    slope : Slope
        The line through the mean errors, on logarithmic axes.
    """

    errors: pd.DataFrame
    slope: Slope

    def plot(self, ax: Any = None, *, label: str = "") -> Any:
        """Draw the mean error against n on log axes, new ones by default, and return them.

        The bars are two Monte Carlo standard errors, and the line is the fitted one. To compare
        estimators, draw each study on the same `ax` with a `label` of its own.
        """
        return plot(partial(_draw, self), "rate", ax, 0, {"label": label})

    def __repr__(self) -> str:
        slope = self.slope
        table = pd.DataFrame({"mean error": self.errors.mean(), "std_error": self.errors.sem()})
        return (
            f"Rate study of {len(self.errors)} replications: the error goes as "
            f"n^{slope.slope:.3f}, with a standard error of {slope.standard_error:.3f}.\n"
            + table.to_string(float_format="{:.4g}".format)
        )


class _Score(NamedTuple):
    error: float
    doubts: Sequence[str]
    """Warnings to give in the main process, since a worker's own do not reach the user."""


def _draw(study: RateStudy, ax: Any, label: str) -> None:
    errors, slope = study.errors, study.slope
    sizes = errors.columns.to_numpy(float)
    text = f"slope {slope.slope:.2f} ({slope.lower:.2f} to {slope.upper:.2f})"
    text = f"{label}: {text}" if label else text
    (line,) = ax.plot(sizes, np.exp(slope.intercept) * sizes**slope.slope, lw=1, label=text)
    ax.errorbar(sizes, errors.mean(), 2 * errors.sem(), fmt="o", ms=4, color=line.get_color())
    ax.set(xscale="log", yscale="log", xlabel="rows per source, n", ylabel="mean error")
    ax.set_xticks(sizes, [f"{n:,.0f}" for n in sizes])
    ax.set_xticks([], minor=True)
    low, high = ax.get_ylim()
    ax.yaxis.get_major_locator().set_params(subs=(1, 2, 5) if high > 6 * low else range(1, 10))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("")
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
    errors : array of shape (replications, points)
        Each replication's error at each position.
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
    """
    table = arrays.as_rows(errors, "`errors`")[0].copy()
    points = arrays.as_outcome(x, "`x`", table.shape[1])
    level, mean = options.level(level), table.mean(axis=0)
    if len(table) < 2 or np.ptp(points) == 0:
        raise DrolValueError("A slope needs two replications in `errors` and two different `x`.")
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
    design: Design | Callable[[int], Design],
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
) -> RateStudy:
    r"""Estimate $b$ in $E\|\hat f - f^*\| \propto n^b$ by simulation.

    Parameters
    ----------
    design : Design or callable
        A design from `drol_stats.datasets`, or a function from n to one, as when p grows with n.
    estimator : callable
        Takes a `Sample`. It returns a model with `predict`, a function of the rows, or slopes; or
        anything that your `error` takes.
    grid : sequence of int
        The sample sizes n. Every source has n rows.
    n_target : int or callable, optional
        The target's rows, or a function from n to them; 2n by default.
    rounds : int
        The replications at each n.
    level : float
        The confidence level of the slope's interval.
    seed, n_jobs, progress
        As in `drol_fit`.
    error : callable, optional
        Takes the estimator's result and the `Sample`, and returns a number that is not negative.
        The default is `Design.error`, which follows the options of a `DrolFit`.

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

    The error of the weights, in a design that grows wider with n:

    >>> def wider(n):
    ...     return ds.datasets.sparse_linear(p=n // 10, s=3)
    >>> def of_weights(fit, data):
    ...     return abs(fit.weights - data.design.weights).max()
    >>> ds.theory.rate_study(wider, plug_in, [100, 400], rounds=5, error=of_weights).errors.shape
    (5, 2)
    """
    if not callable(estimator) or not hasattr(grid, "__iter__"):
        raise DrolTypeError(
            "`rate_study` takes a design from `ds.datasets`, a function from a sample to a model, "
            "and a list of sample sizes."
        )
    if error is not None and not callable(error):
        raise DrolTypeError("`error` must be a function of the estimator's result and the sample.")
    sizes = [options.whole_number(n, "grid") for n in grid]
    if len(set(sizes)) < 2:
        raise DrolValueError("`grid` needs at least two different sample sizes.")
    rounds, level = options.whole_number(rounds, "rounds", 2), options.level(level)
    seed, runner = options.as_seed(seed), options.as_runner(n_jobs, progress)
    designs = {n: as_design(design, n) for n in sizes}
    targets = {n: target_rows(n_target, n) for n in sizes}
    draws = []
    for n in sizes:
        prepare_truth(designs[n], max(n, targets[n]), runner)
        draws += designs[n]._table_draws(designs[n]._sizes(n), targets[n])
    warn_of_small_tables(draws)
    tasks = [
        (designs[n], estimator, error, n, targets[n], task_seed(seed, r, n))
        for r in range(rounds)
        for n in sizes
    ]
    found = runner.map(_one_error, tasks, "Replications")
    for doubt in dict.fromkeys(doubt for each in found for doubt in each.doubts):
        warn(doubt)
    values = np.reshape([each.error for each in found], (rounds, -1))
    errors = pd.DataFrame(values, columns=pd.Index(sizes, name="n"))
    return RateStudy(errors.rename_axis("round"), loglog_slope(sizes, errors.to_numpy(), level))


def _one_error(
    design: Design, estimator: Any, error: Any, n: int, n_target: int, seed: int
) -> _Score:
    data = design.sample(n, n_target, seed)
    try:
        estimate = estimator(data)
    except Exception as failure:
        failure.add_note(f"The estimator failed on design.sample({n}, {n_target}, seed={seed}).")
        raise
    if error is None:
        aim = aim_of(estimate, design, design.sources)
        return _Score(design._error_from(aim, estimate, TEST_ROWS), aim.doubts)
    with blame(f"`error(estimate, sample)` failed at n = {n}"):
        value = error(estimate, data)
        if np.size(value) != 1:
            raise DrolValueError(f"it must return one number, not shape {np.shape(value)}.")
        return _Score(options.number(np.asarray(value).item(), "error", least=0), [])
