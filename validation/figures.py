"""The one kind of figure that most studies need: mean curves in panels, drawn from their points."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from validation.verdicts import slopes

_MARKERS = "osD^vP<X"
_LONGEST_IN_TWO_COLUMNS = 33  # characters of a legend's label
_TICKS = ((200, (1,)), (40, (1, 3)), (6, (1, 2, 5)), (0, (1, 2, 3, 5, 7)))  # by the axis's span


def panels(count: int, columns: int | None = None) -> tuple[Figure, Any]:
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(4.2 * columns, 6), 3.9 * rows + 0.5), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def curve_points(
    records: pd.DataFrame, x: str, y: str, by: str | None = None, fit: bool = False
) -> pd.DataFrame:
    """The mean of `y` and its standard error, by panel, method and `x`.

    There is a panel for each value of `by`. With `fit`, each curve has its log-log slope too.
    """
    titles = "" if by is None else [v if isinstance(v, str) else f"{by} = {v}" for v in records[by]]
    known = records.assign(panel=titles, x=records[x]).dropna(subset=y)
    means = known.groupby(["panel", "method", "x"], sort=False)[y].agg(mean="mean", se="sem")
    points = means.reset_index()
    if not fit:
        return points
    lines = slopes(known, "x", y, ["panel", "method"]).rename(columns={"se": "slope_se"})
    return points.merge(lines[["panel", "method", "slope", "slope_se"]])


class Axes(NamedTuple):
    """What a panel shows. `theory` is the slope that it should have, on log axes."""

    x: str
    y: str
    log: bool = False
    theory: float | None = None


@dataclass(frozen=True)
class Curves:
    """Draws `curve_points`. `others` holds the axes of the panels that differ, by their titles."""

    title: str
    axes: Axes
    others: Mapping[str, Axes] = field(default_factory=dict)

    def __call__(self, points: pd.DataFrame) -> Figure:
        groups = list(points.groupby("panel", sort=False))
        figure, axes = panels(len(groups))
        methods = list(points["method"].unique())
        for ax, (panel, own) in zip(axes, groups, strict=True):
            draw_curves(ax, own, self.others.get(str(panel), self.axes), methods)
            ax.set_title(panel)
        if "slope" in points:  # each panel has slopes of its own
            for ax in axes:
                legend_below(ax)
        else:
            _common_legend(figure)
        caption(figure, f"{self.title} Bars are two standard errors.")
        return figure


def legend_below(ax: Any) -> None:
    """Where it hides no point."""
    _, labels = ax.get_legend_handles_labels()
    columns = 1 if max(map(len, labels)) > _LONGEST_IN_TWO_COLUMNS else 2
    ax.legend(
        fontsize=7, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=columns, frameon=False
    )


def _common_legend(figure: Figure) -> None:
    handles: dict[str, Any] = {}
    for ax in figure.axes:
        own, labels = ax.get_legend_handles_labels()
        handles |= dict(zip(labels, own, strict=True))
    figure.legend(
        list(handles.values()), list(handles), loc="outside lower center", ncols=4, frameon=False
    )


def caption(figure: Figure, text: str) -> None:
    figure.suptitle(text, fontsize=10, wrap=True)


def draw_curves(ax: Any, points: pd.DataFrame, axes: Axes, methods: list[str]) -> None:
    """A method's place in `methods` sets its colour, so that it has one in every panel."""
    for method, curve in points.sort_values("x").groupby("method", sort=False):
        k = methods.index(str(method))
        style = {"color": f"C{k}", "marker": _MARKERS[k % len(_MARKERS)], "ms": 3.5, "lw": 1}
        first = curve.iloc[0]
        if pd.isna(first.get("slope")):
            ax.errorbar(curve["x"], curve["mean"], 2 * curve["se"].fillna(0), label=method, **style)
            continue
        label = f"{method}: slope {first['slope']:.2f} ± {first['slope_se']:.3f}"
        ax.errorbar(curve["x"], curve["mean"], 2 * curve["se"], ls="", label=label, **style)
        ax.plot(*_line(curve, first["slope"]), color=style["color"], lw=1)
    if axes.theory is not None:
        ends, heights = _line(points[points["method"] == points["method"].iloc[0]], axes.theory)
        ax.plot(ends, 1.3 * heights, "k--", lw=1, label=f"theory: slope {axes.theory:g}")
    ax.set(xlabel=axes.x, ylabel=axes.y)
    if axes.log:
        _log_axes(ax)


def _line(curve: pd.DataFrame, slope: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a line of this slope through the curve's centre, on log axes."""
    x = curve["x"].to_numpy(float)
    level = np.exp(np.mean(np.log(curve["mean"] / x**slope)))
    ends = np.array([x.min(), x.max()])
    return ends, level * ends**slope


def _log_axes(ax: Any) -> None:
    ax.set(xscale="log", yscale="log")
    for axis, (low, high) in ((ax.xaxis, ax.get_xlim()), (ax.yaxis, ax.get_ylim())):
        steps = next(steps for span, steps in _TICKS if high > span * low)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
