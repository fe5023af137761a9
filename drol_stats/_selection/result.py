"""What cross-validation found."""

import textwrap
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from drol_stats._api.fit import DrolFit
from drol_stats._results.plots import plot
from drol_stats._selection.plot import draw
from drol_stats._selection.verdict import decimals
from drol_stats._types import Array

_SHOWN = 8
_WIDTH = 88


@dataclass(frozen=True, eq=False, repr=False)
class DrolCV:
    """The candidates against pooling, from `cv_drol` or `cv_drol_fit`. Print it for the verdict.

    Attributes
    ----------
    table : DataFrame
        A row per candidate and pooled model, by descending `worst`. `worst` and `mean` are the
        lowest and the mean of the sources' scores. `worst_gain` and `mean_gain` are paired
        differences from `pooling`, and `worst_se` and `mean_se` are their standard errors.
        `worst_lower` is a 95% lower bound on `worst_gain` that holds for all rows at once.
        `pooled` marks the pooled models, and `family` the candidates that share their models.
    by_source : DataFrame
        The scores, with the rows of `table` and a column per source.
    best : DrolFit
        The `winner`, fitted on all rows. It is a DRoL fit even if pooling is better.
    winner, pooling : str
        The candidate, and the pooled model, with the highest score in its worst source.
    verdict : str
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

    def plot(self, ax: Any = None) -> Any:
        """Draw the worst source's score against the mean source's, and return the axes.

        Higher and further right is better. The dotted line is the best that pooling does in its
        worst source.
        """
        groups = self.table.loc[~self.table["pooled"], "family"]
        return plot(partial(draw, self.table, groups, self.winner), "cv", ax, 0, {})

    def __repr__(self) -> str:
        table = self.table
        count = int((~table["pooled"]).sum())
        shown = table[table["pooled"] | ((~table["pooled"]).cumsum() <= _SHOWN)]
        columns = ["worst", "worst_gain", "worst_se", "mean", "mean_gain", "mean_se"]
        digits = decimals(shown)
        text = (shown[columns].round(digits) + 0.0).to_string(
            header=["worst", "gain", "s.e.", "mean", "gain", "s.e."],
            index_names=False,
            float_format=lambda value: f"{value:.{digits}f}",
        )
        notes = [f"Gains are over {self.pooling}."]
        if count > _SHOWN:
            notes.append(f"These are the best {_SHOWN} of {count} candidates; `table` has all.")
        if count > 1:
            notes.append("The winner's own score is optimistic, because it was chosen for it.")
        blocks = [_wrap(self.method), text, _wrap(" ".join(notes))]
        if self.failures:
            name, reason = next(iter(self.failures.items()))
            blocks.append(
                _wrap(
                    f"{len(self.failures)} could not be fitted, and `failures` says why. "
                    f"The first is {name!r}: {reason}"
                )
            )
        return "\n\n".join([*blocks, _wrap(self.verdict)])


def _wrap(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)
