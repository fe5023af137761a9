"""Choose the sources to show when there are too many to show them all."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drol_stats._types import Array

MOST_PRINTED, MOST_PLOTTED = 20, 30


class Leading(NamedTuple):
    positions: Array
    """The positions of all sources in order, or else of the leading ones by falling importance."""
    remark: str
    """Words for the end of a title, which are empty if all sources are shown."""


def leading(importance: ArrayLike, most: int, described: str) -> Leading:
    """Choose at most `most` sources, by their `importance`.

    `described` says in the remark what sets them apart, as in "of least overlap".
    """
    values = np.asarray(importance)
    if len(values) <= most:
        return Leading(np.arange(len(values)), "")
    positions = np.argsort(-values, kind="stable")[:most]
    return Leading(positions, f" (the {most} {described}, of {len(values)})")


def heaviest(weights: pd.Series, most: int) -> Leading:
    """Choose at most `most` sources by weight. If any are left out, so are all of weight zero."""
    if len(weights) <= most:
        return Leading(np.arange(len(weights)), "")
    shown = min(most, int(np.count_nonzero(weights.round(4))))
    positions = np.argsort(-weights.to_numpy(), kind="stable")[:shown]
    rest = round(max(1 - float(weights.to_numpy()[positions].sum()), 0.0), 4)
    others = f"the other {len(weights) - shown} have " + (f"{rest:g} in all" if rest else "none")
    return Leading(positions, f" (the {shown} of most weight; {others})")
