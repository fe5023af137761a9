"""Check for copied rows, which cross-fitting would take for independent ones."""

from collections.abc import Iterator

from drol_stats._data.held_data import HeldData
from drol_stats._errors import Finding, listing


def check(kept: HeldData) -> Iterator[Finding]:
    if (found := kept.duplicates) is not None:
        yield Finding(
            "duplicates",
            f"Duplicated rows: {found.rows} rows of source {listing(found.sources)} have a copy, "
            "with the same covariates and outcome. Copies fall in different folds, so the models "
            "look better than they are, and bounds and intervals are too optimistic. Drop the "
            "copies, or give each row and its copies one label in `cluster`.",
        )
