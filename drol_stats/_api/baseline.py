"""A fitted model that DRoL is compared with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import FrozenInstanceError
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._data.new_rows import Reader
from drol_stats._data.outcomes import TwoLevels
from drol_stats._data.sources import Source, binary_levels
from drol_stats._messages import NotLinearError
from drol_stats._models.linear import LinearModel
from drol_stats._models.predicting import predict_one
from drol_stats._models.users import as_linear
from drol_stats._types import Matrix, Model


class Baseline:
    """A fitted baseline model, against which DRoL can be compared.

    Attributes
    ----------
    method : str
        The baseline's name.
    model : model
        What the learner returned.
    """

    method: str
    model: Model
    _reader: Reader
    _labels: TwoLevels | None

    def __init__(self, method: str, model: Model, sources: Sequence[Source]) -> None:
        reader = Reader(sources[0].x.columns, sources[0].x.rows.width)
        vars(self).update(
            method=method, model=model, _reader=reader, _labels=binary_levels(sources)
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError("A fitted model cannot be changed.")

    @property
    def coef(self) -> pd.Series:
        """The coefficients, intercept first, on the link scale. They need a linear learner."""
        linear = self.model if isinstance(self.model, LinearModel) else as_linear(self.model)
        if linear is None:
            raise NotLinearError("Coefficients need a linear learner.")
        return pd.Series(
            np.append(linear.intercept, linear.coef), self._reader.term_index(), name="coef"
        )

    def predict(self, x: Matrix) -> Any:
        """Return a prediction for each row, which is NaN where a covariate is missing.

        The columns of a data frame are matched by name.
        """
        rows, placement = self._reader.read(x, "x")
        if not len(rows.rows):
            return placement.spread(np.empty(0))
        return placement.spread(predict_one(self.model, rows, f"{self!r} failed"))

    def __repr__(self) -> str:
        return f"Baseline({self.method})"
