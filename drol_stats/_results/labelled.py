"""The robust model on the labelled rows."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from drol_stats._data.origin import Origin
from drol_stats._inputs.exposure import in_counts
from drol_stats._results.capabilities import FITTED_VALUES, Capabilities
from drol_stats._types import Array


def fitted(fit: Capabilities, origin: Origin) -> pd.Series:
    return _by_row(_predictions(fit), fit, origin).rename("fitted")


def residuals(fit: Capabilities, origin: Origin) -> pd.Series:
    return _by_row(list(residuals_by_source(fit).values()), fit, origin).rename("residual")


def residuals_by_source(fit: Capabilities) -> dict[Hashable, Array]:
    """With an exposure, these are the residuals of the rates."""
    pairs = zip(_predictions(fit), fit.kept.sources, strict=True)
    return {source.name: source.y - values for values, source in pairs}


def count_residuals(fit: Capabilities) -> dict[Hashable, Array]:
    """With an exposure, these are the residuals of the counts, as in `residuals`."""
    pairs = zip(residuals_by_source(fit).values(), fit.kept.sources, strict=True)
    return {source.name: in_counts(values, source.x.sampling) for values, source in pairs}


def _predictions(fit: Capabilities) -> list[Array]:
    fit.require(FITTED_VALUES)
    estimate = fit.estimate
    return [estimate.mixed(estimate.at(source.x)) for source in fit.kept.unchanged_sources()]


def _by_row(by_source: list[Array], fit: Capabilities, origin: Origin) -> pd.Series:
    assert origin.labelled is not None
    counts = map(in_counts, by_source, [source.x.sampling for source in fit.kept.sources])
    return origin.labelled.spread(np.concatenate(list(counts))[origin.order])
