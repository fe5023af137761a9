"""Measure how often an interval or a bound covers the truth."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drol_stats._data import arrays, options
from drol_stats._messages import DrolError, DrolTypeError, DrolValueError, listing, warn
from drol_stats._models.users import blame
from drol_stats._seeds import task_seed
from drol_stats._types import Array, Seed
from drol_stats.datasets._design import Design, Sample, Truth
from drol_stats.datasets._row_functions import INTERCEPT, has_labels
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
    return _Replication(_ends_and_truth(result, truth, data.design), said)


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


# Read what an interval's function returned, and pair each interval with its truth.

_ENDS = ("lower", "upper")


def _ends_and_truth(result: Any, truth: Any, design: Design) -> pd.DataFrame:
    """Return a row for each quantity, with `lower`, `upper`, `truth` and any other columns."""
    ends, own_truth = _split(result)
    if (truth is None) == (own_truth is None):
        raise DrolValueError(
            "Give the truth once: as the argument `truth`, or with truth=None in the result of "
            "`interval`."
        )
    _require_intervals(ends)
    given = own_truth if truth is None else truth
    return ends.assign(truth=_truth_values(given, ends.index, design))


def _split(result: Any) -> tuple[pd.DataFrame, Any]:
    """Return the ends, and the truth that came with them or else None."""
    if isinstance(result, pd.Series) and set(_ENDS) <= set(result.index):
        result = result.to_frame().T
    if isinstance(result, tuple | list) and len(result) in (2, 3):
        _refuse_pairs(result)
        own_truth = result[2] if len(result) == 3 else None
        return _paired(result[0], result[1], own_truth), own_truth
    if not isinstance(result, pd.DataFrame):
        raise DrolTypeError(
            "`interval` must return a tuple (lower, upper), or a data frame with those columns, "
            f"not {type(result).__name__}. For a lower bound, return (bound, np.inf)."
        )
    if absent := [end for end in _ENDS if end not in result]:
        raise DrolValueError(
            f"`interval` returned a data frame that lacks {listing(absent)}; its columns are "
            f"{listing(result.columns)}. For lower bounds, add `.assign(upper=np.inf)`."
        )
    return result.astype(dict.fromkeys(_ENDS, float)), result.get("truth")


def _refuse_pairs(parts: Sequence[Any]) -> None:
    """Refuse two or three short sequences, which could be intervals or vectors of their ends."""
    has_shape = all(hasattr(part, "__len__") and np.shape(part) in ((2,), (3,)) for part in parts)
    has_form = isinstance(parts, list) or all(isinstance(part, tuple) for part in parts)
    if has_shape and has_form:
        raise DrolValueError(
            f"`interval` returned {len(parts)} short sequences, which could be intervals or "
            "vectors of ends. Return a tuple of arrays (lower, upper), or for intervals, "
            '`pd.DataFrame(intervals, columns=["lower", "upper"])`.'
        )


def _paired(lower: Any, upper: Any, truth: Any) -> pd.DataFrame:
    """Return the ends as a data frame, matched by label. A single end serves every quantity."""
    lower, upper = _as_series_if_dict(lower), _as_series_if_dict(upper)
    if _is_labelled(lower) and _is_labelled(upper):
        upper = _in_order_of(lower, upper)
    remedy = "Return numbers, or vectors of them."
    ends = [np.atleast_1d(arrays.as_numbers(end, "An end", remedy)) for end in (lower, upper)]
    if any(end.ndim > 1 for end in ends) or len({len(end) for end in ends} - {1}) > 1:
        shapes = listing(end.shape for end in ends)
        raise DrolValueError(f"`interval` returned ends that do not match: shapes {shapes}.")
    labels = next((end.index for end in (lower, upper) if _is_labelled(end)), None)
    if labels is None and all(len(end) == 1 for end in ends):
        labels = truth.index if _is_labelled(truth) else pd.RangeIndex(np.size(truth))
    count = max(map(len, ends)) if labels is None else len(labels)
    if any(len(end) not in (1, count) for end in ends):
        raise DrolValueError("`interval` returned ends that do not match: one has a single label.")
    columns = [np.broadcast_to(end, count) for end in ends]
    return pd.DataFrame(dict(zip(_ENDS, columns, strict=True)), labels)


def _in_order_of(lower: pd.Series, upper: pd.Series) -> pd.Series:
    if upper.index.equals(lower.index):
        return upper
    if not upper.index.is_unique or set(upper.index) != set(lower.index):
        raise DrolValueError(
            f"`interval` returned lower ends for {listing(lower.index)}, but upper ends for "
            f"{listing(upper.index)}. Give both the same labels."
        )
    return upper.reindex(lower.index)


def _require_intervals(ends: pd.DataFrame) -> None:
    if ends.empty or not ends.index.is_unique:
        raise DrolValueError("`interval` must return at least one row, each with its own label.")
    if (ends["lower"] > ends["upper"]).any():
        raise DrolValueError("`interval` returned a lower end that is above its upper end.")


def _truth_values(truth: Any, labels: pd.Index, design: Design) -> Array:
    if isinstance(truth, Truth):
        raise DrolTypeError(
            "`truth` must be the true value of what the intervals are for, not a whole Truth. "
            "Pass its `value`, `weights` or `coef`."
        )
    truth = _as_series_if_dict(truth)
    is_matched = _is_labelled(truth) and (has_labels(labels) or set(truth.index) == set(labels))
    if is_matched:
        truth = _by_label(truth, labels)
    numbers = arrays.as_numbers(np.atleast_1d(truth), "`truth`", "Give a number or a vector.")
    values = arrays.as_outcome(numbers, "`truth`")
    if np.ndim(truth) and len(values) != len(labels):
        raise DrolValueError(f"`truth` has {len(values)} values for {len(labels)} intervals.")
    if not is_matched and np.ptp(values) > 0:
        _require_the_designs_order(labels, design)
    return np.broadcast_to(values, len(labels))


def _by_label(truth: pd.Series, labels: pd.Index) -> pd.Series:
    if absent := [label for label in labels if label not in truth.index]:
        raise DrolValueError(f"`truth` has no entry for {listing(absent)}.")
    return truth.loc[labels]


def _require_the_designs_order(labels: pd.Index, design: Design) -> None:
    """Raise an error unless the intervals follow the design's order of sources or terms.

    A truth without labels could be in either order, so the two must agree.
    """
    for known in (design.sources, (INTERCEPT, *design._columns)):
        places = {name: j for j, name in enumerate(known)}
        found = [places[label] for label in labels if label in places]
        if found != sorted(found):
            raise DrolValueError(
                f"The intervals are for {listing(labels)}, which is not the design's order, and "
                "`truth` has no labels to match them by. Pass a Series, such as "
                "`design.truth().coef` or `pd.Series(design.weights, design.sources)`."
            )


def _as_series_if_dict(values: Any) -> Any:
    return pd.Series(dict(values)) if isinstance(values, Mapping) else values


def _is_labelled(values: Any) -> bool:
    return isinstance(values, pd.Series) and has_labels(values.index)
