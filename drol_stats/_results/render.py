"""How the summary looks."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from html import escape

import pandas as pd

from drol_stats._results.leading import MOST_PRINTED, heaviest
from drol_stats._results.markup import html_table, latex_table, latex_text
from drol_stats._results.tables import text_table

WIDTH = 88
_OVERLAP = (
    "overlap_auc compares a source's covariates with the target's: 0.5 if they look alike, and 1 "
    "if they do not overlap. It says nothing of how well the model predicts."
)


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The summary of a fit. Print it, or read its parts.

    Attributes
    ----------
    call : str
        The call, with the options that differ from their defaults.
    method : tuple of (str, str)
        How the fit was made, as pairs of a label and a description.
    sources : DataFrame
        The weight and the diagnostics of each source. Of over 20, those of most weight are printed.
        Its column `auc` is printed as `overlap_auc`.
    value : str
        The ideal model's worst case.
    caption : str
        Which coefficients are shown.
    coefficients : DataFrame or None
        The robust model's coefficients, if it is linear.
    notes, warnings : tuple of str
        As in `DrolFit`.
    bound : str
        The fitted model's own out-of-sample reward with its lower bound, or how to get them.
    """

    call: str
    method: tuple[tuple[str, str], ...]
    sources: pd.DataFrame
    value: str
    caption: str
    coefficients: pd.DataFrame | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    bound: str = ""

    def as_text(self) -> str:
        """The summary as plain text."""
        width = max(len(label) for label, _ in self.method) + 2
        blocks = [
            "Call:\n" + _wrap(self.call, "", "    "),
            *_bullets("Warnings", self.warnings),
            "\n".join(
                _wrap(text, f"{label}:".ljust(width), " " * width) for label, text in self.method
            ),
            *(f"{title}:\n{text_table(table)}" for title, table in self._tables()),
        ]
        blocks.append("\n".join(_wrap(line, "", "") for line in self._values()))
        blocks += _bullets("Notes", self._notes())
        return "\n\n".join(blocks)

    def as_html(self) -> str:
        """The summary as an HTML fragment, which notebooks show by themselves."""
        method = "".join(f"<b>{label}:</b> {escape(text)}<br>" for label, text in self.method)
        blocks = [
            f"<pre style='white-space:pre-wrap'>{escape(self.call)}</pre>",
            *(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in self.warnings),
            f"<p>{method}</p>",
        ]
        blocks += [f"<b>{escape(title)}</b>{html_table(table)}" for title, table in self._tables()]
        blocks += [f"<p>{escape(line)}</p>" for line in (*self._values(), *self._notes())]
        # The classes stop a notebook's MathJax from reading dollar signs in names as mathematics.
        return "<div class='tex2jax_ignore mathjax_ignore'>\n" + "\n".join(blocks) + "\n</div>"

    def as_latex(self) -> str:
        r"""The summary as a LaTeX fragment. Save it as UTF-8.

        It needs no package if the names hold only ASCII, unaccented Greek letters, common symbols
        (such as µ, °, ±, ≤, ² and €) and the usual accented Latin letters (such as é, ñ, ü and š),
        in a LaTeX from 2020 or later. Other characters are left as they are. A few, such as ą, ð, þ
        and «, need `\usepackage[T1]{fontenc}`. For the rest, such as Chinese, Cyrillic, Vietnamese
        or accented Greek, use XeLaTeX or LuaLaTeX, with `fontspec` and a font that has them.
        """
        blocks = [
            f"\\texttt{{{latex_text(self.call)}}}",
            *(f"\\textbf{{Warning:}} {latex_text(warning)}" for warning in self.warnings),
            "\\\\\n".join(
                f"\\textbf{{{label}:}} {latex_text(text)}" for label, text in self.method
            ),
        ]
        for title, table in self._tables():
            blocks.append(f"\\textbf{{{latex_text(title)}}}\\\\\n{latex_table(table)}")
        blocks += map(latex_text, (*self._values(), *self._notes()))
        return "\\begin{flushleft}\n" + "\n\n\\medskip\n".join(blocks) + "\n\\end{flushleft}\n"

    def _notes(self) -> tuple[str, ...]:
        return (*self.notes, _OVERLAP) if "auc" in self.sources else self.notes

    def _values(self) -> list[str]:
        return [line for line in (self.value, self.bound) if line]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        shown = heaviest(self.sources["weight"], MOST_PRINTED)
        table = self.sources.iloc[shown.positions].rename(columns={"auc": "overlap_auc"})
        sources = (f"Sources{shown.remark}", table)
        both = [sources, (self.caption, self.coefficients)]
        return [(title, table) for title, table in both if table is not None]

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _bullets(title: str, items: tuple[str, ...]) -> list[str]:
    return ["\n".join([f"{title}:", *(_wrap(item, "- ", "  ") for item in items)])] if items else []


def _wrap(text: str, first: str, rest: str) -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )
