"""Names, colours and legends that the plots share."""

from collections.abc import Iterable
from typing import Any

_LONGEST = 32


def label(name: object) -> str:
    """A name as `plain` text that fits."""
    text = " ".join(str(name).split())
    if len(text) > _LONGEST:
        text = f"{text[: _LONGEST // 2]}…{text[1 - _LONGEST // 2 :]}"
    return plain(text)


def plain(text: str) -> str:
    """Never mathematics, and never hidden from a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def source_style(position: int) -> dict[str, Any]:
    return {"color": f"C{position % 10}", "marker": "os^Dv"[position // 10 % 5]}


def name_rows(ax: Any, names: Iterable[object]) -> None:
    """Label the vertical axis with names, the first at the top."""
    labels = [label(name) for name in names]
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def legend_outside(ax: Any, offset: float = 1.02) -> None:
    columns = 1 + len(ax.get_legend_handles_labels()[0]) // 30
    ax.legend(
        loc="upper left", bbox_to_anchor=(offset, 1), frameon=False, fontsize="small", ncols=columns
    )
