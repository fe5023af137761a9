"""Rows that are repeated, as when the same lines are grown in every environment.

They make a design's rank far less than its size, and a decomposition need be no larger than that.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from drol_stats._solver.standardised import Standardised
from drol_stats._types import Array

_SMALL = 100  # a decomposition of this size costs no more than looking for repeats
_WORTH_IT = 0.7  # the reduction pays if the rank is under this share of the design's smaller side
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class ColumnSpace:
    """An orthonormal basis Q = [`groups`, `intercepts`] whose span holds every weighted column."""

    groups: sparse.csc_array
    """A column for each set of equal rows."""
    intercepts: Array
    """The further directions that the blocks' intercepts add to the span of `groups`."""

    @property
    def dimension(self) -> int:
        return self.groups.shape[1] + self.intercepts.shape[1]

    def coordinates(self, z: Array) -> Array:
        """Return Q'z."""
        return np.vstack([self.groups.T @ z, self.intercepts.T @ z])

    def vectors(self, coordinates: Array) -> Array:
        """Return Q · coordinates."""
        of_groups, of_intercepts = np.vsplit(coordinates, [self.groups.shape[1]])
        return self.groups @ of_groups + self.intercepts @ of_intercepts


def small_column_space(columns: Standardised) -> ColumnSpace | None:
    """Return a basis for the columns, or None unless enough rows are repeated to save time."""
    size = min(len(columns), columns.width)
    if size <= _SMALL:
        return None
    group = _equal_rows(columns)
    if group.max() + 1 + len(columns.blocks) > _WORTH_IT * size:
        return None
    roots, rows = columns.root_weights, np.arange(len(columns))
    lengths = np.sqrt(np.bincount(group, roots**2))
    groups = sparse.csc_array((roots / lengths[group], (rows, group)))
    in_block = np.zeros((len(columns), len(columns.blocks)))
    for k, part in enumerate(columns.parts):
        in_block[part, k] = roots[part] / np.linalg.norm(roots[part])
    beyond_groups = in_block - groups @ (groups.T @ in_block)
    directions, lengths, _ = linalg.svd(beyond_groups, full_matrices=False)
    return ColumnSpace(groups, directions[:, lengths > 1e-8])


def _equal_rows(columns: Standardised) -> Array:
    """Return a group number for each row. Rows share one if three random projections agree."""
    directions = np.random.default_rng(0).standard_normal((columns.width, 3))
    directions *= columns.inverse_scale[:, None]
    marks = np.vstack([block.times(directions) for block in columns.blocks])
    order = np.argsort(marks[:, 0])
    differs = np.abs(np.diff(marks[order], axis=0)).max(axis=1) > _ROUNDING * columns.width
    group = np.empty(len(marks), dtype=int)
    group[order] = np.append(0, np.cumsum(differs))
    return group
