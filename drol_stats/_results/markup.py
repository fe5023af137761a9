"""The summary as HTML and as LaTeX. Every name is escaped, so it stays text."""

from html import escape
from typing import TYPE_CHECKING

import pandas as pd

from drol_stats._results.tables import cells

if TYPE_CHECKING:
    from drol_stats._results.render import Summary

_LATEX = str.maketrans(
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


def html(summary: "Summary") -> str:
    method = "".join(f"<b>{label}:</b> {escape(text)}<br>" for label, text in summary.method)
    blocks = [f"<pre style='white-space:pre-wrap'>{escape(summary.call)}</pre>", f"<p>{method}</p>"]
    for caption, table in _tables(summary):
        head, *body = ([escape(cell) for cell in row] for row in cells(table))
        rows = [f"<th>{label}</th><td>{'</td><td>'.join(rest)}</td>" for label, *rest in body]
        blocks.append(
            f"<table><caption>{escape(caption)}</caption><thead><tr><th>{'</th><th>'.join(head)}"
            f"</th></tr></thead><tbody><tr>{'</tr><tr>'.join(rows)}</tr></tbody></table>"
        )
    blocks += [f"<p>{escape(line)}</p>" for line in (summary.value, *summary.notes)]
    blocks += [f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in summary.warnings]
    # The classes stop a notebook's MathJax from reading dollar signs in names as mathematics.
    return "<div class='tex2jax_ignore mathjax_ignore'>\n" + "\n".join(blocks) + "\n</div>"


def latex(summary: "Summary") -> str:
    blocks = [
        f"\\texttt{{{_text(summary.call)}}}",
        "\\\\\n".join(f"\\textbf{{{label}:}} {_text(text)}" for label, text in summary.method),
    ]
    for caption, table in _tables(summary):
        head, *body = (" & ".join(map(_text, row)) + " \\\\" for row in cells(table))
        start = f"\\textbf{{{_text(caption)}}}\\\\\n\\begin{{tabular}}{{l{'r' * table.shape[1]}}}"
        blocks.append(
            "\n".join([start, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])
        )
    blocks += map(_text, (summary.value, *summary.notes))
    blocks += [f"\\textbf{{Warning:}} {_text(warning)}" for warning in summary.warnings]
    return "\\begin{flushleft}\n" + "\n\n\\medskip\n".join(blocks) + "\n\\end{flushleft}\n"


def _tables(summary: "Summary") -> list[tuple[str, pd.DataFrame]]:
    both = [("Sources", summary.sources), (summary.caption, summary.coefficients)]
    return [(caption, table) for caption, table in both if table is not None]


def _text(text: str) -> str:
    return text.translate(_LATEX)
