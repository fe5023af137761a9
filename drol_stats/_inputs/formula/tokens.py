"""Cut a formula's text into tokens. The columns' names settle any doubtful cut."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

_TOKEN = re.compile(
    r"""(?P<skipped>\s+|\#[^\n]*)
    |(?P<number>(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?
    |(?P<text>[rR]?(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"))
    |`(?P<quoted>[^`]*)`
    |(?P<word>(?:(?:base|stats|splines):::?|[^\W\d][\w.]*:::?(?=[\w.]+\())?[^\W\d][\w.]*)
    |(?P<sign>%in%|%/%|%\*%|%%|\*\*|//|[<>=!]=|&&|\|\||\S)""",
    re.VERBOSE,
)
_RUN = re.compile(r"[\w.]+")
_NUMBER_IN_R = re.compile(r"(\d+\.?\d*|\.\d+)([eE]\d+)?L?")
_KEYWORDS = {"and", "or", "not", "in", "if", "else", "for", "lambda"}


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int

    def is_sign(self, *signs: str) -> bool:
        return self.kind == "sign" and self.text in signs


def tokens(formula: str, columns: Collection[str]) -> Iterator[Token]:
    position, follows_operand = 0, False
    while found := _TOKEN.match(formula, position):
        kind = str(found.lastgroup)
        token = Token(kind, found[kind], position, found.end())
        run = _RUN.match(formula, position)
        if kind != "word" and run and not follows_operand and _is_name(run[0], columns):
            token = Token("word", run[0], position, run.end())
        elif kind == "word" and token.text in _KEYWORDS and token.text not in columns:
            token = token._replace(kind="sign")
        position = token.end
        if token.kind != "skipped":
            follows_operand = token.kind != "sign" or token.is_sign(")", "]", "}")
            yield token


def _is_name(run: str, columns: Collection[str]) -> bool:
    """Say whether text that starts with a dot or a digit is a name, as `.z` and `2019_q1` are."""
    if run == "." or _NUMBER_IN_R.fullmatch(run):
        return False
    parts = run.split(".")
    if any(".".join(parts[:end]) in columns for end in range(1, len(parts) + 1)):
        return not parts[0].isdigit() or run in columns
    return re.match(r"\.[^\W\d]", run) is not None
