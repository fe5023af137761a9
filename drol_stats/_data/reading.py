"""Read the arguments of `drol` or `drol_fit` as checked sources and a target."""

import ast
import copy
import json
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from drol_stats._data import options, tables
from drol_stats._data.arrays import as_labels, rescaled
from drol_stats._data.exposure import as_rates, is_log_exposure
from drol_stats._data.formula.design import FormulaDesign, Outcome, learn_design
from drol_stats._data.formula.evaluation import capture, unresolved_removals
from drol_stats._data.formula.terms import Expression, names_in, read_formula
from drol_stats._data.imputation import (
    Filled,
    counts_of,
    fillable,
    filled_by_source,
    fills_of_complete_rows,
    level_columns,
    observed_shares,
    with_regressions,
)
from drol_stats._data.new_rows import (
    Placement,
    Reader,
    complete_rows,
    group_codes,
    locator,
    pooled_placement,
    read_rows,
    refuse_empty,
    row_weights,
    target_fills,
    target_placement,
)
from drol_stats._data.options import are_labels
from drol_stats._data.sources import Covariates, Source, as_sources, as_target, by_source
from drol_stats._data.tables import look_alikes
from drol_stats._families import POISSON, Family
from drol_stats._messages import DrolTypeError, DrolValueError, Finding, figure, listing, name_of
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling, stacked_weights
from drol_stats._types import Array, Names, read_only

# Find possible mistakes in a frame's labels and formula. The fit decides how to report them.

_YEARS = range(1800, 2200)


@dataclass(frozen=True)
class Gap:
    """One source lacks these levels of a factor, and a weighted `share` of the target has them."""

    source: Hashable
    factor: str
    levels: Sequence[Any]
    share: float


def doubts(
    design: FormulaDesign, not_removed: Sequence[str], columns: Collection[str]
) -> list[Finding]:
    """List the parts of the formula and its columns that the user may have meant otherwise.

    `not_removed` holds the names that follow a minus in the formula but are not among `columns`.
    """
    texts = []
    if not_removed:
        texts.append(
            f"`formula` removes {listing(not_removed)}, but `data` has no such column, so nothing "
            "was removed for it."
        )
    for column in design.inputs:
        words = [level for level in column.levels if isinstance(level, str)]
        numbers = [level for level in column.levels if isinstance(level, int | float)]
        if words and numbers and not column.is_named_factor:
            texts.append(
                f"Column {column.name!r} mixes numbers ({listing(numbers, 3)}) with text "
                f"({listing(words, 3)}), and was taken as a factor. If it is a number with "
                "labelled values, read it with convert_categoricals=False. If it is a factor, "
                f"write C({column.name})."
            )
    expressions = [design.formula.outcome, *design.formula.expressions]
    nodes = [node for part in expressions if not part.is_column for node in ast.walk(part.node)]
    for node in nodes:
        if isinstance(node, ast.Constant) and node.value in _YEARS and str(node.value) in columns:
            texts.append(
                f"`formula` has the number {node.value!r}, and `data` has a column of that name. "
                "To mean the column, put it in backticks."
            )
    return [Finding("formula", text) for text in dict.fromkeys(texts)]


def twins(group: str, names: Sequence[Any], design: FormulaDesign) -> list[Finding]:
    labelled = [(group, names), *((column.name, column.levels) for column in design.inputs)]
    return [
        Finding(
            "similar-labels",
            f"Labels {listing(alike)} of column {column!r} differ only in case or spaces, and were "
            "kept apart. If they mean the same, clean the column.",
        )
        for column, labels in labelled
        if (alike := look_alikes(labels))
    ]


def gaps(
    design: FormulaDesign,
    values: Mapping[Expression, Array],
    parts: Mapping[Hashable, slice],
    on_target: Mapping[Expression, Array],
    target_weights: Array | None,
    lacking: Mapping[Hashable, Collection[str]],
) -> list[Gap]:
    """Find the levels that a source has not seen, apart from the columns that it is `lacking`."""
    found = []
    for part, variable in design.variables.items():
        if not variable.levels or isinstance(variable.levels[0], bool):
            continue
        for name, rows in parts.items():
            absent = np.setdiff1d(np.arange(len(variable.levels)), values[part][rows])
            if len(absent) and not any(column in lacking[name] for column in part.columns):
                has_absent_level = np.isin(on_target[part].ravel(), absent)
                share = float(np.average(has_absent_level, weights=target_weights))
                found.append(Gap(name, part.name, [variable.levels[j] for j in absent], share))
    return found


