"""Say in plain words whether DRoL beats pooling, and which fit to use."""

import math

import pandas as pd

from drol_stats._selection.bound import LEVEL
from drol_stats._selection.comparison import NEGLIGIBLE, Comparison

_LEAST_SCORE = 0.05  # A score under this share of the variance does not set the decimals.
_SOLVER_TOLERANCE = 1e-7  # This is a share of the variance.
_ROUNDING = 1e-14  # This is a share of the score.


def decimals(table: pd.DataFrame, variance: float) -> int:
    """Return enough decimals for three digits of the best scores, and two of the largest gain.

    Where no model explains much, the best scores may be zero but for rounding. Then the decimals
    follow the `variance` of the outcome, which is also about the mean squared error of each model.
    """
    score = table[["worst", "mean"]].max().abs().max()
    gain = table[["worst_gain", "mean_gain"]].abs().to_numpy().max()
    size = min(score, max(10 * gain, score / 1000))
    if score < _LEAST_SCORE * variance:
        size = _LEAST_SCORE * variance
    return max(0, 2 - math.floor(math.log10(size))) if size else 3


def verdict(table: pd.DataFrame, found: Comparison) -> str:
    """Say whether DRoL beats pooling, and by how much. `table` is in the order of the scores."""
    advice, pooling = table.index[found.advised], table.index[found.pooling]
    candidates, row = table[~table["pooled"]], table.loc[advice]
    mean_squared_error = found.negligible / NEGLIGIBLE
    digits = decimals(table, mean_squared_error)
    rounding = max(_SOLVER_TOLERANCE * mean_squared_error, _ROUNDING * abs(row["mean"]))

    def moves(change: float, error: float) -> str:
        verb = "gains" if change >= -rounding else "loses"
        return f"{verb} {abs(change):.{digits}f} (standard error {error:.{digits}f})"

    facts = (
        f"Against {pooling}, the advised fit {moves(row['worst_gain'], row['worst_se'])} in the "
        f"worst source, and {moves(row['mean_gain'], row['mean_se'])} in the mean source."
    )
    cannot_tell = row["worst_se"] > max(table.loc[pooling, "mean"], found.negligible)
    if cannot_tell:
        doubt = "The data cannot tell, as the gain's standard error exceeds pooling's mean score."
        facts = f"{doubt} {facts}"
    baseline_gains = table.loc[table["pooled"], "mean_gain"]
    if baseline_gains.max() > found.negligible:  # the best minimum often belongs to a timid model
        facts += (
            f" For comparison, {baseline_gains.idxmax()} gains {baseline_gains.max():.{digits}f} "
            "in the mean source."
        )
    if not row["ahead"]:
        if abs(candidates["worst_gain"].max()) <= found.negligible:
            return f"Pooling is as good here. {facts}"
        if found.clearly_loses[~table["pooled"]].all():
            return f"Pooling is better here. {facts}"
        hedge = "" if cannot_tell else ", as far as these data can tell"
        return f"Pooling is as good here{hedge}. {facts}"

    if row["mean"] <= found.negligible:
        facts += " But it explains next to nothing: `by_source` shows where the other models fail."
    count = len(candidates)
    allowing = "Allowing for noise" + (
        f" and for the choice among {count} fits" if count > 1 else ""
    )
    whose, bound = "the advised fit's", row["worst_lower"]
    if bound <= rounding:  # the bounds hold together, so another candidate's may settle it
        whose, bound = "the best candidate's", table.loc[table["ahead"], "worst_lower"].max()
    if bound <= rounding:
        return (
            f"DRoL may be better in the worst source, but these data do not settle it. {facts} "
            f"{allowing}, the gain in the worst source could be nothing."
        )
    bound_digits = max(digits, -math.floor(math.log10(bound)))
    return (
        f"DRoL is better in the worst source. {facts} {allowing}, {whose} gain in the worst source "
        f"is at least {bound:.{bound_digits}f}, with {LEVEL:.0%} confidence."
    )


def why_not_the_winner(table: pd.DataFrame, advice: str, winner: str, digits: int) -> str:
    row = table.loc[winner]
    if row["ahead"]:
        reason = "the advised fit is higher there once the noise in a minimum is allowed for"
    else:
        reason = "its gain there may be noise, or is too small to matter"
    cost = table.loc[advice, "mean"] - row["mean"]
    return (
        f"`best` is {winner!r}, which has the highest score in its worst source. It is not "
        f"advised, because {reason}. Its mean score is {abs(cost):.{digits}f} "
        f"{'lower' if cost > 0 else 'higher'}."
    )
