"""The target's rows that a fit keeps, against which it checks the sources' reweighting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from drol_stats._rows import Rows, stack
from drol_stats._seeds import TARGET_SAMPLE
from drol_stats._types import Array

_MOST_BYTES = 2**25
_FEWEST_ROWS = 200


class TargetSample(NamedTuple):
    """A copy of the target's rows, or of a random sample of them if they are too large to keep."""

    rows: Rows
    positions: Array
    """The rows' positions in the target."""

    @classmethod
    def of(cls, parts: Sequence[Rows]) -> "TargetSample":
        """The target is the stack of the `parts`."""
        starts = np.cumsum([0, *map(len, parts)])
        copied_bytes = 8 * sum(part.matrix.size for part in parts)  # a copy holds doubles
        affordable = starts[-1] * _MOST_BYTES // max(copied_bytes, 1)
        count = max(affordable, _FEWEST_ROWS)
        if count >= starts[-1]:
            return cls(_copied(parts), np.arange(starts[-1]))
        rng = np.random.default_rng(TARGET_SAMPLE)
        positions = np.sort(rng.choice(starts[-1], count, replace=False))
        by_part = np.split(positions, np.searchsorted(positions, starts[1:-1]))
        triples = zip(parts, by_part, starts, strict=False)
        subsets = [part.subset(own - start) for part, own, start in triples if len(own)]
        return cls(_copied(subsets), positions)


def _copied(parts: Sequence[Rows]) -> Rows:
    if len(parts) > 1:
        return stack(parts)
    (rows,) = parts
    matrix = sparse.csc_array(copy) if sparse.issparse(copy := rows.copy()) else copy
    return Rows(matrix, all_sampling=rows.sampling)
