"""How the summary looks."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

_WIDTH = 88
_FORMATS = {
    "weight": ".4f",
    "r2": ".3f",
    "max_ratio": ".2f",
    **dict.fromkeys(("rows", "dropped", "nonzero", "ess"), ".0f"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The summary of a fit. Print it, or read its parts.

    Attributes
    ----------
    call : str
    method : tuple of (str, str)
    sources : DataFrame
        The weight and the diagnostics of each source.
    value : str
    caption : str
        Which coefficients are shown.
    coefficients : DataFrame or None
    notes, warnings : tuple of str
    """

    call: str
    method: tuple[tuple[str, str], ...]
    sources: pd.DataFrame
    value: str
    caption: str
    coefficients: pd.DataFrame | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def as_text(self) -> str:
        """The summary as plain text."""
        width = max(len(label) for label, _ in self.method) + 2
        blocks = [
            "Call:\n" + _wrap(self.call, "", "    "),
            "\n".join(
                _wrap(text, f"{label}:".ljust(width), " " * width) for label, text in self.method
            ),
            "Sources:\n" + text_table(self.sources),
        ]
        if self.coefficients is not None:
            blocks.append(f"{self.caption}:\n{text_table(self.coefficients)}")
        blocks.append("\n".join(_wrap(line, "", "") for line in (self.value, *self.notes)))
        if self.warnings:
            blocks.append("\n".join(["Warnings:", *(_wrap(w, "- ", "  ") for w in self.warnings)]))
        return "\n\n".join(blocks)

    def __repr__(self) -> str:
        return self.as_text()


def text_table(table: pd.DataFrame) -> str:
    rows = _cells(table)
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """The header and the rows as text, each led by its label."""
    columns = [_formatted(table[name]) for name in table.columns]
    body = [[str(label), *row] for label, *row in zip(table.index, *columns, strict=True)]
    return [["", *map(str, table.columns)], *body]


def _formatted(column: pd.Series) -> list[str]:
    if column.dtype.kind not in "fi":
        return [str(value) for value in column]
    spec = _FORMATS.get(str(column.name))
    if spec is None:
        # One number of decimals lines the column up, if the values are of like size.
        sizes = np.abs(column[np.isfinite(column) & (column != 0)].to_numpy())
        alike = not len(sizes) or (sizes.min() >= 1e-4 and sizes.max() < 1e6)
        decimals = int(np.clip(2 - np.floor(np.log10(sizes.min(initial=1.0))), 4, 6))
        spec = f".{decimals}f" if alike else ".3e"
    return ["NA" if np.isnan(value) else format(value + 0.0, spec) for value in column]


def _wrap(text: str, first: str, rest: str) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )
