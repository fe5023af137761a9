"""How the summary looks."""

import textwrap
from dataclasses import dataclass

import pandas as pd

from drol_stats._results import markup
from drol_stats._results.tables import text_table

_WIDTH = 88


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

    def as_html(self) -> str:
        """The summary as an HTML fragment, which notebooks show by themselves."""
        return markup.html(self)

    def as_latex(self) -> str:
        """The summary as LaTeX that needs no package."""
        return markup.latex(self)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _wrap(text: str, first: str, rest: str) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )
