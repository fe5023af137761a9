"""What a study is, and what it reports."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

Records = list[dict[str, Any]]


@dataclass(frozen=True)
class Claim:
    says: str
    measured: str
    holds: bool | None
    """None for a figure that is reported with no acceptance range."""
    decided: bool = True
    """False if the figure is within two Monte Carlo standard errors of the other verdict."""
    draws: tuple["Claim", ...] = ()
    """The same claim for each draw of the design's functions, if those are held fixed."""


@dataclass(frozen=True)
class Report:
    table: pd.DataFrame
    claims: Sequence[Claim]
    points: pd.DataFrame
    """All that the figure shows."""


@dataclass(frozen=True)
class Study:
    """A grid of cells, each simulated for some rounds.

    `one_round(seed, **cell)` returns records, and must depend on nothing else. `analyse` gets
    them all in one table, with the cell's values and the `round` as columns. `draw` gets the
    report's points alone, so that a stored report can be drawn again.
    """

    name: str
    title: str
    one_round: Callable[..., Records]
    analyse: Callable[[pd.DataFrame], Report]
    draw: Callable[[pd.DataFrame], Figure]
    cells: Records
    quick_cells: Records
    rounds: int
    quick_rounds: int = 2
    data: tuple[str, ...] = ()
    """The real data that it needs, "beijing" or "sources". `one_round` gets each path by name."""
    most_rounds: int | None = None
    """If a claim is undecided after `rounds`, the run goes on to this many."""


def replications(cells: Records, rounds: int) -> int:
    """A round is one replication, unless the cells give it a `batch` of them.

    That is for `rate_study` and `coverage_study`, which have loops of their own.
    """
    return rounds * int(cells[0].get("batch", 1))


def grid(**axes: Sequence[Any]) -> Records:
    """Every combination of the axes' values."""
    cells: Records = [{}]
    for name, values in axes.items():
        cells = [cell | {name: value} for cell in cells for value in values]
    return cells
