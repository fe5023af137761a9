"""Checked sources and targets, and options that are given per source."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drol_stats._data import arrays, tables
from drol_stats._data.alignment import aligned, index_of
from drol_stats._data.arrays import Columns, as_weights, rescaled
from drol_stats._data.decoder import Decoder
from drol_stats._data.options import suggestion
from drol_stats._data.outcomes import (
    ZERO_AND_ONE,
    TwoLevels,
    as_coded_outcome,
    levels_for,
    require_admitted,
    two_levels,
)
from drol_stats._data.tables import plain_label
from drol_stats._families import BINOMIAL, Family
from drol_stats._messages import DrolTypeError, DrolValueError, listing, warn
from drol_stats._rows import Rows, stack
from drol_stats._sampling import Sampling
from drol_stats._types import Array, Names, read_only

_ALONE = ("a model of no source",)
MOST_SOURCES = 500
"""The number of sources L is limited because the bias corrections take O(L³) time."""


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
    """This maps each term of a formula to its columns."""
    decoder: Decoder | None = None
    offset: Array | None = None
    """This is the formula's offset, unless it is an exposure, which `sampling` then holds."""
    kept: Array | None = None
    """This mask marks the kept rows among those that the user gave. It is None if all are kept."""
    index: pd.Index | None = None
    """This is the rows' index in the user's data, if any, before `kept` is applied."""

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
        """The index of the frame that `as_given` returns, or None if there is no frame."""
        return None if self.frame is None else self.rows.of(self.frame.index)

    def subset(self, positions: Array, rows: Rows | None = None) -> "Covariates":
        offset = None if self.offset is None else self.offset[positions]
        rows = rows or self.rows.subset(positions)
        return replace(self, rows=rows, offset=offset, kept=None, index=None)

    @property
    def weightless(self) -> int:
        """The number of rows that were left out because their weight is zero."""
        return 0 if self.kept is None else len(self.kept) - len(self)

    @property
    def mask(self) -> Array:
        return np.ones(len(self), dtype=bool) if self.kept is None else self.kept

    def of_given(self, labels: Any) -> Any:
        """Select the kept rows' fold labels, if `labels` has one for each row that was given."""
        if isinstance(labels, list | tuple) and index_of(*labels) is not None:
            return [self.of_given(split) for split in labels]
        labels = aligned(labels, self.index, "`folds`")
        if self.kept is None or np.shape(labels)[-1:] != self.kept.shape:
            return labels
        return np.asarray(labels)[..., self.kept]

    def training_sets(self, labels: Array) -> list["Covariates"]:
        """Return the rows outside each fold, or all the rows if there is only one fold."""
        if labels.max() == 0:
            return [self]
        sets = self.rows.training_sets(labels)
        return [self.subset(np.flatnonzero(labels != a), rows) for a, rows in enumerate(sets)]

    def positions(self, named: Any, argument: str) -> list[int]:
        """Return the positions of the columns that `named` gives by term, name or position."""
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
        """Return a copy without the frame and the index, to be sent to a worker.

        No learner reads either of them.
        """
        return replace(self, frame=None, index=None)


def _term_key(name: str) -> tuple[str, ...]:
    """Return a key that is equal for all spellings of a term, as `I(x^2):g` and `g:I(x ** 2)`."""
    return tuple(
        sorted(
            "".join(name.split()).replace("^", "**").replace("`", "").replace('"', "'").split(":")
        )
    )


def stacked(parts: Sequence[Covariates]) -> Covariates:
    """Stack the rows of all the parts into one matrix."""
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


class Lacking(NamedTuple):
    """The columns that a source wholly lacks. They hold `intercepts` + x · `slopes`."""

    which: Array
    means: Array
    intercepts: Array
    slopes: Array
    """They have shape (p, len(which)), and are zero for the lacking columns themselves."""


@dataclass(frozen=True, eq=False)
class Source:
    name: Hashable
    x: Covariates
    y: Array
    levels: TwoLevels | None = None
    """These are the labels that 0 and 1 stand for, if the outcome was a factor."""
    lacking: Lacking | None = None
    observed: Array | None = None
    """This is each column's share of cells that were not filled, or None if none were."""


