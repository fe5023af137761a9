"""The scale on which coefficients can be compared."""

from drol_stats._results.kept_rows import KeptRows
from drol_stats._rows import pool
from drol_stats._types import Array


def column_scales(kept: KeptRows) -> Array | None:
    """Each column's standard deviation in the pooled sources; None without their rows."""
    return pool([source.x.rows.moments for source in kept.sources]).scale if kept.sources else None
