"""How far each source's rows lie from the target's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._crossfit.auc import SHARES
from drol_stats._crossfit.source_correction import SourceCorrection
from drol_stats._errors import DrolValueError
from drol_stats._results.leading import MOST_PLOTTED, leading
from drol_stats._results.plots.style import SPREADS, draw_spreads, name_rows

_SMALLEST_RATIO = 1e-4


def draw(parts: Sequence[SourceCorrection], table: pd.DataFrame, ax: Any) -> None:
    if not parts or any(part.ratios is None for part in parts):
        raise DrolValueError(
            "The overlap plot needs each row's density ratio. A plug-in fits none, so plot "
            'fit.update(correction="onestep"), or plot "balance". A fit from `aggregate` has no '
            "rows to plot."
        )
    shown = leading(table["auc"].fillna(table["rows"] / table["ess"]), MOST_PLOTTED, "worst")
    names = table.index
    table, parts = table.iloc[shown.positions], [parts[k] for k in shown.positions.tolist()]
    if table["auc"].notna().all():
        _separating_scores(parts, ax)
    else:
        _ratios(parts, ax)
    name_rows(ax, table.index, names)
    ax.set_title(f"Overlap with the target{shown.remark}")
    texts = [
        f"{r.ess:.0f} of {r.rows}" + ("" if np.isnan(auc) else f", AUC {auc:.2f}")
        for r, auc in zip(table.itertuples(), table["auc"], strict=True)
    ]
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(table)), texts)
    right.set_ylabel("effective sample size" + (", AUC" if table["auc"].notna().any() else ""))


def _separating_scores(parts: Sequence[SourceCorrection], ax: Any) -> None:
    """Draw the distribution of the score behind the AUC, in each source and in the target.

    A penalised ratio stays near 1 however far the target is, but still ranks its rows higher.
    """
    rows = np.arange(len(parts))
    scores = np.array([np.asarray(part.scores) for part in parts])
    draw_spreads(ax, rows - 0.17, scores[:, 0], color="C0", label="the source's rows")
    draw_spreads(ax, rows + 0.17, scores[:, 1], color="C1", label="the target's")
    ax.set_xlabel(f"the standardised score that best tells them apart\n{SPREADS}")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.06), ncols=2, frameon=False)


def _ratios(parts: Sequence[SourceCorrection], ax: Any) -> None:
    """Draw the distribution of each source's density ratios, for fits without an AUC."""
    ratios = np.array([np.quantile(np.asarray(part.ratios), SHARES) for part in parts])
    ratios = ratios.clip(_SMALLEST_RATIO)
    ax.axvline(1, color="0.7", lw=1)
    draw_spreads(ax, np.arange(len(parts)), ratios)
    ax.set(xscale="log", xlabel=f"density ratio: {SPREADS}")
    ax.set_xlim(min(ratios.min() / 1.3, 0.08), max(ratios.max() * 1.3, 12))
