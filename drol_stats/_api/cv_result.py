"""What cross-validation found."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._api.fit import DrolFit
from drol_stats._estimator.estimate import outcome_spread
from drol_stats._report.plots.style import legend_outside, plain, plot
from drol_stats._report.summary import event
from drol_stats._selection.verdict import SCORES, decimals, why_not_the_winner
from drol_stats._types import Array

_SHOWN = 5
_WIDTH = 88


@dataclass(frozen=True, eq=False, repr=False)
class DrolCV:
    """The candidates against pooling, from `cv_drol` or `cv_drol_fit`. Print it for the verdict.

    Attributes
    ----------
    advised : DrolFit
        The fit to use, on all rows. Of the candidates that are `ahead`, it has the highest
        `shrunken_gain`. If none is, it is the first whose mean score is within one standard error
        of the best. On a path that is the least such radius, which is usually near pooling.
    advice : str
        Its candidate's name.
    verdict : str
        The comparison with pooling, in words.
    path : DataFrame or None
        A row for each radius, where infinity is the whole simplex. It has the scores of `table`,
        the `worst_source`, the `candidate`'s name and its `prior`. For another radius, call
        ``cv.advised.update(prior=cv.path.loc[0.2, "prior"])``. It is None if you passed
        `candidates` or a `prior`.
    source_models : str or None
        The source models that the default search chose, in words.
    pooled_fit : DrolFit
        The pooled model that the verdict compares with, fitted on all rows. Its sources all have
        the pooled slopes, and their shares as fixed weights. It has `coef` in every family.
    predictions : DataFrame
        A row for each labelled row, with its `source`, its outcome `y`, and the held-out
        predictions of the `advised` and the `pooled` model under `folds`.
    warnings, notes : tuple of str
        Ways in which the advice could do harm, each of which was raised, and milder remarks. The
        warnings of the fit itself are in `advised.warnings`.
    table : DataFrame
        A row per candidate and pooled model, by descending `worst`. `worst` and `mean` are the
        lowest and the mean of the sources' scores. `worst_gain` and `mean_gain` are paired
        differences from `pooling`, and `worst_se` and `mean_se` are their standard errors.
        `worst_lower` is a 95% lower bound on the gain in the worst source. It holds for all rows
        at once, and against every pooled model.
        `shrunken_gain` is the gain over every pooled model once the noise is taken out of the
        scores' spread. `ahead` says that this is over 1.5 standard errors, or that the bound is
        over zero. `pooled` marks the pooled models, and `family` the candidates that share their
        models.
    by_source : DataFrame
        The scores, with the rows of `table` and a column per source. A source that is too small to
        hold rows out has NaN.
    best : DrolFit
        The `winner`, fitted on all rows. Its warnings are in `best.warnings`, and are not raised.
    winner : str
        The candidate with the highest score in its worst source.
    pooling : str
        The pooled model with the highest mean score, unless another is clearly ahead of it in the
        worst source.
    candidates : dict of dict
        The options that each candidate adds to those of the call.
    failures : dict of str
        Why some of the models that the default search tried could not be fitted.
    folds : dict of ndarray
        By source, the fold in which each of its complete rows was held out, or −1 if it was not.
        If the folds were repeated, these are the first.
    method : str
        What was held out, and how it was scored.
    """

    table: pd.DataFrame
    by_source: pd.DataFrame
    best: DrolFit
    winner: str
    pooling: str
    verdict: str
    candidates: dict[str, dict[str, Any]]
    failures: dict[str, str]
    folds: dict[Hashable, Array]
    method: str
    advised: DrolFit
    advice: str
    pooled_fit: DrolFit
    path: pd.DataFrame | None = None
    source_models: str | None = None
    predictions: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def plot(self, ax: Any = None) -> Any:
        """Draw the candidates' gains over pooling, and return the axes.

        The gains are those in the worst and in the mean source, with one standard error either
        side.
        """
        gains, are_radii = self.table.loc[list(self.candidates)], self.path is not None
        return plot(partial(_draw, gains, are_radii, self.advice, self.pooling), "cv", ax, 0, {})

    def __repr__(self) -> str:
        lead = [f"Advised: {self.advice!r}. The fit is in `advised`.", self.verdict]
        if not self.table.loc[self.advice, "ahead"]:
            lead[-1] += f" `pooled_fit` is {self.pooling}."
        if self.source_models:
            lead.insert(1, f"Source models: {self.source_models}")
        if predicted := event(self.advised._estimate):
            lead.append(f"The models predict {predicted}.")
        blocks = ["\n".join(map(_wrap, lead))]
        blocks += [_wrap(f"Warning: {text}") for text in self.warnings]
        blocks += [self._scores(), _wrap(f"{self.method} {self._caveats()}")]
        blocks.append("\n".join(map(_wrap, self.notes)))
        if self.path is None and self.winner != self.advice:
            text = why_not_the_winner(self.table, self.advice, self.winner, self._decimals())
            if not set(self.best.warnings) <= set(self.advised.warnings):
                text += " See `best.warnings` before you use it."
            blocks.append(_wrap(text))
        if self.failures:
            name, reason = next(iter(self.failures.items()))
            text = f"{len(self.failures)} could not be fitted, and `failures` says why."
            blocks.append(_wrap(f"{text} The first is {name!r}: {reason}"))
        return "\n\n".join(blocks)

    def _scores(self) -> str:
        """Format the path, or else the advised and the best few candidates, and then pooling."""
        table, digits = self.table, self._decimals()
        if self.path is None:
            others = table.index[~table["pooled"]].drop(self.advice)[: _SHOWN - 1]
            shown = table.loc[[self.advice, *others, *table.index[table["pooled"]]]]
        else:
            baselines = dict.fromkeys([self.pooling, self._strongest_baseline])
            shown = table.loc[[*self.path["candidate"], *baselines]]
            shown = shown.rename(index={self.advice: f"{self.advice} (advised)"})
        return (shown[SCORES].round(digits) + 0.0).to_string(
            header=["worst", "gain", "s.e.", "mean", "gain", "s.e."],
            index_names=False,
            float_format=lambda value: f"{value:.{digits}f}",
            col_space=digits + 4,
        )

    @property
    def _strongest_baseline(self) -> str:
        """The pooled model with the highest worst score, if its lead is worth showing."""
        row = self.table[self.table["pooled"]].iloc[0]
        return str(row.name) if row["worst_gain"] > row["worst_se"] else self.pooling

    def _decimals(self) -> int:
        return decimals(self.table, outcome_spread(self.advised._estimate) ** 2)

    def _caveats(self) -> str:
        count = int((~self.table["pooled"]).sum())
        notes = [f"Gains are over {self.pooling}."]
        if self._strongest_baseline != self.pooling:
            notes.append(f"The verdict also asks for a gain over {self._strongest_baseline}.")
        if self.path is not None:
            notes.append(
                "The radius is how far the target's mixture may lie from the sources' shares. "
                "For another, call cv.advised.update(prior=cv.path.prior[0.2])."
            )
        if count > _SHOWN:
            notes.append(f"These are {_SHOWN} of {count} candidates; `table` has all.")
        if count > 1:
            notes.append("The advised fit was chosen by these scores, so its own are optimistic.")
        return " ".join(notes)


def _wrap(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)


# Plot the candidates' gains over pooling.


def _draw(path: pd.DataFrame, are_radii: bool, advice: str, pooling: str, ax: Any) -> None:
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
