"""Plot the candidates' gains over pooling."""

from typing import Any

import numpy as np
import pandas as pd

from drol_stats._results.plots.style import legend_outside, plain


def draw(path: pd.DataFrame, are_radii: bool, advice: str, pooling: str, ax: Any) -> None:
    """`path` has the candidates' rows of the table, in their own order."""
    places = np.arange(len(path))
    ax.axhline(0, color="0.4", lw=1, label=plain(pooling))
    for part, marker, offset in (("worst", "o", -0.04), ("mean", "s", 0.04)):
        gains, errors = path[f"{part}_gain"], path[f"{part}_se"]
        ax.errorbar(
            places + offset,
            gains,
            errors,
            marker=marker,
            capsize=3,
            ls="-" if are_radii else "",
            label=f"{part} source",
        )
    advised = path.index.get_loc(advice)
    ax.axvline(advised, color="0.6", ls=":", lw=1.5, zorder=0, label="advised")
    if are_radii:
        ax.set_xticks(places, [name.removeprefix("radius ") for name in path.index])
    else:
        ax.set_xticks(places, list(map(plain, path.index)), rotation=30, ha="right")
    ax.set(
        xlabel="radius of the uncertainty set" if are_radii else "candidate",
        ylabel="held-out gain over pooling, ± 1 standard error",
        title="What robustness gains and costs",
    )
    legend_outside(ax, 1.01)
