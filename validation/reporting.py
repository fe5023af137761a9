"""Write a study's table, figure and verdicts."""

from pathlib import Path

import pandas as pd

from validation.study import Report, Study

_VERDICTS = {True: "yes", False: "**no**", None: "no band"}


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(_cell, row)) + " |" for row in rows)


def write_report(study: Study, report: Report, rounds: int, folder: Path, judged: bool) -> str:
    """Save `report.md`, `table.csv` and the figure, and return the report's text."""
    claims = pd.DataFrame(
        [
            (
                c.says,
                c.measured,
                (_VERDICTS[c.holds] if c.decided else "undecided") if judged else "not judged",
            )
            for c in report.claims
        ],
        columns=["claim", "measured", "holds"],
    )
    text = (
        f"## {study.name}: {study.title}\n\n{rounds} round(s) a cell; ± is one Monte Carlo "
        f"standard error.\n\n{markdown(report.table)}\n\n{markdown(claims)}\n"
    )
    report.table.to_csv(folder / "table.csv", index=False)
    report.figure.savefig(folder / f"{study.name}.png", dpi=90)
    (folder / "report.md").write_text(f"{text}\n![]({study.name}.png)\n", encoding="utf-8")
    return text


def _cell(value: object) -> str:
    return "" if pd.isna(value) else f"{value:.3g}" if isinstance(value, float) else str(value)
