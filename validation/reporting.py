"""A run's summary: small enough to keep, and all that its tables and its figure are made from."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from validation.study import Claim, Report, Study

_DIGITS = 5
_TABLES = ("claims", "table", "points")


@dataclass(frozen=True)
class Results:
    commits: list[str]
    """Of the code that ran the rounds."""
    rounds: int
    claims: pd.DataFrame
    table: pd.DataFrame
    points: pd.DataFrame

    @classmethod
    def of(cls, report: Report, commits: list[str], rounds: int, judged: bool) -> "Results":
        claims = pd.DataFrame([_row(claim, judged) for claim in report.claims])
        return cls(commits, rounds, claims, report.table, report.points)

    def save(self, path: Path) -> None:
        """As JSON, with a line for each row."""
        parts = [f'"commits": {json.dumps(self.commits)}', f'"rounds": {self.rounds}']
        for name in _TABLES:
            table = getattr(self, name)
            rows = [list(map(str, table.columns)), *table.itertuples(index=False)]
            lines = [json.dumps(list(map(_plain, row)), ensure_ascii=False) for row in rows]
            parts.append(f'"{name}": [\n' + ",\n".join(lines) + "\n]")
        path.write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> "Results":
        content = json.loads(path.read_text(encoding="utf-8"))
        tables = [pd.DataFrame(content[name][1:], columns=content[name][0]) for name in _TABLES]
        return cls(content["commits"], content["rounds"], *tables)


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(_cell, row)) + " |" for row in rows)


def save_figure(study: Study, results: Results, folder: Path) -> None:
    study.draw(results.points).savefig(folder / f"{study.name}.png", dpi=90)


def write_report(study: Study, results: Results, folder: Path) -> str:
    """Save `results.json`, `report.md`, `table.csv` and the figure, and return the report."""
    results.save(folder / "results.json")
    results.table.to_csv(folder / "table.csv", index=False)
    save_figure(study, Results.load(folder / "results.json"), folder)
    text = (
        f"## {study.name}: {study.title}\n\n{results.rounds} replication(s) a cell; ± is one "
        f"Monte Carlo standard error.\n\n{markdown(results.table)}\n\n{markdown(results.claims)}\n"
    )
    (folder / "report.md").write_text(f"{text}\n![]({study.name}.png)\n", encoding="utf-8")
    return text


def _row(claim: Claim, judged: bool) -> dict[str, str]:
    row = {"claim": claim.says, "measured": claim.measured}
    for number, draw in enumerate(claim.draws, start=1):
        has_verdict = judged and draw.holds is not None
        row[f"draw {number}"] = draw.measured + (f": {_verdict(draw)}" if has_verdict else "")
    return row | {"holds": _verdict(claim) if judged else "not judged"}


def _verdict(claim: Claim) -> str:
    if claim.holds is None:
        return "no range"
    if claim.draws:
        verdicts = [_verdict(draw) for draw in claim.draws]
        if "yes" in verdicts:
            return "always" if set(verdicts) == {"yes"} else "sometimes"
        return "**never**" if "**no**" in verdicts else "undecided"
    if not claim.decided:
        return "undecided"
    return "yes" if claim.holds else "**no**"


def _plain(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    if pd.isna(value):
        return None
    return float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    text = f"{value:.3g}" if isinstance(value, float) else str(value)
    return text.replace("f*", "f\\*").replace("q*", "q\\*")
