"""Fill the columns x that a source wholly lacks, by their regression on the remaining ones, z.

That regression, x̂ = a + π'z, is fitted in the other sources. A constant would give the source's
rows the wrong residuals under any model that has a slope for x.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from drol_stats._inputs.sources import Lacking, Source
from drol_stats._rows import Rows
from drol_stats._solver.standardised import Standardised
from drol_stats._types import Array, read_only

_PENALTIES = np.geomspace(1e-8, 1e3, 23)  # for each row, on standardised columns


def with_regressions(sources: Sequence[Source], lacking: Sequence[Sequence[int]]) -> list[Source]:
    """Put x̂ in the columns that each source is `lacking`."""
    is_lacking = np.zeros((len(sources), sources[0].x.rows.width), dtype=bool)
    for row, columns in zip(is_lacking, lacking, strict=True):
        row[list(columns)] = True
    completed = list(sources)
    for pattern in np.unique(is_lacking[is_lacking.any(axis=1)], axis=0):
        which = np.flatnonzero(pattern)
        intercepts, slopes = _regression(sources, is_lacking, pattern)
        for s in np.flatnonzero((is_lacking == pattern).all(axis=1)).tolist():
            x = sources[s].x
            own = Lacking(which, intercepts + x.rows.moments.mean @ slopes, intercepts, slopes)
            matrix = x.rows.copy()
            matrix[:, which] = intercepts + x.rows.times(slopes)
            rows = Rows(read_only(matrix), all_sampling=x.sampling)
            completed[s] = replace(sources[s], x=replace(x, rows=rows), lacking=own)
    return completed


def without_lacking(source: Source, coef: Array | None = None) -> Source:
    """Make the lacking columns constant. With a model's `coef`, their part joins the offset."""
    if source.lacking is None:
        return source
    x, which = source.x, source.lacking.which
    matrix, offset = x.rows.copy(), x.offset
    if coef is not None:
        offset = (matrix[:, which] - source.lacking.means) @ coef[which]
        offset += 0 if x.offset is None else x.offset
    matrix[:, which] = source.lacking.means
    rows = Rows(matrix, all_sampling=x.sampling)
    return replace(source, x=replace(x, rows=rows, offset=offset), lacking=None)


def _regression(
    sources: Sequence[Source], is_lacking: Array, pattern: Array
) -> tuple[Array, Array]:
    """Return a and π for the columns in `pattern`. π is (p, columns), by ridge within the sources.

    A column is regressed in the sources that have it and all the remaining ones, if there are any,
    and otherwise in all that have it.
    """
    from sklearn.linear_model import RidgeCV

    which, slopes = np.flatnonzero(pattern), np.zeros((len(pattern), pattern.sum()))
    intercepts = sources[0].x.rows.moments.mean[which]  # for a column that no source has
    has_it = ~is_lacking[:, which].T
    has_all = has_it & ~is_lacking[:, ~pattern].any(axis=1)
    donors = np.where(has_all.any(axis=1, keepdims=True), has_all, has_it)
    for has_them in np.unique(donors, axis=0):
        if not has_them.any():
            continue
        (these,) = np.nonzero((has_them == donors).all(axis=1))
        columns = Standardised(tuple(sources[s].x.rows for s in np.flatnonzero(has_them).tolist()))
        remaining = np.flatnonzero(~pattern & columns.varies)
        if len(remaining):
            ridge = RidgeCV(_PENALTIES * len(columns), fit_intercept=False, alpha_per_target=True)
            ridge.fit(columns.weighted(remaining), columns.weighted(which[these]))
            units = np.outer(columns.inverse_scale[remaining], columns.moments.scale[which[these]])
            slopes[np.ix_(remaining, these)] = ridge.coef_.reshape(len(these), -1).T * units
        means = columns.moments.mean
        intercepts[these] = means[which[these]] - means @ slopes[:, these]
    return intercepts, slopes
