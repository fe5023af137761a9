"""What cross-validation found."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from drol_stats._api.fit import DrolFit
from drol_stats._results.checks.finding import outcome_spread
from drol_stats._results.plots import plot
from drol_stats._results.summary import event
from drol_stats._selection.plot import draw
from drol_stats._selection.verdict import decimals, why_not_the_winner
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
        `shrunken_gain`. If none is, it has the best mean score, which is usually near pooling.
    advice : str
        Its candidate's name.
    verdict : str
    table : DataFrame
        A row per candidate and pooled model, by descending `worst`. `worst` and `mean` are the
        lowest and the mean of the sources' scores. `worst_gain` and `mean_gain` are paired
        differences from `pooling`, and `worst_se` and `mean_se` are their standard errors.
        `worst_lower` is a 95% lower bound on `worst_gain` that holds for all rows at once.
        `shrunken_gain` is the gain over every pooled model once the noise is taken out of the
        scores' spread. `ahead` says that this is over two standard errors, or the bound over zero.
        `pooled` marks the pooled models, and `family` the candidates that share their models.
    by_source : DataFrame
        The scores, with the rows of `table` and a column per source.
    best : DrolFit
        The `winner`, fitted on all rows. Its warnings are in `best.warnings`, and are not raised.
    winner, pooling : str
        The candidate, and the pooled model, with the highest score in its worst source.
    candidates : dict of dict
        The options that each candidate adds to those of the call.
    failures : dict of str
        Why each default candidate that is not in the table could not be fitted.
    folds : dict of ndarray
        By source, the fold in which each of its complete rows was held out.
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

    def plot(self, ax: Any = None) -> Any:
        """Draw the worst source's score against the mean source's, and return the axes.

        Higher and further right is better. The dotted line is the best that pooling does in its
        worst source.
        """
        return plot(partial(draw, self.table, self.advice, self.winner), "cv", ax, 0, {})

    def __repr__(self) -> str:
        lead = f"Advised: {self.advice!r}. The fit is in `advised`.\n{_wrap(self.verdict)}"
        if predicted := event(self.advised._estimate):
            lead += "\n" + _wrap(f"The models predict {predicted}.")
        blocks = [lead, self._scores(), _wrap(f"{self.method} {self._caveats()}")]
        if self.winner != self.advice:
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
        """Format the scores of the advised candidate, the best few others and the pooled models."""
        table = self.table
        others = table.index[~table["pooled"]].drop(self.advice)[: _SHOWN - 1]
        shown = table.loc[[self.advice, *others, *table.index[table["pooled"]]]]
        columns = ["worst", "worst_gain", "worst_se", "mean", "mean_gain", "mean_se"]
        digits = self._decimals()
        return (shown[columns].round(digits) + 0.0).to_string(
            header=["worst", "gain", "s.e.", "mean", "gain", "s.e."],
            index_names=False,
            float_format=lambda value: f"{value:.{digits}f}",
        )

    def _decimals(self) -> int:
        return decimals(self.table, outcome_spread(self.advised._estimate) ** 2)

    def _caveats(self) -> str:
        count = int((~self.table["pooled"]).sum())
        notes = [f"Gains are over {self.pooling}."]
        if count > _SHOWN:
            notes.append(f"These are {_SHOWN} of {count} candidates; `table` has all.")
        if count > 1:
            notes.append("A candidate that is chosen for its score has an optimistic one.")
        return " ".join(notes)


def _wrap(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)
