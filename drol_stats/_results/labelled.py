"""The robust model on the labelled rows."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from drol_stats._crossfit.estimate import Estimate
from drol_stats._data.kept_rows import KeptRows
from drol_stats._data.origin import Origin
from drol_stats._types import Array


def fitted(estimate: Estimate, kept: KeptRows, origin: Origin) -> pd.Series:
    values = np.concatenate(_predictions(estimate, kept))
    assert origin.labelled is not None
    return origin.labelled.spread(values[origin.order]).rename("fitted")


def residuals(estimate: Estimate, kept: KeptRows, origin: Origin) -> pd.Series:
    values = np.concatenate(list(residuals_by_source(estimate, kept).values()))
    assert origin.labelled is not None
    return replace(origin.labelled, offset=None).spread(values[origin.order]).rename("residual")


def residuals_by_source(estimate: Estimate, kept: KeptRows) -> dict[Hashable, Array]:
    pairs = zip(kept.sources, _predictions(estimate, kept), strict=True)
    return {source.name: source.y - values for source, values in pairs}


def _predictions(estimate: Estimate, kept: KeptRows) -> list[Array]:
    sources = kept.unchanged_sources("Fitted values and residuals", "Call `predict` at each site.")
    return [estimate.mixed(estimate.at(source.x)) for source in sources]
