"""Checked sources and targets, and options that are given per source."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._errors import DrolTypeError, DrolValueError, listing, warn
from drol_stats._families import BINOMIAL, Family
from drol_stats._inputs import arrays, tables
from drol_stats._inputs.alignment import aligned, index_of
from drol_stats._inputs.arrays import Columns
from drol_stats._inputs.decoder import Decoder
from drol_stats._inputs.observation_weights import as_weights, rescaled
from drol_stats._inputs.options import suggestion
from drol_stats._inputs.outcomes import (
    ZERO_AND_ONE,
    TwoLevels,
    as_coded_outcome,
    require_admitted,
    two_levels,
)
from drol_stats._rows import Rows, stack
from drol_stats._sampling import Sampling
from drol_stats._types import Array, Names, read_only

_ALONE = ("a model of no source",)
MOST_SOURCES = 500
"""The corrections take time in proportion to its cube."""


@dataclass(frozen=True, eq=False)
class Covariates:
    """The rows of one source or of the target.

    `frame` holds the same rows before they became numbers, if they came as a table; users'
    functions of the rows are given that. It has a row for each row of `rows.matrix`.
    """

    rows: Rows
    columns: Columns = None
    frame: pd.DataFrame | None = None
    terms: Mapping[str, range] = field(default_factory=dict)
    """The columns of each of a formula's terms."""
    decoder: Decoder | None = None
    offset: Array | None = None
    """A formula's offset, which is part of every model's linear predictor."""
    kept: Array | None = None
    """Which of the rows that were given these are; None if all."""
    index: pd.Index | None = None
    """Of the rows that were given, if they had one."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def sampling(self) -> Sampling:
        return self.rows.sampling

    def with_weights(self, weights: Array | None) -> "Covariates":
        return replace(self, rows=self.rows.with_sampling(self.sampling.with_weights(weights)))

    def as_given(self) -> Any:
        if self.frame is None:
            return self.rows.copy()
        return self.frame.copy() if self.rows.index is None else self.frame.take(self.rows.index)

    @property
    def frame_index(self) -> pd.Index | None:
        """That of `as_given`."""
        return None if self.frame is None else self.rows.of(self.frame.index)

    def subset(self, positions: Array, rows: Rows | None = None) -> "Covariates":
        offset = None if self.offset is None else self.offset[positions]
        rows = rows or self.rows.subset(positions)
        return replace(self, rows=rows, offset=offset, kept=None, index=None)

    @property
    def weightless(self) -> int:
        """How many rows were left out for a weight of zero."""
        return 0 if self.kept is None else len(self.kept) - len(self)

    @property
    def mask(self) -> Array:
        return np.ones(len(self), dtype=bool) if self.kept is None else self.kept

    def of_given(self, labels: Any) -> Any:
        """These rows' part of fold labels, if there is one for each row that was given."""
        if isinstance(labels, list | tuple) and index_of(*labels) is not None:
            return [self.of_given(split) for split in labels]
        labels = aligned(labels, self.index, "`folds`")
        if self.kept is None or np.shape(labels)[-1:] != self.kept.shape:
            return labels
        return np.asarray(labels)[..., self.kept]

    def training_sets(self, labels: Array) -> list["Covariates"]:
        """For each fold, the rows outside it; all rows if there is only one fold."""
        if labels.max() == 0:
            return [self]
        sets = self.rows.training_sets(labels)
        return [self.subset(np.flatnonzero(labels != a), rows) for a, rows in enumerate(sets)]

    def positions(self, named: Any, argument: str) -> list[int]:
        """The columns that are named, by term, by name or by position."""
        if named is None:
            return []
        names = self.columns or arrays.default_columns(self.rows.width)
        known = {name: range(j, j + 1) for j, name in enumerate(names)} | dict(self.terms)
        respelled = {_term_key(name): columns for name, columns in self.terms.items()}
        found: list[int] = []
        for item in named if np.ndim(named) else [named]:
            whole = isinstance(item, Integral) and not isinstance(item, bool)
            if whole and 0 <= int(item) < len(names):
                found.append(int(item))
            elif isinstance(item, str) and (item in known or _term_key(item) in respelled):
                found += known[item] if item in known else respelled[_term_key(item)]
            else:
                raise DrolValueError(
                    f"`{argument}` has {item!r}, which is not a term, a column or a position "
                    f"from 0 to {len(names) - 1}.{suggestion(item, [*self.terms, *names])}"
                )
        return found

    def for_models(self) -> "Covariates":
        """Without what no learner reads, which need not travel to a worker."""
        return replace(self, frame=None, index=None)


