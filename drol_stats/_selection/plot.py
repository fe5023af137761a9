"""The worst source against the mean source."""

from typing import Any

import pandas as pd

from drol_stats._results.plots.style import plain


def draw(table: pd.DataFrame, groups: pd.Series, winner: str, ax: Any) -> None:
    """A colour for each of the `groups`, and the standard errors of the winner's gains."""
    for j, group in enumerate(sorted(groups.unique())):
        rows = table.loc[groups.index[groups == group]]
        marker = "o^vDP"[j % 5]
        ax.scatter(rows["mean"], rows["worst"], s=28, alpha=0.7, marker=marker, label=plain(group))
    pooled = table[table["pooled"]]
    for j, (name, row) in enumerate(pooled.iterrows()):
        marker = "sXp<>"[j % 5]
        ax.scatter(
            row["mean"], row["worst"], s=70, marker=marker, color="black", label=plain(str(name))
        )
    ax.axhline(pooled["worst"].max(), color="grey", linestyle=":", linewidth=1, zorder=0)
    best = table.loc[winner]
    ax.errorbar(
        best["mean"], best["worst"], best["worst_se"], best["mean_se"], marker="o", markersize=13,
        markerfacecolor="none", color="black", linewidth=0.8, label="best ± s.e. of its gain",
    )  # fmt: skip
    ax.set(
        xlabel="Held-out score, mean over sources",
        ylabel="Held-out score, worst source",
        title=plain(f"Best: {winner}"),
    )
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
