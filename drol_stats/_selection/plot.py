"""Plot the path of radii, or the scores of a user's own candidates."""

from typing import Any

import numpy as np
import pandas as pd

from drol_stats._results.plots.style import legend_outside, plain


def draw_path(path: pd.DataFrame, advice: str, pooling: str, ax: Any) -> None:
    places = np.arange(len(path))
    ax.axhline(0, color="0.4", lw=1, label=plain(pooling))
    for part, marker, offset in (("worst", "o", -0.04), ("mean", "s", 0.04)):
        gains, errors = path[f"{part}_gain"], path[f"{part}_se"]
        ax.errorbar(
            places + offset, gains, errors, marker=marker, capsize=3, label=f"{part} source"
        )
    advised = list(path["candidate"]).index(advice)
    ax.axvline(advised, color="0.6", ls=":", lw=1.5, zorder=0, label="advised")
    ax.set_xticks(
        places, ["simplex" if np.isinf(radius) else f"{radius:g}" for radius in path.index]
    )
    ax.set(
        xlabel="radius of the uncertainty set",
        ylabel="held-out gain over pooling, ± 1 standard error",
        title="What robustness gains and costs",
    )
    legend_outside(ax, 1.01)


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
    legend_outside(ax, 1.01)