def _term_key(name: str) -> tuple[str, ...]:
    """The same for `I(x^2):g` as typed, and for `g:I(x ** 2)` as named."""
    return tuple(
        sorted(
            "".join(name.split()).replace("^", "**").replace("`", "").replace('"', "'").split(":")
        )
    )


def stacked(parts: Sequence[Covariates]) -> Covariates:
    """All the parts' rows in one matrix."""
    frames = [part.as_given() for part in parts if part.frame is not None]
    return Covariates(
        stack([part.rows for part in parts]),
        parts[0].columns,
        pd.concat(frames) if len(frames) == len(parts) else None,
        parts[0].terms,
        parts[0].decoder,
        stacked_offsets(parts),
    )


def stacked_offsets(parts: Sequence[Covariates]) -> Array | None:
    offsets = [part.offset for part in parts if part.offset is not None]
    return np.concatenate(offsets) if offsets else None


@dataclass(frozen=True, eq=False)
class Source:
    name: Hashable
    x: Covariates
    y: Array
    levels: TwoLevels | None = None
    """What 0 and 1 stand for, if the outcome was a factor."""


def binary_levels(sources: Sequence[Source]) -> TwoLevels | None:
    """What 0 and 1 stand for, if every outcome is one of them."""
    if sources[0].levels is not None:
        return sources[0].levels
    return ZERO_AND_ONE if all(BINOMIAL.admits(source.y).all() for source in sources) else None


def as_covariates(
    x: Any,
    where: str,
    columns: Columns = None,
    width: int | None = None,
    cluster: Any = None,
    cluster_where: str = "`cluster`",
    y: Any = None,
) -> Covariates:
    """If `x` has no index, its rows have that of their outcome `y`."""
    index = index_of(x, y)
    rows, names = arrays.as_rows(x, where, columns, width)
    if cluster is not None:
        cluster = aligned(cluster, index, cluster_where)
        labels = arrays.as_labels(cluster, cluster_where, len(rows))
        rows = rows.with_sampling(Sampling(len(rows), cluster=labels))
    frame = tables.as_frame(x, where) if tables.is_table(x) else None
    return Covariates(rows, names or columns, frame, index=index)


def weighted(x: Covariates, weights: Any, where: str) -> Covariates:
    """With these weights, and without the rows whose weight is zero."""
    if weights is None:
        return x
    values = as_weights(aligned(weights, x.index, where), where, len(x))
    if not (kept := values > 0).all():
        positions = np.flatnonzero(kept)
        rows = Rows(x.rows.matrix[positions], all_sampling=x.sampling.subset(positions))
        frame = None if x.frame is None else x.frame[kept]
        x = replace(x.subset(positions, rows), frame=frame, kept=kept, index=x.index)
    return x.with_weights(rescaled(values[kept]))


def as_target(
    x: Any, columns: Columns, width: int, cluster: Any = None, weights: Any = None
) -> Covariates | None:
    if x is None:
        for argument, value in (("target_cluster", cluster), ("target_weight", weights)):
            if value is not None:
                raise DrolValueError(f"`{argument}` needs `x_target`.")
        return None
    rows = as_covariates(x, "`x_target`", columns, width, cluster, "`target_cluster`")
    return weighted(rows, weights, "`target_weight`")


def as_source(
    name: Hashable,
    x: Any,
    y: Any,
    cluster: Any = None,
    columns: Columns = None,
    width: int | None = None,
    arguments: tuple[str, str] = ("x", "y"),
    weights: Any = None,
    levels: TwoLevels | None = None,
) -> Source:
    """An outcome of labels is coded by `levels`, or without them by its own two."""
    of = "" if name is _ALONE else f" of source {name!r}"
    rows = as_covariates(x, f"`{arguments[0]}`{of}", columns, width, cluster, f"`cluster`{of}", y)
    y = aligned(y, rows.index, f"`{arguments[1]}`{of}")
    levels = levels or two_levels([y])
    outcome = as_coded_outcome(y, f"`{arguments[1]}`{of}", levels, len(rows))
    rows = weighted(rows, weights, f"`sample_weight`{of}")
    outcome = outcome if rows.kept is None else read_only(outcome[rows.kept])
    return Source(_source_name(name), rows, outcome, levels)


def as_regression(
    x: Any, y: Any, family: Family, cluster: Any = None, weights: Any = None
) -> Source:
    """The `x` and `y` of one model."""
    source = as_source(_ALONE, x, y, cluster, weights=weights)
    require_admitted(family, source.y, source.levels, f"family={family.name!r}", "`y`")
    warn_of_weightless(source.x)
    return source


