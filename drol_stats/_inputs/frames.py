"""From a formula and data frames to checked sources and a target."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._errors import DrolTypeError, DrolValueError, listing
from drol_stats._inputs import arrays, tables
from drol_stats._inputs.design import Design, learn_design, read_outcome
from drol_stats._inputs.formula_scope import capture
from drol_stats._inputs.formula_text import parse
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._inputs.variables import Locate, sorted_labels
from drol_stats._rows import Rows
from drol_stats._types import Array, read_only


@dataclass(frozen=True, eq=False)
class Placement:
    """Which of the rows that the user gave have a prediction, and their index if they had one."""

    kept: Array
    index: pd.Index | None = None

    def spread(self, values: Array, columns: Sequence[Hashable] | None = None) -> Any:
        """One value, or one row of values, per row given; NaN for the rows left out."""
        full = np.full((len(self.kept), *values.shape[1:]), np.nan)
        full[self.kept] = values
        if columns is not None:
            return pd.DataFrame(
                full, index=self.index, columns=pd.Index(columns, tupleize_cols=False)
            )
        return full if self.index is None else pd.Series(full, index=self.index, name="fit")


@dataclass(frozen=True, eq=False)
class Prepared:
    """What `drol` hands to the array code."""

    design: Design
    sources: list[Source]
    folds: Any
    target: Covariates | None
    placement: Placement
    order: Array | None
    """Without a target: where each kept row of the data lies among the stacked sources."""
    dropped: dict[Hashable, int]
    dropped_unlabelled: int
    notes: list[str]


def prepare(
    formula: Any,
    data: Any,
    group: Any,
    target: Any,
    folds: Any,
    cluster: Any,
    na_action: str,
    caller: Mapping[str, Any],
) -> Prepared:
    frame = tables.as_frame(data, "data")
    roles = {"group": group, "cluster": cluster, "folds": folds if isinstance(folds, str) else None}
    for argument, name in roles.items():
        if not isinstance(name, str) and (name is not None or argument == "group"):
            raise DrolTypeError(f"`{argument}` must be the name of a column of `data`.")
        if name is not None:
            tables.require_columns(frame, [name], f"For `{argument}`, `data`")
    if hasattr(folds, "__len__") and not isinstance(folds, str | Mapping):
        raise DrolTypeError("`folds` must be a number or the name of a column of `data`.")
    reserved = [name for name in roles.values() if name is not None]
    numeric = {name for name, dtype in frame.dtypes.items() if dtype.kind in "fiub"}
    parsed = parse(formula, list(dict.fromkeys(frame.columns)), set(reserved), numeric)
    scope = capture(parsed, caller)
    outcome = parsed.variables([parsed.outcome])
    if both := [name for name in outcome if name in parsed.used() and len(outcome) == 1]:
        raise DrolValueError(f"`formula` has the outcome {both[0]!r} on both sides.")
    needed = list(dict.fromkeys([*outcome, *parsed.used(), *reserved]))
    tables.require_columns(frame, needed, "`data`")

    labelled = frame[group].notna().to_numpy()
    names, source_of = _group_codes(frame[group], labelled)

    def locate_any(row: int) -> str:
        owner = f"source {names[source_of[row]]!r}" if labelled[row] else "`data`"
        return f"{owner}, row {tables.plain_label(frame.index[row])!r}"

    kept = complete_rows(frame, needed, na_action, locate_any)
    for code, name in enumerate(names):
        if not kept[source_of == code].any():
            _refuse_empty(f"Source {name!r}", frame.loc[source_of == code, needed])
    # The rows are stacked source by source, so that each source is a slice of one matrix.
    rows = np.flatnonzero(kept)[np.argsort(source_of[kept], kind="stable")]
    stacked = frame if np.array_equal(rows, np.arange(len(frame))) else frame.iloc[rows]

    def locate(row: int) -> str:
        return locate_any(int(rows[row]))

    y = read_outcome(parsed, scope, stacked, locate)
    design = learn_design(parsed, scope, stacked, locate)
    matrix = read_only(design.matrix(stacked, locate))
    clusters = _labels(stacked, cluster)
    ends = np.searchsorted(source_of[rows], np.arange(len(names) + 1))
    parts = [slice(start, end) for start, end in zip(ends[:-1], ends[1:], strict=True)]
    sources = []
    for name, part in zip(names, parts, strict=True):
        own_clusters = None if clusters is None else clusters[part]
        x = Covariates(Rows(matrix[part]), design.columns, own_clusters, stacked.iloc[part])
        sources.append(Source(name, x, read_only(y[part])))
    if isinstance(folds, str):
        folds = [np.asarray(stacked[folds].iloc[part]) for part in parts]

    if target is None:
        covariates, placement, order = None, Placement(kept, frame.index), np.argsort(rows)
    else:
        covariates, placement = read_rows(design, target, "target", na_action, cluster)
        order = None
    dropped = {name: int(np.sum(~kept & (source_of == code))) for code, name in enumerate(names)}
    notes = _label_notes(group, names, design, sources)
    return Prepared(
        design, sources, folds, covariates, placement, order, dropped, int(np.sum(~labelled)), notes
    )


def read_rows(
    design: Design, data: Any, argument: str, na_action: str | None, cluster: str | None = None
) -> tuple[Covariates, Placement]:
    """The target's rows or, with `na_action` None, rows to predict for, which may all be NaN."""
    frame = tables.as_frame(data, argument)
    needed = design.parsed.used()
    tables.require_columns(frame, needed, f"`{argument}`")

    def locate_any(row: int) -> str:
        return f"`{argument}`, row {tables.plain_label(frame.index[row])!r}"

    kept = complete_rows(frame, needed, na_action or "drop", locate_any)
    if not kept.any() and na_action is not None:
        _refuse_empty(f"`{argument}`", frame[needed])
    rows = np.flatnonzero(kept)
    complete = frame if kept.all() else frame.iloc[rows]
    matrix = np.empty((0, len(design.columns)))
    if len(rows):
        matrix = design.matrix(complete, lambda row: locate_any(int(rows[row])), na_action is None)
    if na_action is None and not (sound := ~np.isnan(matrix).any(axis=1)).all():
        kept[rows[~sound]], matrix, complete = False, matrix[sound], complete.iloc[sound]
    clusters = None
    if cluster in frame.columns:
        tables.require_columns(frame, [str(cluster)], f"`{argument}`")
        codes = pd.factorize(complete[cluster])[0]
        clusters = np.where(codes < 0, -1 - np.arange(len(codes)), codes)  # unlabelled rows alone
    covariates = Covariates(Rows(read_only(matrix)), design.columns, clusters, complete)
    return covariates, Placement(kept, frame.index)


