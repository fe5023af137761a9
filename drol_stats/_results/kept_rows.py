"""The sources' rows, which a fit keeps so that intervals can be computed on demand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
    def of(cls, sources: Sequence[Source]) -> "KeptRows":
        small = sum(source.x.rows.nbytes for source in sources) <= _COPIED_BYTES
        kept = []
        for source in sources:
            rows = source.x.rows
            if small and not sparse.issparse(rows.matrix):  # sparse input was copied on the way in
                rows = Rows(rows.copy(), None, rows.moments)
            kept.append(replace(source, x=replace(source.x, rows=rows, frame=None)))
        return cls(tuple(kept), tuple(_checksum(source.x.rows) for source in kept))

    def unchanged(self) -> tuple[Source, ...]:
        for source, before in zip(self.sources, self.checksums, strict=True):
            moments = source.x.rows.moments
            rounding = 1e-12 * len(source.y) * (np.abs(moments.mean) + moments.scale)
            if not np.all(np.abs(_checksum(source.x.rows) - before) <= rounding):
                raise DrolValueError(
                    f"The covariates of source {source.name!r} have changed since the fit. "
                    "Fit again."
                )
        return self.sources


def _checksum(rows: Rows) -> Array:
    """Weighted column sums, which change if a value changes or the rows are reordered."""
    return rows.cross(np.sin(np.arange(1.0, len(rows) + 1))[None])[0]
