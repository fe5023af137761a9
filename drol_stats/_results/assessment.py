"""What `assess` returns, and how it reads."""

import textwrap
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from drol_stats._numbers import figure
from drol_stats._results.leading import MOST_PRINTED, leading
from drol_stats._results.markup import html_table
from drol_stats._results.render import WIDTH
from drol_stats._results.tables import text_table


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """A fitted model's out-of-sample reward on the target. `DrolFit.assess` makes one.

    Attributes
    ----------
    by_source : DataFrame
        The model's `reward` if the target's outcomes follow that source, its `std_error`, and a
        one-sided `lower` confidence bound, which is −∞ where the source gives none.
    worst : float
        The least estimated reward over the uncertainty set. As a minimum of noisy estimates, it
        tends to be too low.
    lower : float
        A lower confidence bound on the true least reward over the uncertainty set.
    level : float
        The confidence level.
    measure : str
        What the reward is a gain in.
    warnings : tuple of str
        Why the bound is missing, or is in doubt.
    notes : tuple of str
        Doubts about the bounds of single sources, which could not lower the overall bound.
    """

    by_source: pd.DataFrame
    worst: float
    lower: float
    level: float
    measure: str
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        title, table = self._shown()
        texts = [textwrap.fill(text, WIDTH) for text in self._texts()]
        return "\n\n".join([f"{title}:\n{text_table(table)}", *texts])

    def _repr_html_(self) -> str:
        title, table = self._shown()
        texts = "".join(f"<p>{escape(text)}</p>" for text in self._texts())
        content = f"<b>{escape(title)}</b>{html_table(table)}{texts}"
        return f"<div class='tex2jax_ignore mathjax_ignore'>{content}</div>"

    def _texts(self) -> tuple[str, ...]:
        return conclusion(self), *self.warnings, *self.notes

    def _shown(self) -> tuple[str, pd.DataFrame]:
        which, table = lowest(self, MOST_PRINTED)
        return f"This fit's reward, as {self.measure}{which}", table


def lowest(assessment: Assessment, most: int) -> tuple[str, pd.DataFrame]:
    """Return a remark for the title, and the table cut to the `most` lowest bounds."""
    table = assessment.by_source
    shown = leading(-table["lower"], most, "lowest bounds")
    return shown.remark, table.iloc[shown.positions]


def conclusion(assessment: Assessment) -> str:
    scale = 1e3 * float(assessment.by_source["std_error"].max())
    start = f"This fit's own worst-case reward is about {figure(assessment.worst, 3, scale)}"
    if np.isinf(assessment.lower):
        return f"{start}, but there is no lower bound."
    lower = figure(assessment.lower, 3, scale)
    text = f"{start}, and at least {lower} with {100 * assessment.level:g}% confidence."
    of_all = figure(assessment.by_source["lower"].min(), 3, scale)
    if of_all != lower:
        text += (
            " That is for the mixtures in its uncertainty set. For a target that may follow any "
            f"one source, the bound is {of_all}."
        )
    return text
