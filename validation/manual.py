"""Rebuild the manual's tables and figures from the stored results of full runs.

A page marks a table's place with `<!-- claims: NAME -->` or `<!-- table: NAME -->`, and its end
with `<!-- end -->`. Claims without an acceptance range are shown only after `<!-- claims: NAME all
-->`.
"""

import re
from pathlib import Path

import pandas as pd

from validation.catalogue import STUDIES
from validation.reporting import Results, markdown, save_figure

STORE = Path(__file__).with_name("results")
DOCS = Path(__file__).parents[1] / "docs"
_PLACE = re.compile(r"(<!-- (claims|table): ([\w.-]+)( all)? -->\n).*?(<!-- end -->)", re.DOTALL)
_MARKS = {"yes": "✓", "**no**": "✗", "undecided": "?"}


def stored() -> dict[str, Results]:
    return {path.stem: Results.load(path) for path in sorted(STORE.glob("*.json"))}


def with_tables(text: str, results: dict[str, Results]) -> str:
    def fill(place: re.Match[str]) -> str:
        start, kind, name, everything, end = place.groups()
        run = results[name]
        if kind == "table":
            return f"{start}\n{markdown(_of_today(run.table))}\n\n{end}"
        claims = run.claims if everything else run.claims[run.claims["holds"] != "no range"]
        replications = "" if run.rounds == 1 else f", with {run.rounds} replications"
        source = f"From `python -m validation {name}`{replications}."
        return f"{start}\n{markdown(_with_marks(claims))}\n\n{source}\n{end}"

    return _PLACE.sub(fill, text)


def _of_today(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out the benchmarks against the last release, which are for its developers."""
    return table[~table["work"].str.contains("last release")] if "work" in table else table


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
    for name in results.keys() & STUDIES.keys():  # the benchmarks have no figure
        save_figure(STUDIES[name], results[name], DOCS / "figures")
    for page in DOCS.glob("*.md"):
        page.write_text(with_tables(page.read_text(encoding="utf-8"), results), encoding="utf-8")