def source_shares(sources: Sequence[Source]) -> Array:
    """Return each source's share of the labelled rows, or for rates of their exposure."""
    sizes = np.array([len(source.y) * source.x.sampling.mean_exposure for source in sources])
    return sizes / sizes.sum()


def binary_levels(sources: Sequence[Source]) -> TwoLevels | None:
    """Return the labels that 0 and 1 stand for, or None if the outcome is not binary."""
    if sources[0].levels is not None:
        return sources[0].levels
    if sources[0].x.sampling.exposure is not None:
        return None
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
    """Check `x` and any cluster labels. If `x` has no index, it takes that of its outcome `y`."""
    index = index_of(x, y)
    rows, names = arrays.as_rows(x, where, columns, width)
    if cluster is not None:
        cluster = aligned(cluster, index, cluster_where)
        labels = arrays.as_labels(cluster, cluster_where, len(rows))
        rows = rows.with_sampling(Sampling(len(rows), cluster=labels))
    frame = tables.as_frame(x, where) if tables.is_table(x) else None
    return Covariates(rows, names or columns, frame, index=index)


def weighted(x: Covariates, weights: Any, where: str) -> Covariates:
    """Return the covariates with these weights attached, dropping the rows of weight zero."""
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
    """Check one source's data.

    An outcome that holds labels is coded by `levels`.
    """
    of = "" if name is _ALONE else f" of source {name!r}"
    rows = as_covariates(x, f"`{arguments[0]}`{of}", columns, width, cluster, f"`cluster`{of}", y)
    y = aligned(y, rows.index, f"`{arguments[1]}`{of}")
    outcome = as_coded_outcome(y, f"`{arguments[1]}`{of}", levels, len(rows))
    rows = weighted(rows, weights, f"`sample_weight`{of}")
    outcome = outcome if rows.kept is None else read_only(outcome[rows.kept])
    return Source(_source_name(name), rows, outcome, levels)


def as_regression(
    x: Any, y: Any, family: Family, cluster: Any = None, weights: Any = None
) -> Source:
    """Check the `x` and `y` of a single regression, and return them as a `Source`."""
    source = as_source(_ALONE, x, y, cluster, weights=weights, levels=levels_for(y, family))
    require_admitted(family, source.y, source.levels, f"family={family.name!r}", "`y`")
    warn_of_weightless(source.x)
    return source


def warn_of_weightless(*parts: Covariates) -> None:
    """Warn that rows of weight zero were left out, for results with no summary to report them."""
    if count := sum(part.weightless for part in parts):
        warn("rows-left-out", f"Left out {count} rows of weight zero.")


def source_names(xs: Any) -> Names:
    """Return the sources' names, which are the keys of a dict or the positions in a list."""
    if isinstance(xs, Mapping):
        names: Names = tuple(plain_label(name) for name in xs)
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
    """Read the sources from lists or dicts. All must have the columns of the first table."""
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
    """Return the two outcome levels that all the sources share, or None if there are none.

    One coding must serve all the sources, so a source with two labels of its own is refused.
    """
    levels = two_levels(outcomes)
    for name, y in zip(names, outcomes, strict=True):
        if levels is None and (own := two_levels([y])):
            raise DrolTypeError(
                f"`ys` of source {name!r} has the labels {listing(own.labels)}, and another "
                "source's differ. An outcome must be numeric, or have two levels in all."
            )
    return levels


def by_source(values: Any, names: Names, argument: str) -> list[Any]:
    """Return one item per source, taken from a dict by name or from a list in order."""
    if isinstance(values, Mapping):
        values = {plain_label(name): value for name, value in values.items()}
        names = tuple(map(plain_label, names))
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
    """Return an option's value for each source.

    Unless it is a dict, list or tuple, all share it.
    """
    if isinstance(value, Mapping | list | tuple):
        return by_source(value, names, argument)
    return [value] * len(names)
