"""What the labels in a frame give reason to say. The fit decides how loudly."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drol_stats._inputs.formula.design import FormulaDesign
from drol_stats._inputs.formula.terms import Expression
from drol_stats._inputs.labels import look_alikes
from drol_stats._types import Array


@dataclass(frozen=True)
class Twins:
    """Labels that differ only in case or spaces."""

    column: str
    labels: Sequence[Any]


@dataclass(frozen=True)
class Gap:
    """Levels of a factor that one source lacks, and the share of the target that has them."""

    source: Hashable
    factor: str
    levels: Sequence[Any]
    share: float


Remark = Twins | Gap


def twins(group: str, names: Sequence[Any], design: FormulaDesign) -> list[Twins]:
    labelled = [(group, names), *((column.name, column.levels) for column in design.inputs)]
    return [Twins(column, alike) for column, labels in labelled if (alike := look_alikes(labels))]


def gaps(
    design: FormulaDesign,
    values: Mapping[Expression, Array],
    parts: Mapping[Hashable, slice],
    on_target: Mapping[Expression, Array],
) -> list[Gap]:
    found = []
    for part, variable in design.variables.items():
        if not variable.levels or isinstance(variable.levels[0], bool):
            continue
        for name, rows in parts.items():
            absent = np.setdiff1d(np.arange(len(variable.levels)), values[part][rows])
            if len(absent):
                share = float(np.isin(on_target[part], absent).mean())
                found.append(Gap(name, part.name, [variable.levels[j] for j in absent], share))
    return found
