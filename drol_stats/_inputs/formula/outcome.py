"""A formula's outcome, which is computed on new rows just as it was on the sources."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._errors import DrolError, DrolValueError
from drol_stats._inputs.alignment import LabelledRows
from drol_stats._inputs.arrays import LARGEST
from drol_stats._inputs.formula.columns import Column, Locate, Use, infinite
from drol_stats._inputs.formula.design import learn_columns
from drol_stats._inputs.formula.terms import Expression
from drol_stats._inputs.formula.values import holds_labels
from drol_stats._inputs.formula.variables import evaluate, outcome_values, telling_subsets
from drol_stats._inputs.outcomes import TwoLevels, two_levels
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Outcome:
    """Unlike a term, it may use the caller's vectors, and summaries such as a median."""

    expression: Expression
    scope: Mapping[str, Any]
    inputs: tuple[Column, ...]
    memory: dict[Any, Any]
    """The summaries, levels and centring that the expression found in the sources."""
    levels: TwoLevels | None = None

    @classmethod
    def learn(
        cls,
        expression: Expression,
        scope: Mapping[str, Any],
        frame: pd.DataFrame,
        kept: Array,
        locate: Locate,
    ) -> tuple["Outcome", Array]:
        """Return the outcome, and its values on the rows of `frame` at the positions `kept`."""
        rows = frame[list(expression.columns)].iloc[kept]
        if expression.is_column and (levels := two_levels([rows.iloc[:, 0]])):
            return cls(expression, scope, (), {}, levels), levels.coded(rows.iloc[:, 0])
        use: Use = "outcome" if expression.is_column else "term"
        outcome = cls(expression, scope, learn_columns([expression], rows, locate, use), {})
        raw, _ = outcome._evaluated(frame, kept, locate)
        outcome = replace(outcome, levels=two_levels([raw]))
        return outcome, outcome._numbers(raw, len(kept), locate)

    def on_new_rows(self, frame: pd.DataFrame, kept: Array, locate: Locate) -> Array:
        """Refuse an outcome that depends on the other rows in a way that cannot be remembered."""
        outcome = replace(self, memory=dict(self.memory))
        raw, is_foreign = outcome._evaluated(frame, kept, locate)
        values = self._numbers(raw, len(kept), locate)
        for rows in telling_subsets([values]) if is_foreign else ():
            rows = np.unique(rows)
            try:
                alone = self._numbers(
                    outcome._evaluated(frame, kept[rows], locate)[0], len(rows), locate
                )
            except DrolError:
                alone = np.full(len(rows), np.nan)
            if not np.allclose(alone, values[rows], 1e-9, 1e-9 * np.abs(values).max()):
                raise DrolValueError(
                    f"The outcome {self.expression.name!r} depends on other rows, so it would mean "
                    "something else here than in the fit. Compute it yourself, and pass it as `y`."
                )
        return values

    def _evaluated(self, frame: pd.DataFrame, kept: Array, locate: Locate) -> tuple[Any, bool]:
        data = {own.name: own.read(frame[own.name].iloc[kept], locate) for own in self.inputs}
        rows = LabelledRows(frame.index, kept)
        return evaluate(self.expression, data, self.scope, self.memory, len(kept), rows)

    def _numbers(self, raw: Any, count: int, locate: Locate) -> Array:
        if self.levels is not None and holds_labels(raw) and len(raw) == count:
            raw = self.levels.coded(raw)
        values = outcome_values(self.expression, raw, count)
        if not np.all(np.abs(values) < LARGEST):
            raise infinite(f"The outcome {self.expression.name!r}", values, locate)
        return values
