"""The love plot: each column's imbalance, before and after weighting."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._crossfit.auc import SHARES
from drol_stats._errors import DrolValueError, listing
from drol_stats._inputs import options
from drol_stats._results.balance import STATISTICS
from drol_stats._results.plots.style import (
    SPREADS,
    draw_spreads,
    labels,
    legend_outside,
    name_rows,
    shade_rows,
)

MOST_TERMS = 20
_MARKERS = "os^Dv"
_WHEN = {"before": ("C1", -0.17), "after": ("C0", 0.17)}
_AXES = {
    "smd": ("standardised mean difference, target − source", 0.0, (-0.1, 0.1)),
    "variance_ratio": ("variance ratio, target / source", 1.0, (0.5, 2.0)),
    "ks": ("Kolmogorov–Smirnov distance", 0.0, (0.1,)),
}


def draw(
    table: pd.DataFrame, ax: Any, statistic: str = "smd", source: Hashable | None = None
) -> None:
    """Draw a point for each source, or their spread if there are many."""
    label, ideal, guides = _AXES[options.choice(statistic, "statistic", STATISTICS)]
    sources, terms = (table.index.unique(level) for level in ("source", "term"))
    shape = len(sources), len(terms)
    values = {when: table[f"{statistic}_{when}"].to_numpy().reshape(shape) for when in _WHEN}
    if source is not None:
        if source not in list(sources):
            raise DrolValueError(f"`source` must be one of {listing(sources)}, not {source!r}.")
        own = [list(sources).index(source)]
        values, sources = {when: each[own] for when, each in values.items()}, sources[own]
    with np.errstate(divide="ignore"):
        both = np.vstack(list(values.values()))
        sizes = np.abs(np.log(both) if statistic == "variance_ratio" else both)
    is_drawn = np.isfinite(sizes)
    shown = np.argsort(-np.where(is_drawn, sizes, 0).max(axis=0), kind="stable")[:MOST_TERMS]
    drawn = np.split(np.where(is_drawn, both, np.nan)[:, shown], 2)

    ax.axvline(ideal, color="0.5", lw=1)
    for guide in guides:
        ax.axvline(guide, color="0.7", lw=1, ls="--")
    shade_rows(ax, len(shown))
    if len(sources) > len(_MARKERS):
        _spreads(ax, drawn)
        label += f"\nover {len(sources)} sources: {SPREADS}"
    else:
        _points(ax, drawn, sources)
    name_rows(ax, terms[shown], terms[shown])
    if statistic == "variance_ratio":
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
    title = "Balance with the target"
    if len(shown) < len(terms):
        title += f" (the {len(shown)} worst columns of {len(terms)})"
    if infinite := np.isinf(sizes).any(axis=0).sum():
        title += f"\nColumns that one side holds constant, and so cannot be drawn: {infinite}"
    ax.set(title=title, xlabel=label)
    legend_outside(ax)


def _points(ax: Any, drawn: list[Any], sources: pd.Index) -> None:
    rows = np.arange(drawn[0].shape[1])
    for values, (when, (colour, offset)) in zip(drawn, _WHEN.items(), strict=True):
        face = "none" if when == "before" else colour
        for own, marker, name in zip(values, _MARKERS, labels(sources).values(), strict=False):
            style = {"color": colour, "mfc": face, "ms": 5, "label": f"{name}, {when}"}
            ax.plot(own, rows + offset, marker, **style)


def _spreads(ax: Any, drawn: list[Any]) -> None:
    rows = np.arange(drawn[0].shape[1])
    for values, (when, (colour, offset)) in zip(drawn, _WHEN.items(), strict=True):
        quantiles = pd.DataFrame(values).quantile(SHARES).to_numpy().T
        draw_spreads(ax, rows + offset, quantiles, colour, f"{when} weighting")
