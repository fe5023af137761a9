"""Where there are too many sources to show, the ones that matter."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drol_stats._types import Array

MOST_PRINTED, MOST_PLOTTED = 20, 30


class Leading(NamedTuple):
    positions: Array
    """All sources in their own order, or else the leading ones, the most important first."""
    remark: str
    """For the end of a title; empty if all are shown."""


def leading(importance: ArrayLike, most: int, described: str) -> Leading:
    """`described` says what sets them apart, as in "of least overlap"."""
    values = np.asarray(importance)
    if len(values) <= most:
        return Leading(np.arange(len(values)), "")
    positions = np.argsort(-values, kind="stable")[:most]
    return Leading(positions, f" (the {most} {described}, of {len(values)})")


def heaviest(weights: pd.Series, most: int) -> Leading:
    """Sources without weight are left out too, once any must be."""
    if len(weights) <= most:
        return Leading(np.arange(len(weights)), "")
    shown = min(most, int(np.count_nonzero(weights.round(4))))
    positions = np.argsort(-weights.to_numpy(), kind="stable")[:shown]
    rest = round(max(1 - float(weights.to_numpy()[positions].sum()), 0.0), 4)
    others = f"the other {len(weights) - shown} have " + (f"{rest:g} in all" if rest else "none")
    return Leading(positions, f" (the {shown} of most weight; {others})")
