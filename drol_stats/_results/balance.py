"""The balance table: each source's columns against the target's, before and after weighting.

The conventions are those of R's cobalt, with the target as the focal group.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from drol_stats._results.fitted import BALANCE, Fitted, held_out_rows
from drol_stats._rows import Rows
from drol_stats._types import Array
from drol_stats._weights.closed_forms import source_index

STATISTICS = ("smd", "variance_ratio", "ks")
_BLOCK_CELLS = 2**20


class _Summary(NamedTuple):
    """Some weighted columns, each in ascending order."""

    mean: Array
    variance: Array
    cumulative: Array
    """The total share of the first i rows, for i from 0 to all of them."""

    @classmethod
    def of(cls, ordered: Array, order: Array, shares: Array) -> "_Summary":
        weights = shares[order]
        deviations = ordered - ordered[0]  # so that a constant column has a variance of exactly 0
        centre = np.sum(weights * deviations, axis=0)
        squares = np.sum(weights * (deviations - centre) ** 2, axis=0)
        cumulative = np.vstack([np.zeros(order.shape[1]), np.cumsum(weights, axis=0)])
        return cls(ordered[0] + centre, squares / (1 - shares @ shares), cumulative)


def balance_table(fit: Fitted) -> pd.DataFrame:
    reweighted, target = held_out_rows(fit, BALANCE), fit.data.target_rows
    sources = [source.x.rows for source in reweighted.sources]
    weighted = [
        np.mean([r.sampling.shares for r in ratios], axis=0) for ratios in reweighted.ratios
    ]
    step = max(1, _BLOCK_CELLS // max(map(len, [target, *sources])))
    blocks = np.split(np.arange(target.width), np.arange(step, target.width, step))
    terms, places = list(reweighted.terms), np.arange(target.width, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        found = [_block(sources, weighted, target, which) for which in blocks if len(which)]
        # A factor of over two levels also shows the level that its contrasts leave out.
        decoder = reweighted.sources[0].x.decoder
        for factor in decoder.factors if decoder else ():
            which = np.array(factor.columns, dtype=int)
            own = [factor.other_indicators(rows.columns(which)) for rows in (*sources, target)]
            if len(factor.labels) > 2 and own[0]:
                *here, there = (
                    Rows(np.column_stack(list(columns.values())), all_sampling=rows.sampling)
                    for columns, rows in zip(own, (*sources, target), strict=True)
                )
                found.append(_block(here, weighted, there, np.arange(there.width)))
                terms += own[0]
                places = np.append(places, [factor.columns.start - 0.5] * there.width)
    order = np.argsort(places, kind="stable")
    values = np.hstack(found)[:, order]
    names = source_index(reweighted.nuisance.names), pd.Index(terms, name="term")[order]
    columns = [f"{statistic}_{when}" for statistic in STATISTICS for when in ("before", "after")]
    return pd.DataFrame(
        values.reshape(-1, len(columns)), pd.MultiIndex.from_product(names), columns
    )


def _block(sources: Sequence[Rows], weighted: Sequence[Array], target: Rows, which: Array) -> Array:
    """Return the statistics of the columns `which`, of shape (L, columns, 6)."""
    on_target, order = _sorted(target, which)
    there = _Summary.of(on_target, order, target.sampling.shares)
    found = []
    for rows, shares in zip(sources, weighted, strict=True):
        ordered, order = _sorted(rows, which)
        below = _distribution(on_target, there, ordered, "left")
        up_to = _distribution(on_target, there, ordered, "right")
        both = [_Summary.of(ordered, order, each) for each in (rows.sampling.shares, shares)]
        scale = np.sqrt(np.where(there.variance > 0, there.variance, both[0].variance))
        found.append(
            np.column_stack(
                [(there.mean - here.mean) / scale for here in both]
                + [there.variance / here.variance for here in both]
                + [_ks_distance(here.cumulative, below, up_to) for here in both]
            )
        )
    return np.array(found)


def _sorted(rows: Rows, which: Array) -> tuple[Array, Array]:
    values = rows.columns(which)
    order = np.argsort(values, axis=0)
    return np.take_along_axis(values, order, axis=0), order


def _distribution(ordered: Array, summary: _Summary, at: Array, side: str) -> Array:
    """Return the share of the `ordered` values below each of `at`, or on the right, up to each."""
    counts = [a.searchsorted(v, side) for a, v in zip(ordered.T, at.T, strict=True)]
    return np.take_along_axis(summary.cumulative, np.transpose(counts), axis=0)


def _ks_distance(cumulative: Array, below: Array, up_to: Array) -> Array:
    """Two distribution functions differ most at, or just before, a source's row."""
    return np.maximum(cumulative[1:] - up_to, below - cumulative[:-1]).max(axis=0).clip(0, 1)
