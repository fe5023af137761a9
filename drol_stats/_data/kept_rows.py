"""The rows that a fit keeps: whether they are still there, and whether they are unchanged."""

import weakref
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._data.origin import Origin
from drol_stats._data.reading import Arrays, Data, Frames, shallow
from drol_stats._errors import DrolValueError
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._rows import Moments, Rows, pool
from drol_stats._types import Array

_COPIED_BYTES = 2**25  # larger dense sources stay the user's own arrays
_HELD_TARGET_BYTES = 2**25  # a larger target stays only while the user keeps it
_FRAME_OF_COLUMN = {
    "sample_weight": "data",
    "cluster": "data",
    "folds": "data",
    "target_weight": "target",
}


@dataclass(frozen=True, eq=False)
class KeptRows:
    """Empty after `aggregate`, which never sees any rows. A pickle holds the first two fields."""

    sources: tuple[Source, ...] = ()
    checksums: tuple[Array, ...] = ()
    inputs: Frames | Arrays | None = None
    """The arguments that the data were read from, for `update` to read them again."""
    large_target: weakref.ref[Any] | None = None
    """It stands in for the target in `inputs`."""
    target_moments: Moments | None = None
    users_frames: Mapping[str, weakref.ref[Any]] = field(default_factory=dict)
    """By argument. They may gain a column of weights or labels that an update names."""

    @classmethod
    def of(cls, inputs: Frames | Arrays, data: Data, origin: Origin, frames: bool) -> "KeptRows":
        """`frames` keeps the sources' rows as they were given too, for a benchmark to read."""
        is_small = sum(source.x.rows.nbytes for source in data.sources) <= _COPIED_BYTES
        sources = tuple(_kept(source, is_small, frames) for source in data.sources)
        target, large_target = getattr(inputs, inputs.TARGET), None
        is_large = data.target is not None and data.target.rows.nbytes > _HELD_TARGET_BYTES
        if is_large and type(target).__weakrefoffset__:
            target, large_target = None, weakref.ref(target)
        arguments = {name: getattr(inputs, name, None) for name in ("data", "target")}
        return cls(
            sources,
            tuple(_checksum(source.x.rows) for source in sources),
            replace(inputs.detached(origin), **{inputs.TARGET: shallow(target)}),
            large_target,
            None if data.target is None else data.target.rows.moments,
            {name: weakref.ref(v) for name, v in arguments.items() if isinstance(v, pd.DataFrame)},
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptRows, (self.sources, self.checksums)

    @property
    def moments(self) -> Moments | None:
        """Of the pooled sources' columns."""
        return pool([source.x.rows.moments for source in self.sources]) if self.sources else None

    @property
    def column_scales(self) -> Array | None:
        """The standard deviations by which coefficients can be compared."""
        return None if (moments := self.moments) is None else moments.scale

    def unchanged_sources(self, purpose: str, remedy: str) -> tuple[Source, ...]:
        """`purpose` and `remedy` word the refusal if there are none."""
        if not self.sources:
            raise DrolValueError(
                f"{purpose} need the sources' rows, which `aggregate` never sees. {remedy}"
            )
        self._require_same(self.sources)
        return self.sources

    def differing(self, sources: Sequence[Source]) -> list[Hashable]:
        """The names of the sources whose rows, outcomes or units are not those of the fit."""
        triples = zip_longest(sources, self.sources, self.checksums)
        return [(old or new).name for new, old, before in triples if not _same(new, old, before)]

    def read_again(
        self, old_folds: Any, changes: Mapping[str, Any], purpose: str
    ) -> tuple[Frames | Arrays, Data, Origin]:
        """The data under `changes` to their arguments or to `folds`, if the old ones stand."""
        inputs = self._old_inputs(changes, purpose)
        data, origin = inputs.read(old_folds)
        self._require_same(data.sources)
        if inputs.TARGET not in changes:
            self._require_same_target(data.target)
        if changes:
            arguments = {name: value for name, value in changes.items() if name != "folds"}
            inputs = self._with_named_columns(replace(inputs, **arguments), changes)
            data, origin = inputs.read(changes.get("folds", old_folds))
        return inputs, data, origin

    def following(self, earlier: "KeptRows", changes: Mapping[str, Any]) -> "KeptRows":
        """An update reads our copies of the user's frames, so it inherits the links to theirs."""
        inherited = {name: v for name, v in earlier.users_frames.items() if name not in changes}
        return replace(self, users_frames={**self.users_frames, **inherited})

    def _require_same(self, sources: Sequence[Source]) -> None:
        if names := self.differing(sources):
            raise DrolValueError(
                f"The data of source {names[0]!r} have changed since the fit. Fit again."
            )

    def _require_same_target(self, target: Covariates | None) -> None:
        then = self.target_moments
        if then is None or target is None:
            return
        now, rounding = target.rows.moments, 1e-12 * then.scale
        if not np.allclose([now.mean, now.scale], [then.mean, then.scale], 1e-12, rounding):
            raise DrolValueError("The target's covariates have changed since the fit. Fit again.")

    def _old_inputs(self, changes: Mapping[str, Any], purpose: str) -> Frames | Arrays:
        """The inputs of the fit. A new target stands in for a large one, which may be gone."""
        inputs = self.inputs
        if inputs is None:
            cause = "`aggregate` never sees the rows"
            if self.sources:
                cause = "a pickle or a copy of a fit leaves out what they were read from"
            raise DrolValueError(f"{purpose} needs the data, and {cause}. Fit again.")
        if inputs.TARGET in changes:
            for name in inputs.TARGET_VECTORS:
                if getattr(inputs, name) is not None and name not in changes:
                    raise DrolValueError(
                        f"`{name}` is for the old target. Pass the new one's, or None."
                    )
        if self.large_target is None:
            return inputs
        if inputs.TARGET in changes:
            names = (inputs.TARGET, *inputs.TARGET_VECTORS)
            return replace(inputs, **{name: changes[name] for name in names if name in changes})
        if (target := self.large_target()) is None:
            raise DrolValueError(
                "This change needs the target's rows. A fit does not keep a large target alive, "
                f"and yours is gone. Pass it too, as `{inputs.TARGET}`."
            )
        return replace(inputs, **{inputs.TARGET: target})

    def _with_named_columns(
        self, inputs: Frames | Arrays, changes: Mapping[str, Any]
    ) -> Frames | Arrays:
        """A column that a change names is read from the user's frame as it is now."""
        for option, argument in _FRAME_OF_COLUMN.items():
            column = changes.get(option)
            if (
                not isinstance(column, str)
                or argument in changes
                or argument not in self.users_frames
            ):
                continue
            ours, theirs = getattr(inputs, argument), self.users_frames[argument]()
            if theirs is not None and column in theirs and theirs.index.equals(ours.index):
                inputs = replace(
                    inputs, **{argument: ours.assign(**{column: theirs[column].array})}
                )
        return inputs


def _kept(source: Source, copy: bool, frames: bool) -> Source:
    rows = source.x.rows
    if copy and not sparse.issparse(rows.matrix):  # sparse input was copied on the way in
        rows = Rows(rows.copy(), None, rows.moments, rows.units)
    return replace(source, x=replace(source.x, rows=rows, frame=source.x.frame if frames else None))


def _same(new: Source | None, old: Source | None, checksum: Array) -> bool:
    if new is None or old is None or new.x.rows.width != len(checksum):
        return False
    if not (np.array_equal(new.y, old.y) and new.x.units.same_as(old.x.units)):
        return False
    moments = old.x.rows.moments
    rounding = 1e-12 * len(old.y) * (np.abs(moments.mean) + moments.scale)
    return bool(np.all(np.abs(_checksum(new.x.rows) - checksum) <= rounding))


def _checksum(rows: Rows) -> Array:
    """Weighted column sums, which change if a value changes or the rows are reordered."""
    return rows.cross(np.sin(np.arange(1.0, len(rows) + 1))[None])[0]
