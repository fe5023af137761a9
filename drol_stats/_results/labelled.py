"""The robust model on the labelled rows."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from drol_stats._inputs.exposure import in_counts
from drol_stats._results.fitted import FITTED_VALUES, Fitted
from drol_stats._types import Array


def fitted(fit: Fitted) -> pd.Series:
    return _by_row(_predictions(fit), fit).rename("fitted")


def residuals(fit: Fitted) -> pd.Series:
    return _by_row(list(residuals_by_source(fit).values()), fit).rename("residual")


def residuals_by_source(fit: Fitted) -> dict[Hashable, Array]:
    """With an exposure, these are the residuals of the rates."""
    pairs = zip(_predictions(fit), fit.data.sources, strict=True)
    return {source.name: source.y - values for values, source in pairs}


def count_residuals(fit: Fitted) -> dict[Hashable, Array]:
    """With an exposure, these are the residuals of the counts, as in `residuals`."""
    pairs = zip(residuals_by_source(fit).values(), fit.data.sources, strict=True)
    return {source.name: in_counts(values, source.x.sampling) for values, source in pairs}


def _predictions(fit: Fitted) -> list[Array]:
    fit.require(FITTED_VALUES)
    estimate = fit.estimate
    return [estimate.mixed(estimate.at(source.x)) for source in fit.data.unchanged_sources()]


def _by_row(by_source: list[Array], fit: Fitted) -> pd.Series:
    assert fit.origin.labelled is not None
    counts = map(in_counts, by_source, [source.x.sampling for source in fit.data.sources])
    return fit.origin.labelled.spread(np.concatenate(list(counts))[fit.origin.order])
