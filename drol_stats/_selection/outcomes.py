"""What the held-out predictions of some source models give: their deviance, and the outcomes ỹ."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drol_stats._crossfit.residuals import Residuals
from drol_stats._families import Family
from drol_stats._inputs.sources import Source
from drol_stats._sampling import Sampling
from drol_stats._selection.inner_fits import SourceColumns
from drol_stats._types import Array


class Deviances(NamedTuple):
    """The deviances of the real outcomes, for each of the held-out rows."""

    own: Array
    """That of each row's own source's model."""
    mixture: Array


def deviances(sources: Sequence[Source], columns: Array, family: Family, demean: bool) -> Deviances:
    """Under `demean`, the intercept is first refitted in each source."""
    by_row = []
    for source, found in zip(sources, _by_source(sources, columns), strict=True):
        means = np.column_stack([found.own, found.mixture])
        if demean:
            means = family.with_intercept_of(source.y, means, source.x.sampling)
        by_row.append(family.deviance(source.y[:, None], family.link_of(means)))
    return Deviances(*np.vstack(by_row).T)


def with_moved_outcomes(
    sources: Sequence[Source],
    columns: Array,
    family: Family,
    sampling: Sequence[Sampling],
    were_unseen: bool,
) -> list[Source]:
    """Return the sources with ỹ in place of y.

    If they `were_unseen`, a source's own model is the mixture, with its intercept refitted there.
    """
    moved = []
    for source, found, weighted in zip(
        sources, _by_source(sources, columns), sampling, strict=True
    ):
        own = (
            family.with_intercept_of(source.y, found.moved, weighted) if were_unseen else found.own
        )
        residuals = Residuals.of(family, source.y, own, found.moved).moved(weighted)
        moved.append(replace(source, y=found.moved + residuals))
    return moved


def _by_source(sources: Sequence[Source], columns: Array) -> list[SourceColumns]:
    ends = np.cumsum([len(source.y) for source in sources])[:-1]
    return [SourceColumns(*own.T) for own in np.split(columns, ends)]