# Record how a fit was called, and in what form its data were given.


@dataclass(frozen=True, eq=False)
class Origin:
    start: str
    """This is the text of the call, up to where its options begin."""
    reader: Reader
    placement: Placement
    fitted_here: bool = True
    """This is False after `aggregate`, which is given models and no rows."""
    pooled: bool = False
    """This says whether the pooled sources stand in for the target."""
    labelled: Placement | None = None
    """This is the placement of the sources' rows. It is None after `aggregate`."""
    order: Array | slice = field(default_factory=lambda: slice(None))
    """This index puts the stacked sources' rows back in the order of the data."""
    dropped: dict[Hashable, int] = field(default_factory=dict)
    """This counts each source's rows that were dropped for missing values."""
    weightless: dict[Hashable, int] = field(default_factory=dict)
    dropped_unlabelled: int = 0
    findings: Sequence[Finding] = ()
    gaps: Sequence[Gap] = ()
    filled: Filled = Filled()
    outcome: Outcome | None = None
    group_column: str | None = None
    weight_column: str | None = None
    data_options: dict[str, str] = field(default_factory=dict)
    """These are the options for clusters and weights that were given, as text for the call."""


def shown(value: Any) -> str:
    """Format an option's value for the call: in full if it is short, and otherwise by name."""
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, float | np.floating):
        return figure(float(value), 6, scale=1e-3)
    if value is None or isinstance(value, Real | np.bool_):
        return str(value)
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        return f"[{', '.join(map(shown, value))}]" if len(value) <= 6 else f"<{len(value)} names>"
    if isinstance(value, Mapping | list | tuple | np.ndarray):
        return "<by source>"
    text = " ".join(repr(value).split())
    return text if len(text) <= 70 and " at 0x" not in text else f"<{name_of(value)}>"


# Read arrays as checked sources, and record the form in which they were given.


class Data(NamedTuple):
    """These are the checked sources and target of a fit.

    `folds` is the option of that name. If it gives fold labels, they are those of the kept rows.
    """

    sources: Sequence[Source]
    target: Covariates | None
    folds: Any

    @property
    def names(self) -> Names:
        return tuple(source.name for source in self.sources)


@dataclass(frozen=True, eq=False)
class Arrays:
    """These are the arguments of `drol_fit` that define the data."""

    xs: Any
    ys: Any
    x_target: Any
    cluster: Any
    target_cluster: Any
    sample_weight: Any
    target_weight: Any

    TARGET: ClassVar = "x_target"
    OF_TARGET: ClassVar = ("x_target", "target_weight", "target_cluster")

    def read(self, folds: Any) -> tuple[Data, Origin]:
        sources = as_sources(self.xs, self.ys, self.cluster, self.sample_weight)
        columns, width = sources[0].x.columns, sources[0].x.rows.width
        target = as_target(self.x_target, columns, width, self.target_cluster, self.target_weight)
        names = tuple(source.name for source in sources)
        if are_labels(folds):
            folds = _of_kept_rows(folds, sources)
        kept = np.concatenate([source.x.mask for source in sources])
        matrices = self.xs.values() if isinstance(self.xs, Mapping) else self.xs
        rows = [
            x.index.to_flat_index()
            if isinstance(x, pd.DataFrame | pd.Series)
            else range(len(s.x.mask))
            for s, x in zip(sources, matrices, strict=True)
        ]
        owner = pd.Index(names, tupleize_cols=False).repeat([*map(len, rows)])
        index = pd.MultiIndex.from_arrays(
            [owner, pd.Index(rows[0]).append([*map(pd.Index, rows[1:])])], names=["source", "row"]
        )
        origin = Origin(
            "drol_fit(xs, ys" + ("" if target is None else ", x_target"),
            Reader(columns, width),
            pooled_placement(Placement(kept), sources)
            if target is None
            else target_placement(self.x_target, target),
            pooled=target is None,
            labelled=Placement(kept, index),
            weightless={source.name: source.x.weightless for source in sources},
            data_options=_options_given(self),
        )
        return Data(sources, target, folds), origin

    def detached(self, origin: Origin) -> "Arrays":
        """Return a copy with its own outcomes, cluster labels and weights.

        The covariate matrices are not copied, and are still the user's.
        """
        vectors = ("ys", "cluster", "target_cluster", "sample_weight", "target_weight")
        copies = {name: copy.deepcopy(getattr(self, name)) for name in vectors}
        return replace(self, xs=_shallow(self.xs), x_target=_shallow(self.x_target), **copies)

    def changed(self, changes: Mapping[str, Any]) -> "Arrays":
        """Apply the changes of `update`."""
        for name in ("target_weight", "target_cluster") if self.TARGET in changes else ():
            if getattr(self, name) is not None and name not in changes:
                raise DrolValueError(
                    f"`{name}` is for the old target. Pass the new one's, or None."
                )
        return replace(self, **{name: value for name, value in changes.items() if name != "folds"})


