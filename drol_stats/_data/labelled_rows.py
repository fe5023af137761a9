"""Read labelled rows to score a fit on, in the form that the fit was given its data."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drol_stats._data import tables
from drol_stats._data.alignment import aligned, index_of
from drol_stats._data.arrays import as_weights
from drol_stats._data.formula.design import Outcome
from drol_stats._data.new_rows import group_codes, locator
from drol_stats._data.outcomes import TwoLevels, as_coded_outcome
from drol_stats._data.reading import Origin
from drol_stats._data.sources import Covariates, by_source, source_names
from drol_stats._messages import DrolTypeError, DrolValueError, warn
from drol_stats._types import Array

ALL = "all"


class Labelled(NamedTuple):
    name: Hashable
    x: Covariates
    y: Array
    weights: Array


def read_labelled(
    origin: Origin, levels: TwoLevels | None, data: Any, y: Any, sample_weight: Any
) -> list[Labelled]:
    """Return the complete rows of each source, and warn of any that are left out."""
    if origin.reader.design is not None:
        parts = _of_frame(origin, levels, data, y, sample_weight)
    elif y is None:
        raise DrolTypeError("After `drol_fit`, pass the rows `x` and their outcomes `y`.")
    else:
        parts = _of_arrays(levels, data, y, sample_weight)
    found, left_out = [], 0
    for name, x, outcome, weights in parts:
        rows, placement = origin.reader.read(x, "data")
        if len(outcome) != len(placement.kept):
            raise DrolValueError(f"`y` has {len(outcome)} values for {len(placement.kept)} rows.")
        is_used = placement.kept & ~np.isnan(outcome) & (weights > 0)
        left_out += int(np.sum(~is_used))
        if not is_used.any():
            is_labelled = np.any(~np.isnan(outcome) & (weights > 0))
            cause = "all its covariates" if is_labelled else "an outcome and a positive weight"
            can_fill = is_labelled and origin.outcome is not None
            remedy = ' A fit with na_action="impute" fills them.' * bool(can_fill)
            raise DrolValueError(f"Source {name!r} has no row to score: none has {cause}.{remedy}")
        used = rows.subset(np.flatnonzero(is_used[placement.kept]))
        found.append(Labelled(name, used, outcome[is_used], weights[is_used]))
    if left_out:
        warn(
            "rows-left-out",
            f"{left_out} rows were not scored, for a missing value or a weight of zero.",
        )
    return found


def as_fitted_outcome(origin: Origin, x: Any, y: Any) -> Any:
    """If `y` is the column of `x` that the fit's outcome was computed from, return the outcome."""
    outcome = origin.outcome
    if outcome is None or outcome.expression.is_column or not tables.is_table(x) or np.ndim(y) != 1:
        return y
    frame, names = tables.as_frame(x, "x"), list(outcome.expression.columns)
    given = tables.as_series(y).astype(object).reset_index(drop=True)
    columns = (frame[name].astype(object).reset_index(drop=True) for name in names if name in frame)
    return _evaluated(outcome, frame, outcome.levels) if any(map(given.equals, columns)) else y


def _of_frame(
    origin: Origin, levels: TwoLevels | None, data: Any, y: Any, sample_weight: Any
) -> list[tuple[Hashable, Any, Array, Array]]:
    frame = tables.as_frame(data, "data")
    assert origin.outcome is not None
    if not len(frame):
        raise DrolValueError("`data` has no rows.")
    outcome = _evaluated(origin.outcome, frame, levels) if y is None else _outcome(y, frame, levels)
    if sample_weight is None and origin.weight_column in frame.columns:
        sample_weight = origin.weight_column
    if isinstance(sample_weight, str):
        tables.require_columns(frame, [sample_weight], "For `sample_weight`, `data`")
        column = frame[sample_weight]
        sample_weight = column.mask(column.isna(), 0)  # such rows are counted as not scored
    weights = _weights(sample_weight, frame, len(frame))
    if origin.group_column not in frame.columns:
        return [(ALL, frame, outcome, weights)]
    labels = tables.with_clean_labels(frame[origin.group_column])
    if labels.isna().any():
        warn(
            "rows-left-out",
            f"{labels.isna().sum()} rows were not scored, since they name no source.",
        )
    names, codes = group_codes(labels, labels.notna().to_numpy())
    masks = [codes == code for code in range(len(names))]
    return [(name, frame[m], outcome[m], weights[m]) for name, m in zip(names, masks, strict=True)]


def _evaluated(outcome: Outcome, frame: pd.DataFrame, levels: TwoLevels | None) -> Array:
    """Evaluate the outcome on new rows, coded by the fit's `levels`. It is NaN where missing."""
    names = list(outcome.expression.columns)
    frame = tables.selected(frame, names, "For the outcome, `data`")
    if outcome.expression.is_column:
        return as_coded_outcome(frame[names[0]], "The outcome", levels, allow_nan=True)
    rows, y = (
        np.flatnonzero(~tables.missing_cells(frame, names).any(axis=1)),
        np.full(len(frame), np.nan),
    )
    if len(rows):
        y[rows] = outcome.on_new_rows(frame, rows, locator(frame, lambda _: "`data`", rows))
    return y


def _of_arrays(
    levels: TwoLevels | None, xs: Any, ys: Any, sample_weight: Any
) -> list[tuple[Hashable, Any, Array, Array]]:
    is_list = isinstance(ys, list | tuple) and len(ys) > 0 and np.ndim(ys[0]) > 0
    if not (is_list or isinstance(ys, Mapping)):
        xs, ys = {ALL: xs}, {ALL: ys}
        sample_weight = None if sample_weight is None else {ALL: sample_weight}
    names, found = source_names(xs), []
    given = [None] * len(names)
    if sample_weight is not None:
        given = by_source(sample_weight, names, "sample_weight")
    each = zip(names, by_source(xs, names, "x"), by_source(ys, names, "y"), given, strict=True)
    for name, x, y, weights in each:
        outcome = _outcome(y, x, levels)
        found.append((name, x, outcome, _weights(weights, x, len(outcome))))
    return found


def _outcome(y: Any, x: Any, levels: TwoLevels | None) -> Array:
    count = len(x) if isinstance(x, pd.DataFrame) else None
    return as_coded_outcome(aligned(y, index_of(x), "`y`"), "`y`", levels, count, allow_nan=True)


def _weights(given: Any, x: Any, count: int) -> Array:
    if given is None:
        return np.ones(count)
    return as_weights(aligned(given, index_of(x), "`sample_weight`"), "`sample_weight`", count)
