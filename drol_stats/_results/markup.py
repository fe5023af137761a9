"""Tables and text as HTML and as LaTeX. Every name is escaped, so it stays text."""

import unicodedata

import pandas as pd

from drol_stats._results.tables import cells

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


def latex_table(table: pd.DataFrame) -> str:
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
