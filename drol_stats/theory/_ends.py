"""Read what an interval's function returned, and pair each interval with its truth."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._errors import DrolTypeError, DrolValueError, listing
from drol_stats._inputs import arrays
from drol_stats._types import Array
from drol_stats.datasets._design import Design, Truth
from drol_stats.datasets._labels import INTERCEPT, has_labels

_ENDS = ("lower", "upper")


def ends_and_truth(result: Any, truth: Any, design: Design) -> pd.DataFrame:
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
