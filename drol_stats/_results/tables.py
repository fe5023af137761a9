"""Tables of numbers as text."""

import numpy as np
import pandas as pd

from drol_stats._numbers import figure

_SMALL = 1e-4
_FORMATS = {
    "weight": ".4f",
    "r2": ".3f",
    "max_ratio": ".2f",
    "overlap_auc": ".2f",
    **dict.fromkeys(("rows", "dropped", "kish", "nonzero", "ess"), ".0f"),
}


def text_table(table: pd.DataFrame) -> str:
    rows = [["", *map(str, table.columns)], *cells(table).itertuples()]
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def cells(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its labels and numbers as text."""
    columns = {name: _formatted(table[name], _lead(table, name)) for name in table.columns}
    return pd.DataFrame(columns, [str(label) for label in table.index])


def _lead(table: pd.DataFrame, name: str) -> pd.Series:
    """Return the column that sets this one's format. An interval's ends follow their estimate."""
    return table.iloc[:, 0] if name in ("lower", "upper") else table[name]


def _formatted(column: pd.Series, lead: pd.Series) -> list[str]:
    if column.dtype.kind not in "fi":
        return [str(value) for value in column]
    if lead.name == "penalty":  # these span many orders of magnitude
        return ["NA" if np.isnan(value) else figure(value) for value in column]
    spec = _FORMATS.get(str(lead.name))
    if spec is not None:
        return ["NA" if np.isnan(value) else _fixed(value, spec) for value in column]
    # One number of decimals lines the column up. Values that it would hide get their own.
    sizes = np.abs(lead[np.isfinite(lead)].to_numpy(dtype=float))
    least = sizes[sizes >= _SMALL].min(initial=1.0)
    spec = f".{int(np.clip(2 - np.floor(np.log10(least)), 4, 6))}f"
    scale = 1e-4 * sizes.max(initial=0.0)

    def cell(value: float) -> str:
        if np.isnan(value):
            return "NA"
        plain = _SMALL <= abs(value) < 1e6 or figure(value, 3, scale) == "0"
        return _fixed(value, spec) if plain else figure(value, 3 if abs(value) < 1 else 7)

    return [cell(value) for value in column]


def _fixed(value: float, spec: str) -> str:
    text = format(value, spec)
    return text if float(text) else text.lstrip("-")
