"""Names, colours, marks and legends that the plots share."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from drol_stats._results.leading import MOST_PRINTED
from drol_stats._types import Array

SPREADS = "median, middle 50% and 90%, range"
_LONGEST = 32
_COLOURS = 10


def label(name: object) -> str:
    """A name as `plain` text that fits."""
    text = " ".join(str(name).split())
    if len(text) > _LONGEST:
        text = f"{text[: _LONGEST // 2]}…{text[1 - _LONGEST // 2 :]}"
    return plain(text)


def plain(text: str) -> str:
    """Never mathematics, and never hidden from a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def source_styles(names: Sequence[object], weights: Array) -> list[dict[str, Any]]:
    """A label, a colour and a marker for each. Of many, all but the heaviest are grey."""
    named = np.arange(len(names))
    if len(names) > MOST_PRINTED:
        named = np.argsort(-weights, kind="stable")[: min(_COLOURS, np.count_nonzero(weights))]
    styles: list[dict[str, Any]] = [{"color": "0.75", "marker": ".", "zorder": 1.5} for _ in names]
    for place, k in enumerate(named.tolist()):
        colour, marker = f"C{place % _COLOURS}", "os"[place // _COLOURS]
        styles[k] = {"label": label(names[k]), "color": colour, "marker": marker}
    if others := [style for style in styles if "label" not in style]:
        others[-1]["label"] = f"{len(others)} others"
    return styles


def name_rows(ax: Any, names: Iterable[object]) -> None:
    """Label the vertical axis with names, the first at the top."""
    labels = [label(name) for name in names]
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def draw_spreads(
    ax: Any, rows: Array, quantiles: Array, color: str = "C0", label: str | None = None
) -> None:
    """Each row of `quantiles` has the seven that `SPREADS` names, in order."""
    ax.hlines(rows, quantiles[:, 0], quantiles[:, 6], color, lw=0.8)
    ax.hlines(rows, quantiles[:, 1], quantiles[:, 5], color, lw=3, label=label)
    ax.hlines(rows, quantiles[:, 2], quantiles[:, 4], color, lw=7)
    ax.plot(quantiles[:, 3], rows, "k|", ms=9)


def legend_outside(ax: Any, offset: float = 1.02) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(offset, 1), frameon=False, fontsize="small")
