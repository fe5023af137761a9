"""Read a formula's text: which columns it names, and its terms.

Every column is given a plain alias before formulaic sees it, so that names may hold anything.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from formulaic import Formula

from drol_stats._errors import DrolTypeError, DrolValueError

_ALIAS = re.compile(r"\b_c(\d+)_\b")
_RUN = re.compile(r"_run(\d+)_")
_TOKEN = re.compile(
    r"""Q\(\s*(?:'(?P<single>[^']*)'|"(?P<double>[^"]*)")\s*\)|`(?P<quoted>[^`]*)`"""
    r"""|'[^']*'|"[^"]*"|(?<![\w.])(?P<word>[^\W\d][\w.]*)(?P<call>\s*(?:\(|=(?!=)))?|\^"""
)


@dataclass(frozen=True, eq=False)
class ParsedFormula:
    """`terms` holds formulaic's terms, and as plain names the numeric columns that `.` stands for.

    Those bypass formulaic, which takes milliseconds a term.
    """

    text: str
    columns: tuple[str, ...]
    outcome: Any
    terms: tuple[Any, ...]
    words: tuple[str, ...]
    """Names that are not columns: functions and variables of the caller."""

    def variables(self, terms: Sequence[Any]) -> dict[str, str]:
        """Alias by name, for the columns that formulaic needs for some terms."""
        text = " ".join(str(term) for term in terms if not isinstance(term, str))
        return {self.columns[int(found[1])]: found[0] for found in _ALIAS.finditer(text)}

    def used(self) -> list[str]:
        """The columns that the right-hand side needs."""
        plain = [term for term in self.terms if isinstance(term, str)]
        return list(dict.fromkeys([*plain, *self.variables(self.terms)]))

    def restore(self, text: object) -> str:
        """Put the columns' own names back."""
        return _ALIAS.sub(lambda found: self.columns[int(found[1])], str(text))


def parse(
    formula: Any, columns: Sequence[str], reserved: set[str], numeric: set[str]
) -> ParsedFormula:
    """Parse `formula`. `.` means all `columns` but the outcome's and the `reserved` ones."""
    if not isinstance(formula, str):
        raise DrolTypeError(
            f"`formula` must be text such as 'y ~ x', not {type(formula).__name__}."
        )
    alias = {name: f"_c{j}_" for j, name in enumerate(columns)}
    words: list[str] = []
    text = _TOKEN.sub(lambda found: _aliased(found, alias, words), formula)
    if "~" not in text or not text.partition("~")[0].strip():
        raise DrolValueError(f"`formula` needs an outcome, as in 'y ~ x', but it is {formula!r}.")
    named = {columns[int(j)] for j in _ALIAS.findall(text)}
    dot = [name for name in columns if name not in reserved]

    runs: list[list[str]] = []
    short = []
    for bypass, names in groupby(dot, lambda name: name in numeric and name not in named):
        if bypass:
            short.append(f"_run{len(runs)}_")
            runs.append(list(names))
        else:
            short += [alias[name] for name in names]
    outcome, terms = _terms(text, short, formula)
    if any(_RUN.search(str(term)) and len(term.factors) > 1 for term in terms) or "**" in _bare(
        text
    ):
        outcome, terms = _terms(text, [alias[name] for name in dot], formula)
    return ParsedFormula(
        formula, tuple(columns), outcome, tuple(_expanded(terms, runs)), tuple(words)
    )


def _aliased(found: re.Match[str], alias: dict[str, str], words: list[str]) -> str:
    if found[0] == "^":
        return "**"
    quoted = found["quoted"] or found["single"] or found["double"]
    if quoted is not None:
        if quoted not in alias:
            words.append(quoted)
        return alias.get(quoted, found[0])
    if found["word"] is None:
        return found[0]
    # In PM2.5.abs(), the column is the longest dotted prefix that is one.
    parts = found["word"].split(".")
    for end in range(len(parts) - bool(found["call"]), 0, -1):
        name = ".".join(parts[:end])
        if name in alias:
            return alias[name] + found[0][len(name) :]
    if not (found["call"] or "").endswith("="):
        words.append(found["word"])
    return found[0]


def _bare(text: str) -> str:
    """The formula without the arguments of its function calls."""
    while (shorter := re.sub(r"(?<=\w)\([^()]*\)", "", text)) != text:
        text = shorter
    return text


def _terms(text: str, dot: list[str], formula: str) -> tuple[Any, list[Any]]:
    try:
        parsed: Any = Formula.from_spec(text, context={"__formulaic_variables_available__": dot})
        (outcome,), terms = parsed.lhs, [term for term in parsed.rhs if term.factors]
    except Exception as error:
        reason = str(error).splitlines()[0] if "Formula" in type(error).__name__ else ""
        raise DrolValueError(
            f"`formula` {formula!r} cannot be read as one outcome, `~`, and terms. "
            + _ALIAS.sub("a column", reason)
        ) from None
    if "1" not in map(str, terms):
        raise DrolValueError(
            "`formula` removes the intercept, but every source model has one. Drop `0` or `- 1`."
        )
    return outcome, [term for term in terms if str(term) != "1"]


def _expanded(terms: list[Any], runs: list[list[str]]) -> Iterator[Any]:
    for term in terms:
        run = _RUN.fullmatch(str(term))
        yield from runs[int(run[1])] if run else [term]
