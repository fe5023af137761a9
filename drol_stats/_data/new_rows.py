"""Read the target's rows, and rows to predict for, in the form that the sources had."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._data import arrays, options, tables
from drol_stats._data.arrays import Columns, as_weights, rescaled
from drol_stats._data.exposure import per_exposure
from drol_stats._data.formula.design import FormulaDesign
from drol_stats._data.formula.terms import Expression
from drol_stats._data.formula.variables import Locate, affected, report
from drol_stats._data.imputation import Filled, counts_of, filled, learn_fills
from drol_stats._data.sources import Covariates, Source, require_few_sources
from drol_stats._data.tables import factorized, plain_label, positions, sorted_labels
from drol_stats._messages import DrolValueError, listing, warn
from drol_stats._rows import Rows, pool
from drol_stats._sampling import Sampling
from drol_stats._types import Array, read_only

# Read a frame's rows by a formula: which are complete, their weights, and their sources.


@dataclass(frozen=True, eq=False)
class Placement:
    """This records which of the user's rows have a prediction, and their index if they had one."""

    kept: Array
    index: pd.Index | None = None
    unseen: str = ""
    """This message says how the `unseen_rows` were treated.

    They have a factor level that no source has.
    """
    unseen_rows: int = 0
    means: Array | None = None
    """These are the column means of the target.

    They are None for rows that are not the target's.
    """
    weightless: int = 0
    """This counts the rows that were left out because their weight is zero."""
    filled: Filled = Filled()

    def spread(self, values: Array, columns: Sequence[Hashable] | None = None) -> Any:
        """Return a prediction for each row that the user gave, with NaN for the rows left out."""
        full = np.full((len(self.kept), *values.shape[1:]), np.nan)
        full[self.kept] = values
        if columns is not None:
            return pd.DataFrame(
                full, index=self.index, columns=pd.Index(columns, tupleize_cols=False)
            )
        return full if self.index is None else pd.Series(full, index=self.index, name="fit")


def pooled_placement(labelled: Placement, sources: Sequence[Source]) -> Placement:
    """Return the placement of the pooled sources' rows, for when they stand in for the target."""
    return replace(labelled, means=pool([source.x.rows.moments for source in sources]).mean)


def locator(frame: pd.DataFrame, owner: Callable[[int], str], rows: Array | None = None) -> Locate:
    """Return a function that says where the k-th of these `rows` lies, or else the k-th of all."""

    def locate(k: int) -> str:
        row = k if rows is None else int(rows[k])
        return f"{owner(row)}, row {plain_label(frame.index[row])!r}"

    return locate


def read_rows(
    design: FormulaDesign,
    data: Any,
    argument: str,
    na_action: str | None,
    cluster: str | None = None,
    weight: str | None = None,
    imputes: bool | None = None,
) -> tuple[Covariates, Placement, dict[Expression, Array]]:
    """Read the target's rows or, if `na_action` is None, rows to predict for.

    Return the covariates, their placement, and the values of the formula's variables. Rows to
    predict for may all be incomplete, whereas the target needs a complete row. Unless `imputes`
    says otherwise, missing covariates are filled if the fit's were.
    """
    needed = list(dict.fromkeys([*design.formula.used, *filter(None, [weight])]))
    frame = tables.selected(tables.as_frame(data, argument), needed, f"`{argument}`")

    locate_any = locator(frame, lambda _: f"`{argument}`")
    missing = pd.DataFrame()
    if design.imputes if imputes is None else imputes:
        frame, missing = filled(frame, design.fills)
    kept = complete_rows(frame, needed, na_action or "drop", locate_any)
    essential = [name for name in needed if name not in design.fills]
    avoidable = int(np.sum(complete_rows(frame, essential, "drop", locate_any) & ~kept))
    if not kept.any() and na_action is not None:
        refuse_empty(f"`{argument}`", frame[needed], list(design.fills))
    given = row_weights(frame, weight, "target_weight", kept, locate_any)
    weightless, kept = int(np.sum(kept & (given == 0))), given > 0
    rows = np.flatnonzero(kept)
    complete = frame if kept.all() else frame.iloc[rows]

    locate = locator(frame, lambda _: f"`{argument}`", rows)
    matrix = np.empty((0, len(design.columns)))
    values, unseen = design.values(complete, locate) if len(rows) else ({}, [])
    if unseen and design.unseen == "raise":
        if na_action is not None:
            raise unseen[0].refusal(locate)
        unseen = []  # As in R, a value with no label, as beyond the breaks of `cut`, gives NaN.
    if len(rows):
        matrix = design.matrix(complete, values, locate, na_action is None, unseen)
    strange, sound = affected(unseen, len(rows)), ~np.isnan(matrix.sum(axis=1))
    if na_action is None and (offset := design.offset(values, None)) is not None:
        sound &= ~np.isnan(offset)
    if unseen and design.unseen == "missing":
        sound &= ~strange
        if na_action == "raise":
            reason = "With unseen='missing' that is a missing value, and `na_action` is 'raise'."
            raise unseen[0].refusal(locate, reason)
        if na_action is not None and not sound.any():
            reason = f"With unseen='missing', no row of `{argument}` is left. Try 'average'."
            raise unseen[0].refusal(locate, reason)
    if not sound.all():
        kept[rows[~sound]], matrix, complete = False, matrix[sound], complete.iloc[sound]
        values = {part: column[sound] for part, column in values.items()}
    clusters = None
    if cluster in frame.columns:
        tables.require_columns(frame, [str(cluster)], f"`{argument}`")
        clusters = _target_clusters(complete[cluster])
    rows = np.flatnonzero(kept)
    locate = locator(frame, lambda _: f"`{argument}`", rows)
    offset = design.offset(values, None if na_action is None else locate)
    coded = Rows(
        read_only(matrix), all_sampling=Sampling(len(rows), rescaled(given[kept]), clusters)
    )
    x = Covariates(coded, design.columns, complete, offset=offset)
    if design.has_exposure:
        if na_action is not None and np.all(offset == -np.inf):
            raise DrolValueError(f"The exposure is zero in every row of `{argument}`.")
        x = per_exposure(x)
    told = report(unseen, design.unseen, argument, len(frame)) if unseen else ""
    means = None if na_action is None else x.rows.moments.mean
    placement = Placement(
        kept,
        frame.index,
        told,
        int(strange.sum()),
        means,
        weightless,
        Filled(counts_of(missing, kept), (), avoidable),
    )
    return x, placement, values


