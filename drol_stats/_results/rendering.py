"""Tables and summaries as text, as HTML and as LaTeX."""

from __future__ import annotations

import textwrap
import unicodedata
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drol_stats._messages import figure
from drol_stats._types import Array

# Choose the sources to show when there are too many to show them all.

MOST_PRINTED, MOST_PLOTTED = 20, 30


class Leading(NamedTuple):
    positions: Array
    """The positions of all sources in order, or else of the leading ones by falling importance."""
    remark: str
    """Words for the end of a title, which are empty if all sources are shown."""


def leading(importance: ArrayLike, most: int, described: str) -> Leading:
    """Choose at most `most` sources, by their `importance`.

    `described` says in the remark what sets them apart, as in "of least overlap".
    """
    values = np.asarray(importance)
    if len(values) <= most:
        return Leading(np.arange(len(values)), "")
    positions = np.argsort(-values, kind="stable")[:most]
    return Leading(positions, f" (the {most} {described}, of {len(values)})")


def heaviest(weights: pd.Series, most: int) -> Leading:
    """Choose at most `most` sources by weight. If any are left out, so are all of weight zero."""
    if len(weights) <= most:
        return Leading(np.arange(len(weights)), "")
    shown = min(most, int(np.count_nonzero(weights.round(4))))
    positions = np.argsort(-weights.to_numpy(), kind="stable")[:shown]
    rest = round(max(1 - float(weights.to_numpy()[positions].sum()), 0.0), 4)
    others = f"the other {len(weights) - shown} have " + (f"{rest:g} in all" if rest else "none")
    return Leading(positions, f" (the {shown} of most weight; {others})")


# Tables of numbers as text.

_SMALL = 1e-4
_FORMATS = {
    "weight": ".4f",
    "r2": ".3f",
    "max_ratio": ".2f",
    "overlap_auc": ".2f",
    **dict.fromkeys(("rows", "dropped", "kish", "nonzero", "ess"), ".0f"),
}


def text_table(table: pd.DataFrame) -> str:
    rows = [["", *map(str, table.columns)], *cells(table).itertuples()]
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def cells(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its labels and numbers as text."""
    leads = dict.fromkeys(("lower", "upper"), table.columns[0])  # the ends follow their estimate
    columns = {name: _formatted(table[name], table[leads.get(name, name)]) for name in table}
    return pd.DataFrame(columns, [str(label) for label in table.index])


def _formatted(column: pd.Series, lead: pd.Series) -> list[str]:
    if column.dtype.kind not in "fi":
        return [str(value) for value in column]
    if lead.name == "penalty":  # these span many orders of magnitude
        return ["NA" if np.isnan(value) else figure(value) for value in column]
    spec = _FORMATS.get(str(lead.name))
    if spec is not None:
        return ["NA" if np.isnan(value) else _fixed(value, spec) for value in column]
    # One number of decimals lines the column up. Values that it would hide get their own.
    sizes = np.abs(lead[np.isfinite(lead)].to_numpy(dtype=float))
    least = sizes[sizes >= _SMALL].min(initial=1.0)
    spec = f".{int(np.clip(2 - np.floor(np.log10(least)), 4, 6))}f"
    scale = 1e-4 * sizes.max(initial=0.0)

    def cell(value: float) -> str:
        if np.isnan(value):
            return "NA"
        plain = _SMALL <= abs(value) < 1e6 or figure(value, 3, scale) == "0"
        return _fixed(value, spec) if plain else figure(value, 3 if abs(value) < 1 else 7)

    return [cell(value) for value in column]


def _fixed(value: float, spec: str) -> str:
    text = format(value, spec)
    return text if float(text) else text.lstrip("-")


# Tables and text as HTML and as LaTeX. Every name is escaped, so it stays text.

_ESCAPES = (
    {character: "\\" + character for character in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}  # these would be read as part of a \\
    | {
        character: f"\\text{name}{{}}"
        for character, name in zip(
            "\\~^<>|",
            ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar"),
            strict=True,
        )
    }
)

# LaTeX has no command for a Greek letter that looks like a Latin one.
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))

# Each character is followed by the command that sets it in mathematics.
_COMMANDS = r"""
    α \alpha   β \beta    γ \gamma   δ \delta   ε \varepsilon   ζ \zeta   η \eta   θ \theta
    ι \iota    κ \kappa   λ \lambda  μ \mu      ν \nu           ξ \xi     π \pi    ρ \rho
    σ \sigma   τ \tau     υ \upsilon φ \varphi  χ \chi          ψ \psi    ω \omega
    ς \varsigma   ϵ \epsilon   ϑ \vartheta   ϕ \phi   ϖ \varpi   ϱ \varrho
    Γ \Gamma   Δ \Delta   Θ \Theta   Λ \Lambda  Ξ \Xi   Π \Pi   Σ \Sigma   Υ \Upsilon
    Φ \Phi     Ψ \Psi     Ω \Omega
    µ \mu      ∆ \Delta   ℓ \ell     ∂ \partial ∞ \infty   √ \surd   ∑ \Sigma
    ± \pm      × \times   ÷ \div     · \cdot    − -        ← \leftarrow   → \rightarrow
    ≤ \leq     ≥ \geq     ≠ \neq     ≈ \approx  ∼ \sim     ∈ \in
    ° ^\circ   ℃ ^\circ\mathrm{C}    ′ ^\prime  ″ ^{\prime\prime}
    ½ \frac12  ¼ \frac14  ¾ \frac34
"""
_MATHEMATICS = (
    dict(zip(_COMMANDS.split()[::2], _COMMANDS.split()[1::2], strict=True))
    | {raised: f"^{plain}" for raised, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True)}
    | {lowered: f"_{plain}" for lowered, plain in zip("₀₁₂₃₄₅₆₇₈₉₊₋", "0123456789+-", strict=True)}
)
_LATEX = str.maketrans(
    _ESCAPES
    | _LIKE_LATIN
    | {character: f"\\ensuremath{{{command}}}" for character, command in _MATHEMATICS.items()}
)


def html_table(table: pd.DataFrame) -> str:
    return cells(table).to_html(border=0)


def _latex_table(table: pd.DataFrame) -> str:
    """Return the table as a LaTeX tabular.

    pandas' own `to_latex` needs Jinja2, and leaves brackets, stars and angles unescaped.
    """
    rows = [["", *table.columns], *cells(table).itertuples()]
    head, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in rows)
    start = f"\\begin{{tabular}}{{l{'r' * table.shape[1]}}}"
    return "\n".join([start, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])


def latex_text(text: str) -> str:
    """Escape text for LaTeX, after composing each accented letter into one character."""
    return unicodedata.normalize("NFC", text).translate(_LATEX)


# How the summary looks.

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
            blocks.append(f"\\textbf{{{latex_text(title)}}}\\\\\n{_latex_table(table)}")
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
