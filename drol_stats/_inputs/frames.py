"""Build checked sources and a target from a formula and data frames."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._errors import DrolTypeError, DrolValueError
from drol_stats._families import POISSON, Family
from drol_stats._inputs import arrays, remarks, tables
from drol_stats._inputs.exposure import as_rates, is_log_exposure, per_exposure
from drol_stats._inputs.formula.columns import Locate
from drol_stats._inputs.formula.design import (
    FormulaDesign,
    learn_design,
)
from drol_stats._inputs.formula.names import capture, unresolved_removals
from drol_stats._inputs.formula.outcome import Outcome
from drol_stats._inputs.formula.terms import Expression, read_formula
from drol_stats._inputs.formula.unseen import affected, report
from drol_stats._inputs.imputation import (
    Filled,
    counts_of,
    fillable,
    filled,
    filled_by_source,
    fills_of_complete_rows,
    learn_fills,
    level_columns,
    observed_shares,
)
from drol_stats._inputs.labels import factorized, plain_label, positions, sorted_labels
from drol_stats._inputs.lacking import with_regressions
from drol_stats._inputs.observation_weights import as_weights, rescaled
from drol_stats._inputs.sources import Covariates, Source, by_source, require_few_sources
from drol_stats._rows import Rows, pool
from drol_stats._sampling import Sampling, stacked_weights
from drol_stats._types import Array, read_only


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


@dataclass(frozen=True, eq=False)
class Prepared:
    """This holds the checked data that `drol` passes to the code that works on arrays."""

    design: FormulaDesign
    outcome: Outcome
    sources: list[Source]
    folds: Any
    target: Covariates | None
    placement: Placement
    labelled: Placement
    order: Array
    """This is the position of each kept row of the data among the stacked sources' rows."""
    dropped: dict[Hashable, int]
    weightless: dict[Hashable, int]
    dropped_unlabelled: int
    notes: list[remarks.Remark]
    filled: Filled


def prepare(
    formula: Any,
    data: Any,
    group: Any,
    target: Any,
    folds: Any,
    cluster: Any,
    na_action: str,
    caller: Mapping[str, Any],
    unseen: str,
    sample_weight: Any,
    target_weight: Any,
    family: Family | None,
    is_built_in: bool,
    unexposed: Array | bool = False,
) -> Prepared:
    """Read the data for learners of this `family`, which is None if the data are to decide it.

    The rows that are `unexposed` get a weight of zero.
    """
    frame = tables.as_frame(data, "data")
    roles = {"group": group, "cluster": cluster, "folds": folds if isinstance(folds, str) else None}
    roles["sample_weight"] = sample_weight
    if target_weight is not None and (target is None or not isinstance(target_weight, str)):
        raise DrolTypeError("`target_weight` must be the name of a column of `target`.")
    for argument, name in roles.items():
        if not isinstance(name, str) and (name is not None or argument == "group"):
            raise DrolTypeError(f"`{argument}` must be the name of a column of `data`.")
        if name is not None:
            tables.require_columns(frame, [name], f"For `{argument}`, `data`")
    if hasattr(folds, "__len__") and not isinstance(folds, str | Mapping):
        raise DrolTypeError("`folds` must be a number or the name of a column of `data`.")
    reserved = [name for name in roles.values() if name is not None]
    columns = frame.columns.tolist()
    parsed = read_formula(formula, columns, [*reserved, *filter(None, [target_weight])])
    not_removed = unresolved_removals(parsed, caller)
    scope = capture([parsed.outcome, *parsed.expressions], caller, frame)
    needed = list(dict.fromkeys([*parsed.outcome.columns, *parsed.used, *reserved]))
    frame = tables.selected(frame, needed, "`data`")

    labelled = frame[group].notna().to_numpy()
    names, source_of = group_codes(frame[group], labelled)

    def locate_any(row: int) -> str:
        owner = f"source {names[source_of[row]]!r}" if labelled[row] else "`data`"
        return f"{owner}, row {plain_label(frame.index[row])!r}"

    covariates_of = fillable(parsed, reserved)
    is_fillable = set(covariates_of)
    essential = [name for name in needed if name not in is_fillable]
    fills, missing = None, pd.DataFrame()
    has_levels = level_columns(frame, covariates_of, parsed)
    could_keep = complete_rows(frame, essential, "drop", locate_any)
    if na_action == "impute" and could_keep.any():
        given = _weights(frame, sample_weight, "sample_weight", could_keep, locate_any)
        frame, missing, fills = filled_by_source(frame, covariates_of, has_levels, source_of, given)
    kept = complete_rows(frame, needed, na_action, locate_any)
    avoidable = int(np.sum(could_keep & ~kept))
    given = _weights(frame, sample_weight, "sample_weight", kept, locate_any) * ~np.array(unexposed)
    dropped, weightless = {}, {}
    for code, name in enumerate(names):
        in_source = source_of == code
        if not kept[in_source].any():
            has_values = ~tables.missing_cells(frame[could_keep], covariates_of).all(axis=0)
            can_fill = [covariates_of[j] for j in np.flatnonzero(has_values).tolist()]
            _refuse_empty(f"Source {name!r}", frame.loc[in_source, needed], can_fill)
        if not given[in_source].any():
            raise DrolValueError(f"`sample_weight` is zero in every row of source {name!r}.")
        dropped[name] = int(np.sum(~kept[in_source]))
        weightless[name] = int(np.sum(kept[in_source] & (given[in_source] == 0)))
    kept = given > 0
    # The rows are stacked source by source, so that each source is a slice of one matrix.
    rows = np.flatnonzero(kept)[np.argsort(source_of[kept], kind="stable")]
    stacked = frame if np.array_equal(rows, np.arange(len(frame))) else frame.iloc[rows]

    def locate(row: int) -> str:
        return locate_any(int(rows[row]))

    in_order = np.flatnonzero(kept)
    outcome, y = Outcome.learn(
        parsed.outcome, scope, frame, in_order, lambda row: locate_any(in_order[row])
    )
    y = y[np.searchsorted(in_order, rows)]
    target = None if target is None else tables.as_frame(target, "target")
    if target is not None and target_weight is None and sample_weight in target.columns:
        target_weight = sample_weight
    design = learn_design(
        parsed, scope, stacked, locate, len(rows) + (0 if target is None else len(target))
    )
    values = design.values(stacked, locate)[0]
    matrix = read_only(design.matrix(stacked, values, locate))
    offset = replace(design, has_exposure=True).offset(values, locate)
    has_exposure = offset is not None and family is POISSON
    if offset is not None and family is None and outcome.levels is None:
        has_exposure = is_log_exposure([part.name for part in parsed.offsets], y, offset)
    if has_exposure and len(empty := rows[(offset == -np.inf) & (y == 0)]):
        return prepare(
            formula, data, group, target, folds, cluster, na_action, caller, unseen, sample_weight,
            target_weight, POISSON, is_built_in, np.isin(np.arange(len(frame)), empty),
        )  # fmt: skip
    offset, decoder = design.offset(values, locate), design.decoder(stacked, values)
    clusters = _labels(stacked, cluster)
    ends = np.searchsorted(source_of[rows], np.arange(len(names) + 1))
    parts = [slice(start, end) for start, end in pairwise(ends.tolist())]
    sources, terms = [], design.terms
    for name, part in zip(names, parts, strict=True):
        weights = rescaled(given[rows[part]])
        sampling = Sampling(
            part.stop - part.start, weights, None if clusters is None else clusters[part]
        )
        x = Covariates(
            Rows(matrix[part], all_sampling=sampling),
            design.columns,
            stacked.iloc[part],
            terms,
            decoder,
            None if offset is None else offset[part],
            index=stacked.index[part],
        )
        sources.append(Source(name, x, read_only(y[part]), outcome.levels))
    pooled_weights = stacked_weights([source.x.sampling for source in sources])
    design = design.admitting(unseen, values, pooled_weights)
    design = replace(
        design,
        imputes=na_action == "impute",
        level_columns=has_levels,
        has_exposure=has_exposure,
    )
    if fills is None:
        fills = fills_of_complete_rows(design, stacked, covariates_of, [s.x for s in sources])
    design = replace(design, fills=fills)
    rows_of = dict(zip(names, parts, strict=True))
    lacking = {}
    for s, (source, part) in enumerate(zip(sources, parts, strict=True)):
        cells, count = counts_of(missing, rows[part]), len(source.y)
        lacking[source.name] = [column for column in cells if cells[column] == count]
        if not missing.empty:
            sources[s] = replace(source, observed=observed_shares(design, cells, count))
    if is_built_in and any(lacking.values()):
        sources = with_regressions(sources, list(map(design.columns_from, lacking.values())))
    if has_exposure:
        sources = as_rates(sources)
    if isinstance(folds, str):
        folds = [np.asarray(stacked[folds].iloc[part]) for part in parts]
    elif isinstance(folds, Mapping):
        given_folds = by_source(folds, names, "folds")
        folds = [s.x.of_given(labels) for s, labels in zip(sources, given_folds, strict=True)]

    order = np.argsort(rows)
    in_data = Placement(kept, frame.index)
    placement = pooled_placement(in_data, sources)
    covariates, on_target, target_weights = None, values, pooled_weights
    if target is not None:
        design = replace(design, fills=fills | _target_fills(design, target, target_weight))
        covariates, placement, on_target = read_rows(
            design, target, "target", na_action, cluster, target_weight
        )
        covariates = replace(covariates, decoder=decoder)
        target_weights = covariates.sampling.weights
    notes: list[remarks.Remark] = [
        *remarks.doubts(design, not_removed, frame.columns),
        *remarks.twins(group, names, design),
        *remarks.gaps(design, values, rows_of, on_target, target_weights, lacking),
    ]
    wholly = [(name, column) for name, own in lacking.items() for column in own]
    return Prepared(
        design, outcome, sources, folds, covariates, placement, in_data, order, dropped, weightless,
        int(np.sum(~labelled)), notes, Filled(counts_of(missing, kept), wholly, avoidable),
    )  # fmt: skip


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

    def locate_any(row: int) -> str:
        return f"`{argument}`, row {plain_label(frame.index[row])!r}"

    missing = pd.DataFrame()
    if design.imputes if imputes is None else imputes:
        frame, missing = filled(frame, design.fills)
    kept = complete_rows(frame, needed, na_action or "drop", locate_any)
    essential = [name for name in needed if name not in design.fills]
    avoidable = int(np.sum(complete_rows(frame, essential, "drop", locate_any) & ~kept))
    if not kept.any() and na_action is not None:
        _refuse_empty(f"`{argument}`", frame[needed], list(design.fills))
    given = _weights(frame, weight, "target_weight", kept, locate_any)
    weightless, kept = int(np.sum(kept & (given == 0))), given > 0
    rows = np.flatnonzero(kept)
    complete = frame if kept.all() else frame.iloc[rows]

    def locate(row: int) -> str:
        return locate_any(int(rows[row]))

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


