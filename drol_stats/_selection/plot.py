"""Plot each model's score in its worst source against its mean score over the sources."""

from typing import Any

import pandas as pd

from drol_stats._results.plots.style import plain


def draw(table: pd.DataFrame, advice: str, winner: str, ax: Any) -> None:
    """Draw the scores, with a colour for each family and error bars for the advised fit's gains."""
    for j, (family, rows) in enumerate(table[~table["pooled"]].groupby("family")):
        style = {"marker": "o^vDP"[j % 5], "color": f"C{j}", "label": plain(str(family))}
        ax.scatter(rows["mean"], rows["worst"], s=28, alpha=0.7, **style)
    pooled = table[table["pooled"]]
    for j, (name, row) in enumerate(pooled.iterrows()):
        style = {"marker": "sXp<>hd"[j % 7], "color": "black", "label": plain(str(name))}
        ax.scatter(row["mean"], row["worst"], s=50, **style)
    ax.axhline(pooled["worst"].max(), color="grey", linestyle=":", linewidth=1, zorder=0)

    ring = {"markersize": 14, "markerfacecolor": "none", "color": "black", "linewidth": 0.8}
    row = table.loc[advice]
    errors = {"yerr": row["worst_se"], "xerr": row["mean_se"]}
    label = "advised ± s.e. of its gain"
    ax.errorbar(row["mean"], row["worst"], **errors, marker="o", label=label, **ring)
    if winner != advice:
        row = table.loc[winner]
        ax.plot(row["mean"], row["worst"], marker="s", linestyle="", label="best", **ring)
    ax.set(
        xlabel="Held-out score, mean over sources",
        ylabel="Held-out score, worst source",
        title=plain(f"Advised: {advice}"),
    )
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")
