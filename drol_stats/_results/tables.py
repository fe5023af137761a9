"""Tables of numbers as text."""

import numpy as np
import pandas as pd

_FORMATS = {
    "weight": ".4f",
    "r2": ".3f",
    "max_ratio": ".2f",
    "auc": ".2f",
    **dict.fromkeys(("rows", "dropped", "nonzero", "ess"), ".0f"),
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
    """The column whose format this one follows: an interval's ends follow their estimate."""
    return table.iloc[:, 0] if name in ("lower", "upper") else table[name]


def _formatted(column: pd.Series, lead: pd.Series) -> list[str]:
    if column.dtype.kind not in "fi":
        return [str(value) for value in column]
    spec = _FORMATS.get(str(lead.name))
    if spec is None:
        # One number of decimals lines the column up, if the values are of like size.
        sizes = np.abs(lead[np.isfinite(lead) & (lead != 0)].to_numpy())
        alike = not len(sizes) or (sizes.min() >= 1e-4 and sizes.max() < 1e6)
        decimals = int(np.clip(2 - np.floor(np.log10(sizes.min(initial=1.0))), 4, 6))
        spec = f".{decimals}f" if alike else ".3e"
    return ["NA" if np.isnan(value) else format(value + 0.0, spec) for value in column]