def complete_rows(frame: pd.DataFrame, names: list[str], na_action: str, locate: Locate) -> Array:
    missing = frame[names].isna().to_numpy(dtype=bool, copy=True)
    for j, dtype in enumerate(frame.dtypes[names]):
        if dtype.kind == "f" and not isinstance(dtype, np.dtype):  # these keep NaN apart from NA
            missing[:, j] |= np.isnan(tables.as_floats(frame[names[j]]))
    if na_action == "raise" and missing.any():
        row, j = np.argwhere(missing)[0]
        raise DrolValueError(
            f"Column {names[j]!r} has a missing value in {locate(int(row))}, and `na_action` is "
            f"'raise'. With 'drop', {missing.any(axis=1).sum()} rows would be left out."
        )
    return ~missing.any(axis=1)


def _group_codes(column: pd.Series, labelled: Array) -> tuple[tuple[Any, ...], Array]:
    if not labelled.any():
        raise DrolValueError(
            f"`data` has no rows with a value in the `group` column {column.name!r}."
        )
    labels = arrays.as_labels(column[labelled], "The `group` column", int(labelled.sum()))
    codes, found = pd.factorize(labels)
    names = sorted_labels(found)
    position = {name: code for code, name in enumerate(names)}
    source_of = np.full(len(column), -1)
    source_of[labelled] = np.array([position[tables.plain_label(name)] for name in found])[codes]
    return names, source_of


def _labels(frame: pd.DataFrame, name: str | None) -> Array | None:
    return None if name is None else arrays.as_labels(frame[name], "`cluster`", len(frame))


def _refuse_empty(owner: str, frame: pd.DataFrame) -> None:
    if not len(frame):
        raise DrolValueError(f"{owner} has no rows.")
    counts = frame.isna().sum()
    raise DrolValueError(
        f"{owner} has no complete rows: column {counts.idxmax()!r} is missing in "
        f"{counts.max()} of its {len(frame)} rows."
    )


def _label_notes(
    group: str, names: Sequence[Any], design: Design, sources: Sequence[Source]
) -> list[str]:
    notes = []
    factors = [variable for variable in design.variables if variable.levels]
    for column, labels in [(group, names), *((v.name, v.levels) for v in factors)]:
        if twins := tables.look_alikes(labels):
            notes.append(
                f"Labels {listing(twins)} of column {column!r} differ only in case or spaces, and "
                "were kept apart. If they mean the same, clean the column."
            )
    gaps = []
    for variable in factors:
        for source in sources:
            assert source.x.frame is not None
            seen = set(sorted_labels(source.x.frame[variable.name].unique()))
            if absent := [level for level in variable.levels if level not in seen]:
                gaps.append(f"source {source.name!r} lacks {listing(absent)} of {variable.name!r}")
    if gaps:
        more = f"; and {len(gaps) - 4} more" if len(gaps) > 4 else ""
        notes.append(
            f"Factor levels are missing: {'; '.join(gaps[:4])}{more}. A source's model says "
            "nothing reliable about a level that it has not seen. Merge rare levels."
        )
    return notes
