"""Rebuild the manual's tables and figures from the stored results of full runs.

A page marks a table's place with `<!-- claims: NAME -->` or `<!-- table: NAME -->`, and its end
with `<!-- end -->`.
"""

import re
from pathlib import Path

from validation.catalogue import STUDIES
from validation.reporting import Results, markdown, save_figure

STORE = Path(__file__).with_name("results")
DOCS = Path(__file__).parents[1] / "docs"
_PLACE = re.compile(r"(<!-- (claims|table): ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def stored() -> dict[str, Results]:
    return {path.stem: Results.load(path) for path in sorted(STORE.glob("*.json"))}


def with_tables(text: str, results: dict[str, Results]) -> str:
    def fill(place: re.Match[str]) -> str:
        start, kind, name, end = place.groups()
        run = results[name]
        source = f"`{name}`: {run.rounds} rounds, at commit {' and '.join(run.commits)}.\n\n"
        return f"{start}\n{markdown(getattr(run, kind))}\n\n{source * (kind == 'claims')}{end}"

    return _PLACE.sub(fill, text)


def rebuild() -> None:
    results = stored()
    for name, run in results.items():
        save_figure(STUDIES[name], run, DOCS / "figures")
    for page in DOCS.glob("*.md"):
        page.write_text(with_tables(page.read_text(encoding="utf-8"), results), encoding="utf-8")
