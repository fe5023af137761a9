"""The robust model on the labelled rows."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from drol_stats._data.origin import Origin
from drol_stats._results.capabilities import FITTED_VALUES, Capabilities
from drol_stats._types import Array


def fitted(fit: Capabilities, origin: Origin) -> pd.Series:
    return _by_row(_predictions(fit), origin).rename("fitted")


def residuals(fit: Capabilities, origin: Origin) -> pd.Series:
    return _by_row(list(residuals_by_source(fit).values()), origin).rename("residual")


def residuals_by_source(fit: Capabilities) -> dict[Hashable, Array]:
    pairs = zip(_predictions(fit), fit.kept.sources, strict=True)
    return {source.name: source.y - values for values, source in pairs}


def _predictions(fit: Capabilities) -> list[Array]:
    fit.require(FITTED_VALUES)
    estimate = fit.estimate
    return [estimate.mixed(estimate.at(source.x)) for source in fit.kept.unchanged_sources()]


def _by_row(by_source: list[Array], origin: Origin) -> pd.Series:
    assert origin.labelled is not None
    return origin.labelled.spread(np.concatenate(by_source)[origin.order])