def target_fills(design: FormulaDesign, target: pd.DataFrame, weight: str | None) -> dict[str, Any]:
    """Learn the fills from the target's rows of positive weight that imputation would keep."""
    needed = list(dict.fromkeys([*design.formula.used, *filter(None, [weight])]))
    target = tables.selected(target, needed, "`target`")

    locate = locator(target, lambda _: "`target`")
    essential = [name for name in needed if name not in design.fills]
    could_keep = complete_rows(target, essential, "drop", locate)
    weights = row_weights(target, weight, "target_weight", could_keep, locate)
    rows = target if weights.all() else target[weights > 0]
    return learn_fills(rows, list(design.fills), design.level_columns, weights[weights > 0])


def row_weights(
    frame: pd.DataFrame, name: str | None, argument: str, complete: Array, locate: Locate
) -> Array:
    """Return each row's weight from the column `name`, or 1 if there is no such column.

    A row that is not `complete` gets the weight 0.
    """
    weights, rows = complete * 1.0, np.flatnonzero(complete)
    if name is not None and len(rows):
        where, column = f"`{argument}` (column {name!r})", frame[name].iloc[rows]
        weights[rows] = as_weights(column, where, len(rows), lambda row: locate(int(rows[row])))
    return weights


def complete_rows(frame: pd.DataFrame, names: list[str], na_action: str, locate: Locate) -> Array:
    missing = tables.missing_cells(frame, names)
    if na_action == "raise" and missing.any():
        row, j = np.argwhere(missing)[0]
        raise DrolValueError(
            f"Column {names[j]!r} has a missing value in {locate(int(row))}, and `na_action` is "
            f"'raise'. With 'drop', {missing.any(axis=1).sum()} rows would be left out."
        )
    return np.asarray(~missing.any(axis=1))


def group_codes(column: pd.Series, labelled: Array) -> tuple[tuple[Any, ...], Array]:
    if not labelled.any():
        raise DrolValueError(
            f"`data` has no rows with a value in the `group` column {column.name!r}."
        )
    try:
        codes, found = factorized(column[labelled])
    except TypeError:
        raise DrolValueError("The `group` column must hold one label in each row.") from None
    require_few_sources(len(found), f"The `group` column {column.name!r}")
    names = sorted_labels(found)
    source_of = np.full(len(column), -1)
    source_of[labelled] = positions(found, names)[codes]
    return names, source_of


def _target_clusters(column: pd.Series) -> Array:
    """Return the target's cluster labels. A row with no label is a cluster of its own."""
    is_known = (column := tables.with_clean_labels(column)).notna().to_numpy()
    labels = np.empty(len(column), dtype=object)
    labels[is_known] = arrays.as_labels(column[is_known], "`cluster`", int(is_known.sum()))
    for row in np.flatnonzero(~is_known).tolist():
        labels[row] = "no label", row
    return labels


def refuse_empty(owner: str, frame: pd.DataFrame, can_fill: list[str]) -> None:
    """Offer imputation only if it would leave a row. It fills the columns in `can_fill`."""
    if not len(frame):
        raise DrolValueError(f"{owner} has no rows.")
    missing = pd.DataFrame(tables.missing_cells(frame, list(frame)), columns=frame.columns)
    others = missing.drop(columns=can_fill)
    would_help = not others.any(axis=1).all()
    counts = (missing if would_help else others).sum()
    raise DrolValueError(
        f"{owner} has no complete rows: column {counts.idxmax()!r} is missing in "
        f"{counts.max()} of its {len(frame)} rows." + ' na_action="impute" fills it.' * would_help
    )


# Read rows to predict for, in the form that the fit was given its data.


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
        return Covariates(rows, self.columns, frame=frame), _placement_of(x, kept)

    def _is_one_row(self, x: pd.Series) -> bool:
        """Say whether the Series `x` is one row rather than one column.

        It is a column only if the fit has no formula and a single covariate, whose name is not in
        the index of `x`.
        """
        return self.design is not None or self.width > 1 or self.terms[0] in x.index


def _placement_of(x: Any, kept: Any) -> Placement:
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
    placement = _placement_of(x, target.mask)
    return replace(placement, means=target.rows.moments.mean, weightless=target.weightless)