def _shallow(value: Any) -> Any:
    """Return a shallow copy of a frame, list or dict, which later additions do not affect."""
    if isinstance(value, pd.DataFrame):
        return value.copy(deep=False)
    return copy.copy(value) if isinstance(value, list | dict) else value


def _options_given(inputs: Any) -> dict[str, str]:
    """Return the options for clusters and weights that were given, as text for the call."""
    values = {name: getattr(inputs, name) for name in ("cluster", "sample_weight", "target_weight")}
    return {
        name: "<weights>" if "weight" in name and not isinstance(value, str) else shown(value)
        for name, value in values.items()
        if value is not None
    }


# Read a formula and data frames as checked sources and a target.

_COLUMN_OPTIONS = {
    "data": ("sample_weight", "cluster", "folds"),
    "target": ("target_weight", "sample_weight", "cluster"),
}


@dataclass(frozen=True, eq=False)
class Frames:
    """These are the arguments of `drol` that define the data.

    `names` holds the caller's variables, to which the formula may refer.
    """

    formula: Any
    data: Any
    group: Any
    target: Any
    names: Mapping[str, Any]
    cluster: Any
    na_action: Any
    unseen: Any
    sample_weight: Any
    target_weight: Any
    family: Family | None
    """This is the learners' family, or None if they are built in and the data are to decide it."""
    is_built_in: bool
    originals: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """These are the user's own `data` and `target`, which may gain a column after the fit."""

    TARGET: ClassVar = "target"
    OF_TARGET: ClassVar = ("target", "target_weight", "unseen", "na_action")

    def read(self, folds: Any, unexposed: Array | bool = False) -> tuple[Data, Origin]:
        """The rows that are `unexposed` get a weight of zero."""
        na_action = options.choice(self.na_action, "na_action", ("drop", "raise", "impute"))
        options.choice(self.unseen, "unseen", ("raise", "missing", "average"))
        group, cluster = self.group, self.cluster
        sample_weight, target_weight = self.sample_weight, self.target_weight
        frame = tables.as_frame(self.data, "data")
        reserved = self._columns_with_roles(frame, folds)
        parsed = read_formula(
            self.formula, frame.columns.tolist(), [*reserved, *filter(None, [target_weight])]
        )
        not_removed = unresolved_removals(parsed, self.names)
        scope = capture([parsed.outcome, *parsed.expressions], self.names, frame)
        needed = list(dict.fromkeys([*parsed.outcome.columns, *parsed.used, *reserved]))
        frame = tables.selected(frame, needed, "`data`")

        labelled = frame[group].notna().to_numpy()
        names, source_of = group_codes(frame[group], labelled)

        def owner(row: int) -> str:
            return f"source {names[source_of[row]]!r}" if labelled[row] else "`data`"

        locate_any = locator(frame, owner)
        covariates_of = fillable(parsed, reserved)
        is_fillable = set(covariates_of)
        essential = [name for name in needed if name not in is_fillable]
        fills, missing = None, pd.DataFrame()
        has_levels = level_columns(frame, covariates_of, parsed)
        could_keep = complete_rows(frame, essential, "drop", locate_any)
        if na_action == "impute" and could_keep.any():
            given = row_weights(frame, sample_weight, "sample_weight", could_keep, locate_any)
            frame, missing, fills = filled_by_source(
                frame, covariates_of, has_levels, source_of, given
            )
        kept = complete_rows(frame, needed, na_action, locate_any)
        avoidable = int(np.sum(could_keep & ~kept))
        given = row_weights(frame, sample_weight, "sample_weight", kept, locate_any) * ~np.array(
            unexposed
        )
        dropped, weightless = {}, {}
        for code, name in enumerate(names):
            in_source = source_of == code
            if not kept[in_source].any():
                has_values = ~tables.missing_cells(frame[could_keep], covariates_of).all(axis=0)
                can_fill = [covariates_of[j] for j in np.flatnonzero(has_values).tolist()]
                refuse_empty(f"Source {name!r}", frame.loc[in_source, needed], can_fill)
            if not given[in_source].any():
                raise DrolValueError(f"`sample_weight` is zero in every row of source {name!r}.")
            dropped[name] = int(np.sum(~kept[in_source]))
            weightless[name] = int(np.sum(kept[in_source] & (given[in_source] == 0)))
        kept = given > 0
        # The rows are stacked source by source, so that each source is a slice of one matrix.
        rows = np.flatnonzero(kept)[np.argsort(source_of[kept], kind="stable")]
        stacked = frame if np.array_equal(rows, np.arange(len(frame))) else frame.iloc[rows]
        locate, in_order = locator(frame, owner, rows), np.flatnonzero(kept)
        outcome, y = Outcome.learn(
            parsed.outcome, scope, frame, in_order, locator(frame, owner, in_order)
        )
        y = y[np.searchsorted(in_order, rows)]
        target = None if self.target is None else tables.as_frame(self.target, "target")
        if target is not None and target_weight is None and sample_weight in target.columns:
            target_weight = sample_weight
        design = learn_design(
            parsed, scope, stacked, locate, len(rows) + (0 if target is None else len(target))
        )
        values = design.values(stacked, locate)[0]
        matrix = read_only(design.matrix(stacked, values, locate))
        offset = replace(design, has_exposure=True).offset(values, locate)
        has_exposure = offset is not None and self.family is not None and self.family.is_count
        if offset is not None and self.family is None and outcome.levels is None:
            has_exposure = is_log_exposure([part.name for part in parsed.offsets], y, offset)
        if has_exposure and len(empty := rows[(offset == -np.inf) & (y == 0)]):
            return replace(self, family=self.family or POISSON).read(
                folds, np.isin(np.arange(len(frame)), empty)
            )
        offset, decoder = design.offset(values, locate), design.decoder(stacked, values)
        clusters = None if cluster is None else as_labels(stacked[cluster], "`cluster`", len(rows))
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
        design = design.admitting(self.unseen, values, pooled_weights)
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
        if self.is_built_in and any(lacking.values()):
            sources = with_regressions(sources, list(map(design.columns_from, lacking.values())))
        if has_exposure:
            sources = as_rates(sources)
        if isinstance(folds, str):
            folds = [np.asarray(stacked[folds].iloc[part]) for part in parts]
        elif isinstance(folds, Mapping):
            folds = _of_kept_rows(folds, sources)

        in_data = Placement(kept, frame.index)
        placement = pooled_placement(in_data, sources)
        covariates, on_target, target_weights = None, values, pooled_weights
        if target is not None:
            design = replace(design, fills=fills | target_fills(design, target, target_weight))
            covariates, placement, on_target = read_rows(
                design, target, "target", na_action, cluster, target_weight
            )
            covariates = replace(covariates, decoder=decoder)
            target_weights = covariates.sampling.weights
        findings = doubts(design, not_removed, frame.columns)
        wholly = [(name, column) for name, own in lacking.items() for column in own]
        return Data(sources, covariates, folds), Origin(
            f"drol({shown(self.formula)}, group={shown(group)}",
            Reader(design.columns, len(design.columns), design),
            placement,
            pooled=target is None,
            labelled=in_data,
            order=np.argsort(rows),
            dropped=dropped,
            weightless=weightless,
            dropped_unlabelled=int(np.sum(~labelled)),
            findings=findings + twins(group, names, design),
            gaps=gaps(design, values, rows_of, on_target, target_weights, lacking),
            filled=Filled(counts_of(missing, kept), wholly, avoidable),
            outcome=outcome,
            group_column=group,
            weight_column=sample_weight,
            data_options=_options_given(self),
        )

    def _columns_with_roles(self, frame: pd.DataFrame, folds: Any) -> list[str]:
        """Check the options that name a column of `data`, and return those columns."""
        roles = {"group": self.group, "cluster": self.cluster, "sample_weight": self.sample_weight}
        roles["folds"] = folds if isinstance(folds, str) else None
        if self.target_weight is not None and (
            self.target is None or not isinstance(self.target_weight, str)
        ):
            raise DrolTypeError("`target_weight` must be the name of a column of `target`.")
        for argument, name in roles.items():
            if not isinstance(name, str) and (name is not None or argument == "group"):
                raise DrolTypeError(f"`{argument}` must be the name of a column of `data`.")
            if name is not None:
                tables.require_columns(frame, [name], f"For `{argument}`, `data`")
        if are_labels(folds) and not isinstance(folds, Mapping):
            raise DrolTypeError("`folds` must be a number or the name of a column of `data`.")
        return [name for name in roles.values() if name is not None]

    def detached(self, origin: Origin) -> "Frames":
        """Return a copy that is unaffected by columns that the user later adds to `data`.

        Of the caller's variables, it holds only those that the formula used.
        """
        assert origin.reader.design is not None
        scope = sorted(origin.reader.design.scope.items(), key=lambda item: item[0], reverse=True)
        names = {name.removesuffix("("): value for name, value in scope}
        frames = {name: getattr(self, name) for name in _COLUMN_OPTIONS}
        originals = {name: own for name, own in frames.items() if isinstance(own, pd.DataFrame)}
        copies = {name: _shallow(frame) for name, frame in frames.items()}
        return replace(self, **copies, names=names, originals={**originals, **self.originals})

    def changed(self, changes: Mapping[str, Any]) -> "Frames":
        """Apply the changes of `update`. A newly named column is read from the user's own frame."""
        arguments = {name: value for name, value in changes.items() if name != "folds"}
        arguments["names"] = {**self.names, **changes.get("names", {})}
        originals = {name: own for name, own in self.originals.items() if name not in changes}
        for argument, theirs in originals.items():
            given = (changes.get(option) for option in _COLUMN_OPTIONS[argument])
            named = {name for name in given if isinstance(name, str)}
            formulas = changes.get("formula", self.formula), self.formula
            named |= set.difference(*(names_in(text, theirs.columns) for text in formulas))
            if columns := [name for name in theirs.columns if name in named]:
                arguments[argument] = _with_columns(
                    getattr(self, argument), theirs, columns, argument
                )
        return replace(self, **arguments, originals=originals)


