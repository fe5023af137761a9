"""Tables and text as HTML and as LaTeX. Every name is escaped, so it stays text."""

import pandas as pd

from drol_stats._results.tables import cells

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


def html_table(table: pd.DataFrame) -> str:
    return cells(table).to_html(border=0)


def latex_table(table: pd.DataFrame) -> str:
    """pandas' own `to_latex` needs Jinja2, and leaves brackets, stars and angles unescaped."""
    rows = [["", *table.columns], *cells(table).itertuples()]
    head, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in rows)
    start = f"\\begin{{tabular}}{{l{'r' * table.shape[1]}}}"
    return "\n".join([start, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])


def latex_text(text: str) -> str:
    return text.translate(_LATEX)
