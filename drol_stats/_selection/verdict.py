"""Say in plain words whether DRoL is worth it."""

import math

import pandas as pd

from drol_stats._selection.comparison import LEVEL

_NEGLIGIBLE = 0.005  # as a share of pooling's mean squared error


def decimals(table: pd.DataFrame) -> int:
    """Enough for three digits of the largest score, and for two of the largest gain."""
    score = table[["worst", "mean"]].abs().to_numpy().max()
    gain = table[["worst_gain", "mean_gain"]].abs().to_numpy().max()
    size = min(score, max(10 * gain, score / 1000))
    return max(0, 2 - math.floor(math.log10(size))) if size else 3


def verdict(table: pd.DataFrame, winner: str, pooling: str, pooled_error: float) -> str:
    row, digits = table.loc[winner], decimals(table)
    gain, se, count = row["worst_gain"], row["worst_se"], int((~table["pooled"]).sum())

    def moves(change: float, error: float) -> str:
        verb = "gains" if change >= 0 else "loses"
        return f"{verb} {abs(change):.{digits}f} (standard error {error:.{digits}f})"

    facts = (
        f"Against {pooling}, {winner!r} {moves(gain, se)} in the worst source, and "
        f"{moves(row['mean_gain'], row['mean_se'])} in the mean source."
    )
    allowing = "Allowing for noise" + (f" and for the choice among {count}" if count > 1 else "")
    if abs(gain) <= _NEGLIGIBLE * pooled_error:
        return f"Pooling is as good here. {facts}"
    if row["worst_lower"] > 0:
        return (
            f"DRoL is better in the worst source. {facts} {allowing}, the gain in the worst source "
            f"is at least {row['worst_lower']:.{digits}f}, with {LEVEL:.0%} confidence."
        )
    if gain < -2 * se:
        return f"Pooling is better here. {facts}"
    if gain > 2 * se:
        return (
            f"DRoL may be better in the worst source, but these data do not settle it. {facts} "
            f"{allowing}, the gain could be nothing."
        )
    return f"Pooling is as good here, as far as these data can tell. {facts}"