def _target_fills(
    design: FormulaDesign, target: pd.DataFrame, weight: str | None
) -> dict[str, Any]:
    """Learn the fills from the target's rows of positive weight that imputation would keep."""
    needed = list(dict.fromkeys([*design.formula.used, *filter(None, [weight])]))
    target = tables.selected(target, needed, "`target`")

    def locate(row: int) -> str:
        return f"`target`, row {plain_label(target.index[row])!r}"

    essential = [name for name in needed if name not in design.fills]
    could_keep = complete_rows(target, essential, "drop", locate)
    weights = _weights(target, weight, "target_weight", could_keep, locate)
    rows = target if weights.all() else target[weights > 0]
    return learn_fills(rows, list(design.fills), design.level_columns, weights[weights > 0])


def _weights(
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


def _labels(frame: pd.DataFrame, name: str | None) -> Array | None:
    return None if name is None else arrays.as_labels(frame[name], "`cluster`", len(frame))


def _target_clusters(column: pd.Series) -> Array:
    """Return the target's cluster labels. A row with no label is a cluster of its own."""
    is_known = (column := tables.with_clean_labels(column)).notna().to_numpy()
    labels = np.empty(len(column), dtype=object)
    labels[is_known] = arrays.as_labels(column[is_known], "`cluster`", int(is_known.sum()))
    for row in np.flatnonzero(~is_known).tolist():
        labels[row] = "no label", row
    return labels


def _refuse_empty(owner: str, frame: pd.DataFrame, can_fill: list[str]) -> None:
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
