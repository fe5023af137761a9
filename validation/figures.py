"""The one kind of figure that most studies need: mean curves in panels."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

_MARKERS = "osD^vP<X"


def panels(count: int) -> tuple[Figure, Any]:
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = -(-count // columns)
    figure = Figure(figsize=(max(4.2 * columns, 5.5), 3.5 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def curves(
    records: pd.DataFrame,
    x: str,
    y: str,
    labels: tuple[str, str],
    by: str | None = None,
    log: bool = False,
    slope: float | None = None,
) -> Figure:
    """A curve per method with bars of two standard errors, and a panel per value of `by`."""
    groups = list(records.groupby(by, sort=False)) if by else [(None, records)]
    figure, axes = panels(len(groups))
    for ax, (key, group) in zip(axes, groups, strict=True):
        draw(ax, group, x, y, labels, log, slope)
        ax.set_title("" if by is None else key if isinstance(key, str) else f"{by} = {key}")
    axes[0].legend(fontsize=8)
    return figure


def draw(
    ax: Any,
    records: pd.DataFrame,
    x: str,
    y: str,
    labels: tuple[str, str],
    log: bool = False,
    slope: float | None = None,
) -> None:
    methods = list(records.dropna(subset=y).groupby("method", sort=False))
    for (method, own), marker in zip(methods, _MARKERS, strict=False):
        points = own.groupby(x)[y].agg(["mean", "sem"])
        bars = 2 * points["sem"].fillna(0)
        ax.errorbar(points.index, points["mean"], bars, marker=marker, ms=4, lw=1, label=method)
    if slope is not None:
        first = methods[0][1].groupby(x)[y].mean()
        ends = first.index.to_numpy(float)[[0, -1]]
        level = 0.8 * np.exp(np.mean(np.log(first / first.index.to_numpy(float) ** slope)))
        ax.plot(ends, level * ends**slope, "k--", lw=1, label=f"slope {slope:g}")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    if log:
        ax.set(xscale="log", yscale="log")
        for axis, (low, high) in ((ax.xaxis, ax.get_xlim()), (ax.yaxis, ax.get_ylim())):
            axis.set_major_locator(
                LogLocator(subs=(1, 2, 5) if high > 6 * low else (1, 2, 3, 5, 7))
            )
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
