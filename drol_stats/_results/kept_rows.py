"""The sources' rows, which a fit keeps so that intervals can be computed on demand."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from drol_stats._errors import DrolValueError
from drol_stats._inputs.sources import Source
from drol_stats._rows import Rows

_COPIED_BYTES = 2**25  # larger dense data stay the user's own arrays


def keep(sources: Sequence[Source]) -> tuple[Source, ...]:
    small = sum(source.x.rows.nbytes for source in sources) <= _COPIED_BYTES
    kept = []
    for source in sources:
        rows = source.x.rows
        if small and not sparse.issparse(rows.matrix):  # sparse input was copied on the way in
            rows = Rows(rows.copy(), None, rows.moments)
        kept.append(replace(source, x=replace(source.x, rows=rows, frame=None)))
    return tuple(kept)


def checksums(sources: Sequence[Source]) -> tuple[np.ndarray, ...]:
    """Weighted column sums, which change if a value changes or the rows are reordered."""
    return tuple(s.x.rows.cross(np.sin(np.arange(1.0, len(s.y) + 1))[None])[0] for s in sources)


def require_unchanged(sources: Sequence[Source], before: Sequence[np.ndarray]) -> None:
    for source, old, new in zip(sources, before, checksums(sources), strict=True):
        moments = source.x.rows.moments
        rounding = 1e-12 * len(source.y) * (np.abs(moments.mean) + moments.scale)
        if not np.all(np.abs(new - old) <= rounding):
            raise DrolValueError(
                f"The covariates of source {source.name!r} have changed since the fit. Fit again."
            )