def _with_columns(
    ours: pd.DataFrame, theirs: pd.DataFrame, columns: list[str], argument: str
) -> pd.DataFrame:
    """Return our copy of a frame, with these `columns` as the user's frame now has them."""

    def has_same_rows(names: list[str]) -> bool:  # in any order
        one, other = (
            frame[names].astype(str).value_counts(dropna=False) for frame in (ours, theirs)
        )
        return one.sort_index().equals(other.sort_index())

    changed = [name for name in ours if name in theirs and not ours[name].equals(theirs[name])]
    moved = [name for name in changed if name not in columns and has_same_rows([name])]
    if theirs.index.equals(ours.index) and not moved:
        return ours.assign(**{name: theirs[name].array.copy() for name in columns})
    if set(columns) <= set(ours) and (
        set(changed).isdisjoint(columns) or has_same_rows(columns + moved)
    ):
        return ours
    raise DrolValueError(
        f"The rows of `{argument}` have changed since the fit, so its column {listing(columns)} "
        "cannot be paired with them. Fit again."
    )


def _of_kept_rows(folds: Any, sources: Sequence[Source]) -> list[Any]:
    """Return each source's fold labels, without those of the rows that were left out."""
    given = by_source(folds, tuple(source.name for source in sources), "folds")
    return [source.x.of_given(labels) for source, labels in zip(sources, given, strict=True)]
