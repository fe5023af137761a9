"""The sources' rows, which a fit keeps so that intervals can be computed on demand."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy import sparse

from drol_stats._errors import DrolValueError
from drol_stats._inputs.sources import Source
from drol_stats._rows import Rows
from drol_stats._types import Array

_COPIED_BYTES = 2**25  # larger dense data stay the user's own arrays


@dataclass(frozen=True, eq=False)
class KeptRows:
    """Empty after `aggregate`, which never sees them."""

    sources: tuple[Source, ...] = ()
    checksums: tuple[Array, ...] = ()

    @classmethod
    def of(cls, sources: Sequence[Source], frames: bool) -> "KeptRows":
        """`frames` keeps the rows as they were given too, for a benchmark that reads them."""
        small = sum(source.x.rows.nbytes for source in sources) <= _COPIED_BYTES
        kept = []
        for source in sources:
            rows = source.x.rows
            if small and not sparse.issparse(rows.matrix):  # sparse input was copied on the way in
                rows = Rows(rows.copy(), None, rows.moments, rows.weights)
            frame = source.x.frame if frames else None
            kept.append(replace(source, x=replace(source.x, rows=rows, frame=frame)))
        return cls(tuple(kept), tuple(_checksum(source.x.rows) for source in kept))

    def unchanged(self) -> tuple[Source, ...]:
        self.require_same(self.sources)
        return self.sources

    def changed(self, sources: Sequence[Source]) -> list[Hashable]:
        """The names of the sources whose rows, outcomes or weights are not those of the fit."""
        triples = zip_longest(sources, self.sources, self.checksums)
        return [(old or new).name for new, old, before in triples if not _same(new, old, before)]

    def require_same(self, sources: Sequence[Source]) -> None:
        if names := self.changed(sources):
            raise DrolValueError(
                f"The data of source {names[0]!r} have changed since the fit. Fit again."
            )


def _same(new: Source | None, old: Source | None, before: Array) -> bool:
    if new is None or old is None or new.x.rows.width != len(before):
        return False
    pairs: list[tuple[Any, Any]] = [
        (new.y, old.y), (new.x.rows.weights, old.x.rows.weights), (new.x.cluster, old.x.cluster)
    ]  # fmt: skip
    moments = old.x.rows.moments
    rounding = 1e-12 * len(old.y) * (np.abs(moments.mean) + moments.scale)
    return all(np.array_equal(*pair) for pair in pairs) and bool(
        np.all(np.abs(_checksum(new.x.rows) - before) <= rounding)
    )


def _checksum(rows: Rows) -> Array:
    """Weighted column sums, which change if a value changes or the rows are reordered."""
    return rows.cross(np.sin(np.arange(1.0, len(rows) + 1))[None])[0]
