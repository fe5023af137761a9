"""The robust model's predictions: for the target, for new rows, and for the labelled rows."""

from typing import Any

import numpy as np
import pandas as pd

from drol_stats._crossfit.estimate import Estimate
from drol_stats._data.origin import Origin
from drol_stats._errors import DrolValueError, report
from drol_stats._inputs import options
from drol_stats._inputs.exposure import in_counts
from drol_stats._inputs.frames import Placement
from drol_stats._inputs.new_rows import warn_of_filling
from drol_stats._results import intervals, out_of_sample
from drol_stats._results.checks import outcome
from drol_stats._results.fitted import Fitted
from drol_stats._results.intervals import ENDS
from drol_stats._types import Array


def predict(
    fit: Fitted,
    x: Any,
    interval: Any,
    level: float,
    na_action: str | None,
) -> Any:
    estimate, origin = fit.estimate, fit.origin
    if interval is not None:
        options.choice(interval, "interval", ("confidence", "prediction"))
    if interval == "confidence":
        if x is None:
            raise DrolValueError("For confidence intervals, pass the target's rows as `x`.")
        new, placement = origin.reader.read(x, "x", na_action)
        centre, ends = estimate.mixed(estimate.at(new)), intervals.of_predictions(fit, new, level)
        return placement.spread(np.column_stack([centre, ends]), ["fit", *ENDS])
    values, placement = _averaged_models(estimate, origin, x, na_action)
    predictions = estimate.mixed(values)
    if interval == "prediction":
        width = out_of_sample.prediction_width(fit, options.level(level))
        report(width.findings)
        half = width.at(predictions)
        table = np.column_stack([predictions, predictions - half, predictions + half])
        table = estimate.family.clipped(table)
        return placement.spread(table, ["fit", *ENDS])
    if x is not None and outcome.is_binary(estimate):
        report(outcome.outside_probabilities(predictions))
    return placement.spread(predictions)


def predict_sources(estimate: Estimate, origin: Origin, x: Any) -> pd.DataFrame:
    values, placement = _averaged_models(estimate, origin, x)
    return placement.spread(estimate.family.clipped(values), estimate.nuisance.names)


def _averaged_models(
    estimate: Estimate, origin: Origin, x: Any, na_action: str | None = None
) -> tuple[Array, Placement]:
    if x is None:
        if na_action is not None:
            raise DrolValueError("`na_action` is for new rows `x`. For the target's, see `update`.")
        warn_of_filling(origin.placement)
        values = in_counts(estimate.on_target(), estimate.nuisance.target)
        return values[origin.order] if origin.pooled else values, origin.placement
    rows, placement = origin.reader.read(x, "x", na_action)
    return in_counts(estimate.at(rows), rows.sampling), placement