def warn_of_weightless(*parts: Covariates) -> None:
    """For results that have no summary to count them in."""
    if count := sum(part.weightless for part in parts):
        warn(f"Left out {count} rows of weight zero.")


def source_names(xs: Any) -> Names:
    """A dict's keys, or a list's positions."""
    if isinstance(xs, Mapping):
        names: Names = tuple(tables.plain_label(name) for name in xs)
    elif isinstance(xs, list | tuple) or (isinstance(xs, np.ndarray) and xs.ndim == 3):
        names = tuple(range(len(xs)))
    else:
        raise DrolTypeError(
            f"`xs` must be a list or dict with one matrix per source, not {type(xs).__name__}. "
            "For one source, pass [x] and [y]."
        )
    if not names:
        raise DrolValueError("`xs` holds no sources.")
    require_few_sources(len(names), "`xs`")
    return tuple(map(_source_name, names))


def _source_name(name: Hashable) -> Hashable:
    if not isinstance(name, tuple) and name is not None and pd.isna(name):
        raise DrolValueError(f"A source's name is missing ({name!r}). Name it, or leave it out.")
    return name


def require_few_sources(count: int, where: str) -> None:
    if count > MOST_SOURCES:
        raise DrolValueError(
            f"{where} gives {count:,} sources, and the limit is {MOST_SOURCES}. A source is a "
            "population with a model of its own. An identifier of rows or subjects is a `cluster`."
        )


def as_sources(xs: Any, ys: Any, cluster: Any = None, weights: Any = None) -> list[Source]:
    """Sources from lists or dicts. The first table sets the columns, which the others must have."""
    names = source_names(xs)
    matrices = list(xs.values()) if isinstance(xs, Mapping) else list(xs)
    clusters = [None] * len(names) if cluster is None else by_source(cluster, names, "cluster")
    each = [None] * len(names) if weights is None else by_source(weights, names, "sample_weight")
    outcomes = by_source(ys, names, "ys")
    levels = _common_levels(outcomes, names)
    sources: list[Source] = []
    columns: Columns = None
    width = None
    for name, x, y, labels, w in zip(names, matrices, outcomes, clusters, each, strict=True):
        sources.append(as_source(name, x, y, labels, columns, width, ("xs", "ys"), w, levels))
        columns, width = columns or sources[-1].x.columns, sources[-1].x.rows.width
        frame = sources[-1].x.frame
        if frame is not None and columns is not None and frame.shape[1] > len(columns):
            raise DrolValueError(
                f"`xs` of source {name!r} has columns that an earlier source lacks: "
                f"{listing(c for c in frame.columns if c not in columns)}."
            )
    return [replace(s, x=replace(s.x, columns=columns)) for s in sources]


def _common_levels(outcomes: Sequence[Any], names: Names) -> TwoLevels | None:
    """One coding serves all the sources, so none may have two labels of its own."""
    levels = two_levels(outcomes)
    for name, y in zip(names, outcomes, strict=True):
        if levels is None and (own := two_levels([y])):
            raise DrolTypeError(
                f"`ys` of source {name!r} has the labels {listing(own.labels)}, and another "
                "source's differ. An outcome must be numeric, or have two levels in all."
            )
    return levels


def by_source(values: Any, names: Names, argument: str) -> list[Any]:
    """One item per source, from a dict by name or a list in order."""
    if isinstance(values, Mapping):
        absent = [name for name in names if name not in values]
        extra = [name for name in values if name not in names]
        if absent or extra:
            fault = f"lacks source {listing(absent)}" if absent else f"names {listing(extra)}"
            raise DrolValueError(f"`{argument}` {fault}; the sources are {listing(names)}.")
        return [values[name] for name in names]
    if not isinstance(values, list | tuple | np.ndarray) or getattr(values, "ndim", 1) == 0:
        raise DrolTypeError(
            f"`{argument}` must be a list or dict with one item per source, "
            f"not {type(values).__name__}."
        )
    if len(values) != len(names):
        raise DrolValueError(f"`{argument}` has {len(values)} items for {len(names)} sources.")
    return list(values)


def shared_or_by_source(value: Any, names: Names, argument: str) -> list[Any]:
    """The same option for all sources, unless it is a dict or a list."""
    if isinstance(value, Mapping | list | tuple):
        return by_source(value, names, argument)
    return [value] * len(names)
