"""Read rows to predict for, in the form that the fit was given its data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._errors import DrolValueError, listing, warn
from drol_stats._inputs import arrays, options, tables
from drol_stats._inputs.arrays import Columns
from drol_stats._inputs.formula.design import FormulaDesign
from drol_stats._inputs.frames import Placement, read_rows
from drol_stats._inputs.sources import Covariates


@dataclass(frozen=True, eq=False)
class Reader:
    columns: Columns
    width: int
    design: FormulaDesign | None = None

    @property
    def terms(self) -> tuple[str, ...]:
        return self.columns or arrays.default_columns(self.width)

    def term_index(self) -> pd.Index:
        """Return the index of a coefficient vector: the intercept and then the terms."""
        return pd.Index(["(Intercept)", *self.terms], name="term")

    def read(
        self, x: Any, argument: str, na_action: str | None = None
    ) -> tuple[Covariates, Placement]:
        """Return the complete rows of `x`, and their placement among all the rows of `x`.

        Without an `na_action`, missing values are filled if the fit's were.
        """
        if na_action is not None:
            options.choice(na_action, "na_action", ("drop", "impute"))
        if isinstance(x, pd.Series) and self._is_one_row(x):
            x = x.to_frame().T.infer_objects()
        if self.design is not None:
            imputes = None if na_action is None else na_action == "impute"
            covariates, placement, _ = read_rows(self.design, x, argument, None, imputes=imputes)
            if placement.unseen:
                warn("unseen-levels", placement.unseen)
            warn_of_filling(placement)
            return covariates, placement
        if na_action == "impute":
            raise DrolValueError('na_action="impute" is for fits from a formula, by `drol`.')
        where = f"`{argument}`"
        matrix, names = arrays.as_matrix(x, where, self.columns, self.width)
        frame = tables.as_frame(x, argument) if tables.is_table(x) else None
        if sparse.issparse(matrix):
            kept = np.bincount(matrix.indices, np.isnan(matrix.data), matrix.shape[0]) == 0
        else:
            kept = ~np.isnan(matrix.min(axis=1))
        if not kept.all():
            matrix, frame = matrix[np.flatnonzero(kept)], None if frame is None else frame[kept]
        rows = arrays.checked_rows(matrix, names, where, np.flatnonzero(kept))
        return Covariates(rows, self.columns, frame=frame), placement_of(x, kept)

    def _is_one_row(self, x: pd.Series) -> bool:
        """Say whether the Series `x` is one row rather than one column.

        It is a column only if the fit has no formula and a single covariate, whose name is not in
        the index of `x`.
        """
        return self.design is not None or self.width > 1 or self.terms[0] in x.index


def placement_of(x: Any, kept: Any) -> Placement:
    return Placement(kept, x.index if isinstance(x, pd.DataFrame | pd.Series) else None)


def warn_of_filling(placement: Placement) -> None:
    """Warn of the columns in which imputation filled most of the rows to be predicted."""
    count = placement.kept.sum()
    if names := [name for name, cells in placement.filled.cells.items() if 2 * cells > count]:
        warn(
            "mostly-filled",
            f"Most of column {listing(names)} is missing in these rows, and was filled. The "
            "predictions miss its effect there, so they err by more than their intervals allow.",
        )


def target_placement(x: Any, target: Covariates) -> Placement:
    """Return the placement of the target's rows. `target` is the checked form of the user's `x`."""
    placement = placement_of(x, target.mask)
    return replace(placement, means=target.rows.moments.mean, weightless=target.weightless)
