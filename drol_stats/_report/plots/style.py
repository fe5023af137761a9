"""What the plots share: their axes, names, colours, marks and legends."""

import inspect
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from os.path import commonprefix
from typing import Any

import numpy as np

from drol_stats._messages import DrolTypeError, listing
from drol_stats._results.rendering import MOST_PRINTED
from drol_stats._types import Array

# The plots. Matplotlib is imported only when a plot is drawn.


def plot(draw: Callable[..., None], kind: str, ax: Any, rows: int, settings: dict[str, Any]) -> Any:
    """Call `draw(ax, **settings)`, on new axes that have room for `rows` rows if `ax` is None."""
    from matplotlib.axes import Axes

    allowed = list(inspect.signature(draw).parameters)[1:]
    if others := [name for name in settings if name not in allowed]:
        raise DrolTypeError(
            f"The {kind} plot has no option {listing(others)}. Its options: {allowed}."
        )
    if ax is not None:
        if not isinstance(ax, Axes):
            raise DrolTypeError(f"`ax` must be Matplotlib axes, not {type(ax).__name__}.")
        draw(ax, **settings)
        return ax
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(8, max(4.5, 0.33 * rows + 1.5)), layout="constrained")
    try:
        draw(ax, **settings)
    except Exception:
        pyplot.close(figure)
        raise
    return ax


# Names, colours, marks and legends that the plots share.

SPREADS = "median, middle 50% and 90%, range"
_LONGEST, _SHORTEST = 32, 8
_COLOURS = 10


def labels(names: Iterable[Hashable]) -> dict[Hashable, str]:
    """Each name as `plain` text that fits, and that differs from every other name's."""
    texts = {name: " ".join(str(name).split()) for name in names}
    short = _shortened(texts.values(), _LONGEST)
    found: dict[Hashable, str] = {}
    taken = set()
    for name, text in texts.items():
        label, number = short[text], 1
        while label in taken:  # Some names, such as 1 and "1", still read alike.
            number += 1
            label = f"{short[text]} ({number})"
        taken.add(label)
        found[name] = plain(label)
    return found


def _shortened(texts: Iterable[str], longest: int) -> dict[str, str]:
    """Shorten each long text to its two ends, and add what differs where those are alike."""
    short = {text: _ends(text, longest) for text in texts}
    if longest <= _SHORTEST:
        return short
    kept = longest // 3
    by_ends = defaultdict(list)
    for text in short:
        if len(text) > longest:
            by_ends[text[:kept], text[-kept:]].append(text)
    for (start, end), alike in by_ends.items():
        if len({short[text] for text in alike}) < len(alike):
            middles = _differences([text[kept:-kept] for text in alike], longest // 2)
            for text, middle in zip(alike, middles, strict=True):
                short[text] = start + middle + end
    return short


def _ends(text: str, longest: int) -> str:
    return f"{text[: longest // 2]}…{text[1 - longest // 2 :]}" if len(text) > longest else text


def _differences(texts: list[str], longest: int) -> list[str]:
    """Return the texts with an ellipsis in place of the start and the end that they all share."""
    before = _shared_start(texts)
    after = _shared_start([text[before:][::-1] for text in texts])
    parts = [text[before : len(text) - after] for text in texts]
    short = _shortened(parts, longest)
    return [("…" if before else "") + short[part] + ("…" if after else "") for part in parts]


def _shared_start(texts: list[str]) -> int:
    """Return the length of the common prefix, less a few letters of the word that it ends in."""
    return len(re.sub(r"[^\W_]{1,5}$", "", commonprefix(texts)))


def plain(text: str) -> str:
    """Escape text so that Matplotlib neither reads it as mathematics nor hides it in a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def source_styles(names: Sequence[Hashable], weights: Array) -> list[dict[str, Any]]:
    """Return each source's label, colour and marker. Of many, all but the heaviest are grey."""
    named = np.arange(len(names))
    if len(names) > MOST_PRINTED:
        named = np.argsort(-weights, kind="stable")[: min(_COLOURS, np.count_nonzero(weights))]
    styles: list[dict[str, Any]] = [{"color": "0.75", "marker": ".", "zorder": 1.5} for _ in names]
    label_of = labels(names)
    for place, k in enumerate(named.tolist()):
        colour, marker = f"C{place % _COLOURS}", "os"[place // _COLOURS]
        styles[k] = {"label": label_of[names[k]], "color": colour, "marker": marker}
    if others := [style for style in styles if "label" not in style]:
        others[-1]["label"] = f"{len(others)} others"
    return styles


def name_rows(ax: Any, shown: Iterable[Hashable], among: Iterable[Hashable]) -> None:
    """Label the vertical axis from the top, with labels that are distinct `among` all names."""
    label_of = labels(among)
    texts = [label_of[name] for name in shown]
    ax.set_yticks(range(len(texts)), texts)
    ax.set_ylim(len(texts) - 0.5, -0.5)


def draw_spreads(
    ax: Any, rows: Array, quantiles: Array, color: str = "C0", label: str | None = None
) -> None:
    """Draw a box-like summary of each row of `quantiles`, which has the seven in `SPREADS`."""
    ax.hlines(rows, quantiles[:, 0], quantiles[:, 6], color, lw=0.8)
    ax.hlines(rows, quantiles[:, 1], quantiles[:, 5], color, lw=3, label=label)
    ax.hlines(rows, quantiles[:, 2], quantiles[:, 4], color, lw=7)
    ax.plot(quantiles[:, 3], rows, "k|", ms=9)


def shade_rows(ax: Any, count: int) -> None:
    for row in range(1, count, 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)


def legend_outside(ax: Any, offset: float = 1.02) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(offset, 1), frameon=False, fontsize="small")
