"""Measure how often an interval or a bound covers the truth."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drol_stats._errors import DrolError, DrolTypeError, DrolValueError, warn
from drol_stats._inputs import options
from drol_stats._learners.plugins import blame
from drol_stats._seeds import task_seed
from drol_stats._types import Array, Seed
from drol_stats.datasets._design import Design, Sample
from drol_stats.theory._ends import ends_and_truth
from drol_stats.theory._replications import Cell, replicate

_ROUNDING = 1e-9  # of the largest end or truth: a weight of zero may be off by so much
_MEASURES = ("coverage", "length", "warned", "refused", "silent_miss")
# These say nothing of the interval, so they must not excuse a miss.
_ABOUT_THE_CODE = (
    DeprecationWarning,
    PendingDeprecationWarning,
    FutureWarning,
    ImportWarning,
    ResourceWarning,
)


@dataclass(frozen=True, eq=False, repr=False)
class CoverageStudy:
    """The results of `coverage_study`.

    Attributes
    ----------
    table : DataFrame
        A row for each quantity, with these columns. Each has its Monte Carlo standard error beside
        it, as `coverage_se` and so on. For a share it is Agresti and Coull's, which is not 0 when
        the share is 0 or 1.

        - `coverage`: the share of the intervals given that hold the truth.
        - `length`: their mean length. For a one-sided bound it is the distance from the truth,
          which is negative where the bound fails.
        - `warned`, `refused`: the share of replications with a warning, and with no interval.
        - `silent_miss`: the share of replications in which it missed, and nothing warned.
    overall : Series
        These measures over all the quantities. Their standard errors allow for their dependence.
    intervals : DataFrame
        A row for each replication and quantity, with `lower`, `upper`, `truth`, the measures, and
        any other columns that `interval` returned.
    messages : Series
        For each warning and each reason for a refusal, the number of replications that had it.
    """

    table: pd.DataFrame
    overall: pd.Series
    intervals: pd.DataFrame
    messages: pd.Series

    def __repr__(self) -> str:
        rounds = self.intervals.index.get_level_values("round").nunique()
        shown = self.table[["coverage", "coverage_se", *_MEASURES[1:]]]
        text = shown.to_string(float_format="{:.3f}".format, max_rows=20)
        return f"Coverage study of {rounds} replications\n{text}"


class _Replication(NamedTuple):
    ends: pd.DataFrame | None
    """The columns `lower`, `upper` and `truth`, with a row per quantity; None after a refusal."""
    warnings: set[str]
    refusal: str | None = None


def coverage_study(
    design: Design | Callable[[int], Design],
    interval: Callable[[Sample], Any],
    truth: Any,
    n: Any,
    *,
    n_target: int | Callable[[int], int] | None = None,
    rounds: int = 100,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> CoverageStudy:
    r"""Estimate $P(\text{lower} \le \theta \le \text{upper})$ by simulation.

    Parameters
    ----------
    design : Design or callable
        A design from `drol_stats.datasets`, or a function from n to one.
    interval : callable
        Takes a `Sample`. It returns a tuple ``(lower, upper)`` of numbers or vectors, or a data
        frame with those two columns, as `confint` does. A one-sided bound has one infinite end.
        Labelled ends are matched by label. A list of pairs is not accepted. A `DrolError` counts as
        a refusal, and so do an end that is NaN and the interval (−∞, ∞). Warnings are counted, and
        not shown, except for those about the code itself, such as deprecations.
    truth : number, vector, callable or None
        $\theta$, with an entry for each quantity, or a function from the `Sample` to it. A Series
        or a dict is matched to labelled intervals by its labels. Any other vector is read in
        order, and is refused if the intervals reorder the design's terms or sources. If $\theta$
        depends on the fit, as for `assess`, pass None, and let `interval` return
        ``(lower, upper, truth)`` or a column `truth`.
    n : int, or one per source
        The number of rows in each source.
    n_target : int or callable, optional
        The target's rows, or a function from the largest n to them; twice that n by default.
    rounds : int
        The number of replications.
    seed, n_jobs, progress
        As in `drol_fit`. Python's threads share their warnings, so use processes as workers.

    Returns
    -------
    CoverageStudy

    Examples
    --------
    >>> import drol_stats as ds
    >>> design = ds.datasets.dense_linear()
    >>> def for_weights(data):
    ...     return ds.drol_fit(data.xs, data.ys, data.x_target).confint("weights")
    >>> study = ds.theory.coverage_study(design, for_weights, design.weights, 300, rounds=10)
    >>> list(study.table.index), bool(study.overall["coverage"] > 0.8)
    (['s1', 's2', 's3'], True)
    """
    if not callable(interval):
        raise DrolTypeError("`interval` must be a function from a sample to (lower, upper).")
    cell, seed = Cell.of(design, n, n_target), options.as_seed(seed)
    draws = [(cell, task_seed(seed, r)) for r in range(options.whole_number(rounds, "rounds", 2))]
    runner = options.as_runner(n_jobs, progress)
    replications = replicate(partial(_interval_of, interval, truth), draws, runner)
    study = _summarise(replications)
    if study.overall["refused"] == 1:
        reason = replications[0].refusal or "An end was NaN, or both were infinite."
        warn("no-interval", f"Every replication was refused. The first reason was: {reason}")
    return study


def _interval_of(interval: Any, truth: Any, data: Sample) -> _Replication:
    result = refusal = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = interval(data)
        except DrolError as error:
            refusal = str(error)
    said = set()
    for each in caught:
        if issubclass(each.category, _ABOUT_THE_CODE):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        else:
            said.add(str(each.message))
    if refusal is not None:
        return _Replication(None, said, refusal)
    if callable(truth):
        with blame("`truth` failed"):
            truth = truth(data)
    return _Replication(ends_and_truth(result, truth, data.design), said)


def _summarise(replications: list[_Replication]) -> CoverageStudy:
    given = [each.ends for each in replications if each.ends is not None]
    quantities = given[0].index if given else pd.RangeIndex(1)
    if any(not ends.index.equals(quantities) for ends in given):
        raise DrolValueError(
            "`interval` must return quantities with the same labels in every replication."
        )
    nothing = pd.DataFrame(np.nan, quantities, ["lower", "upper", "truth"])
    stacked = pd.concat([nothing if each.ends is None else each.ends for each in replications])
    has_warned = np.repeat([bool(each.warnings) for each in replications], len(quantities))
    labels = quantities.to_flat_index()
    rounds = range(len(replications))
    index = pd.MultiIndex.from_product([rounds, labels], names=["round", "quantity"])
    intervals = _scored(stacked.set_axis(index), has_warned)
    by_quantity = intervals.groupby("quantity", sort=False)
    table = pd.DataFrame([_means(own) for _, own in by_quantity], labels.rename("quantity"))
    said = Counter(text for each in replications for text in {*each.warnings, each.refusal} if text)
    messages = pd.Series(dict(said.most_common()), name="replications", dtype=int)
    return CoverageStudy(table, _means(intervals), intervals, messages)


def _scored(ends: pd.DataFrame, has_warned: Array) -> pd.DataFrame:
    lower, upper, truth = ends["lower"], ends["upper"], ends["truth"]
    is_whole_line = np.isneginf(lower) & np.isposinf(upper)
    is_refused = lower.isna() | upper.isna() | is_whole_line
    sizes = ends[["lower", "upper", "truth"]].abs()
    slack = _ROUNDING * sizes.where(np.isfinite(sizes), 0).max(axis=1)
    covers = (lower - slack <= truth) & (truth <= upper + slack)
    is_one_sided = np.isinf(lower) != np.isinf(upper)
    first = lower.mask(is_one_sided & np.isinf(lower), truth)
    last = upper.mask(is_one_sided & np.isinf(upper), truth)
    return ends.assign(
        coverage=covers.astype(float).mask(is_refused),
        length=(last - first).mask(is_refused),
        warned=has_warned.astype(float),
        refused=is_refused.astype(float),
        silent_miss=(~covers & ~is_refused & ~has_warned).astype(float),
    )


def _means(intervals: pd.DataFrame) -> pd.Series:
    """Each measure's mean, with a standard error that takes the replications as clusters."""
    found = {}
    for name in _MEASURES:
        values = intervals[name].dropna()
        error_of = _error_of_mean if name == "length" else _error_of_share
        found[name] = values.mean()
        found[f"{name}_se"] = error_of(values) if np.isfinite(found[name]) else np.nan
    return pd.Series(found)


def _error_of_mean(values: pd.Series) -> float:
    totals = (values - values.mean()).groupby("round").sum()
    return float(np.sqrt(len(totals) * totals.var()) / len(values))


def _error_of_share(values: pd.Series) -> float:
    """Return the standard error of a share, with the replications as clusters.

    As Agresti and Coull do, add two replications that are all 0 and two that are all 1.
    """
    by_replication = values.groupby("round")
    typical = by_replication.size().mean()
    counts = np.append(by_replication.size(), [typical] * 4)
    totals = np.append(by_replication.sum(), [0, 0, typical, typical])
    share = totals.sum() / counts.sum()
    return float(np.linalg.norm(totals - share * counts) / counts.sum())
