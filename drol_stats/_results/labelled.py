"""The robust model on the labelled rows."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from drol_stats._crossfit.estimate import Estimate
from drol_stats._errors import DrolValueError
from drol_stats._results.kept_rows import KeptRows
from drol_stats._results.origin import Origin
from drol_stats._types import Array


def fitted(estimate: Estimate, kept: KeptRows, origin: Origin) -> pd.Series:
    values = np.concatenate(_predictions(estimate, kept))
    assert origin.labelled is not None
    return origin.labelled.spread(values[origin.order]).rename("fitted")


def residuals(estimate: Estimate, kept: KeptRows, origin: Origin) -> pd.Series:
    values = np.concatenate(list(by_source(estimate, kept).values()))
    assert origin.labelled is not None
    return replace(origin.labelled, offset=None).spread(values[origin.order]).rename("residual")


def by_source(estimate: Estimate, kept: KeptRows) -> dict[Hashable, Array]:
    """The residuals."""
    pairs = zip(kept.sources, _predictions(estimate, kept), strict=True)
    return {source.name: source.y - values for source, values in pairs}


def _predictions(estimate: Estimate, kept: KeptRows) -> list[Array]:
    if not kept.sources:
        raise DrolValueError(
            "Fitted values and residuals need the sources' rows, which `aggregate` never sees. "
            "Call `predict` at each site."
        )
    return [estimate.at(source.x) @ estimate.optimum.weights for source in kept.unchanged()]
