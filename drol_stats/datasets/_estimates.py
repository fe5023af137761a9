"""Read an estimate in any form as a function of a design's rows."""

from typing import Any

import numpy as np
import pandas as pd

from drol_stats._api.fit import DrolFit
from drol_stats._crossfit.benchmark import predict_given
from drol_stats._errors import DrolTypeError, DrolValueError
from drol_stats._inputs import arrays
from drol_stats._inputs.sources import Covariates
from drol_stats._learners import plugins
from drol_stats._rows import Rows
from drol_stats._types import Array
from drol_stats.datasets._row_functions import RowFunction


def as_row_function(model: Any, columns: tuple[str, ...], argument: str) -> RowFunction:
    """A model with `predict`, a function of the rows, or a vector of slopes."""
    if not (hasattr(model, "predict") or callable(model)):
        return RowFunction.linear(_given_coefficients(model, columns, argument)[:, None])
    if (coef := _known_coefficients(model, columns)) is not None:
        return RowFunction.linear(coef[:, None])
    needs_frame = getattr(model, "formula", None) is not None

    def at(x: Array) -> Array:
        frame = pd.DataFrame(x, columns=columns) if needs_frame else None
        with plugins.blame(f"{argument} failed on the design's rows"):
            values = predict_given(model, Covariates(Rows(x), columns, frame))
            return plugins.checked_predictions(values, len(x))[:, None]

    return RowFunction(at)


def benchmark_of(fit: DrolFit, columns: tuple[str, ...]) -> Any:
    """A fit's benchmark in the form that `Design.truth` takes, with any offset of its formula."""
    evidence = fit._estimate.evidence
    is_plain = fit.formula is None or (evidence.benchmark.rule is None and not evidence.has_offset)
    if is_plain:
        return fit._estimate.settings.benchmark

    def benchmark(x: Array) -> Array:
        rows, _ = fit._origin.reader.read(pd.DataFrame(x, columns=columns), "x")
        offset = 0.0 if rows.offset is None else rows.offset
        return evidence.benchmark.at(rows, "the design's rows") + offset

    return benchmark


def _given_coefficients(slopes: Any, columns: tuple[str, ...], argument: str) -> Array:
    p = len(columns)
    if not np.ndim(slopes):
        raise DrolTypeError(
            f"{argument} must be a model with `predict`, a function of the rows or a vector of "
            f"slopes, not {type(slopes).__name__}."
        )
    if isinstance(slopes, pd.Series) and set(slopes.index) - {"(Intercept)"} == set(columns):
        slopes = slopes.reindex(["(Intercept)", *columns], fill_value=0.0)
    coef = arrays.as_outcome(slopes, argument)
    if len(coef) not in (p, p + 1):
        raise DrolValueError(
            f"{argument} has {len(coef)} coefficients, and the design has {p} covariates. Give "
            f"{p} slopes, or an intercept and then {p} slopes."
        )
    return coef if len(coef) == p + 1 else np.append(0.0, coef)


def _known_coefficients(model: Any, columns: tuple[str, ...]) -> Array | None:
    """The intercept and slopes of a model that is linear in exactly these columns."""
    linear = plugins.as_linear(model)
    if linear is not None and len(linear.coef) == len(columns):
        return np.append(linear.intercept, linear.coef)
    if isinstance(model, DrolFit) and model._estimate.evidence.has_offset:
        return None
    coef = getattr(model, "coef", None)
    names = (columns, arrays.default_columns(len(columns)))
    if isinstance(coef, pd.Series) and tuple(coef.index[1:]) in names:
        return coef.to_numpy()
    return None
