"""Rebuild the manual's tables and figures from the stored results of full runs.

A page marks a place with `<!-- KIND: NAME -->`, and its end with `<!-- end -->`. The kinds are:

- `claims`: a study's claims. Those without an acceptance range are shown if `all` follows the name.
- `misses`: the claims that do not hold, of one study or several. A figure shows the rest.
- `table`: its table. After the name `speed` come the benchmarks, whose rows with a goal are shown.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from validation.catalogue import STUDIES
from validation.reporting import Results, markdown, save_figure

STORE = Path(__file__).with_name("results")
DOCS = Path(__file__).parents[1] / "docs"
_PLACE = re.compile(
    r"(<!-- (claims|misses|table): ([\w.-]+)((?: [\w.-]+)*) -->\n).*?(<!-- end -->)", re.DOTALL
)
_MARKS = {"yes": "✓", "**no**": "✗", "undecided": "?"}


def stored() -> dict[str, Results]:
    return {path.stem: Results.load(path) for path in sorted(STORE.glob("*.json"))}


def with_tables(text: str, results: dict[str, Results]) -> str:
    def fill(place: re.Match[str]) -> str:
        start, kind, name, words, end = place.groups()
        run = results[name]
        if kind == "table":
            table = _benchmarks(run.table, words.split()) if words else run.table
            return f"{start}\n{markdown(table)}\n\n{end}"
        claims = run.claims if words else run.claims[run.claims["holds"] != "no range"]
        replications = "" if run.rounds == 1 else f", with {run.rounds} replications"
        if kind == "misses":
            claims = pd.concat([results[each].claims for each in [name, *words.split()]])
            command = f"`python -m validation {'NAME' if words else name}`{replications}"
            return f"{start}\n{_misses(claims[claims['holds'] != 'no range'], command)}\n{end}"
        source = f"From `python -m validation {name}`{replications}."
        return f"{start}\n{_side_by_side(_with_marks(claims))}\n\n{source}\n{end}"

    return _PLACE.sub(fill, text)


def _misses(claims: pd.DataFrame, command: str) -> str:
    missed = claims[claims["holds"] != "yes"]
    if missed.empty:
        return f"No claim misses its range in {command}."
    return f"{markdown(missed)}\n\nThat is {len(missed)} of the {len(claims)} claims of {command}."


def _benchmarks(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    return table[table["benchmark"].str.strip("`").isin(names) & (table["goal"] != "")]


def _side_by_side(claims: pd.DataFrame) -> str:
    """Give one row to a claim that is made of both parts of the designs. Any others follow."""
    parts = claims["claim"].str.extract("^(?P<part>Set aside|Tuning)[,:] (?P<claim>.*)")
    has_part = parts["part"].notna()
    if not has_part.any():
        return markdown(claims)
    rows = []
    for claim, own in claims[has_part].groupby(parts["claim"], sort=False):
        measured = dict(zip(parts["part"][own.index].str.lower(), own["measured"], strict=True))
        holds = "yes" if (own["holds"] == "yes").all() else "**no**"
        rows.append({"claim": str(claim)[0].upper() + str(claim)[1:], **measured, "holds": holds})
    tables = [pd.DataFrame(rows), claims[~has_part]]
    return "\n\n".join(markdown(table) for table in tables if len(table))


def _with_marks(claims: pd.DataFrame) -> pd.DataFrame:
    """A mark for each draw's verdict, in place of its figure. Such claims measure a margin."""
    draws = claims.filter(regex="^draw ").fillna("")
    if draws.empty:
        return claims
    marks = draws.map(lambda cell: _MARKS.get(cell.rpartition(": ")[2], "")).sum(axis=1)
    marked = claims.assign(margin=claims["measured"], draws=marks)
    return marked[["claim", "margin", "draws", "holds"]]


def rebuild() -> None:
    results = stored()
    for page in DOCS.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        page.write_text(with_tables(text, results), encoding="utf-8")
        for name in STUDIES.keys() & re.findall(r"figures/([\w.-]+)\.png", text):
            save_figure(STUDIES[name], results[name], DOCS / "figures")
