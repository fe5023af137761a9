"""Find possible mistakes in a frame's labels and formula. The fit decides how to report them."""

import ast
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drol_stats._errors import Finding, listing
from drol_stats._inputs.formula.design import FormulaDesign
from drol_stats._inputs.formula.terms import Expression
from drol_stats._inputs.labels import look_alikes
from drol_stats._types import Array

_YEARS = range(1800, 2200)


@dataclass(frozen=True)
class Gap:
    """One source lacks these levels of a factor, and a weighted `share` of the target has them."""

    source: Hashable
    factor: str
    levels: Sequence[Any]
    share: float


def doubts(
    design: FormulaDesign, not_removed: Sequence[str], columns: Collection[str]
) -> list[Finding]:
    """List the parts of the formula and its columns that the user may have meant otherwise.

    `not_removed` holds the names that follow a minus in the formula but are not among `columns`.
    """
    texts = []
    if not_removed:
        texts.append(
            f"`formula` removes {listing(not_removed)}, but `data` has no such column, so nothing "
            "was removed for it."
        )
    for column in design.inputs:
        words = [level for level in column.levels if isinstance(level, str)]
        numbers = [level for level in column.levels if isinstance(level, int | float)]
        if words and numbers and not column.is_named_factor:
            texts.append(
                f"Column {column.name!r} mixes numbers ({listing(numbers, 3)}) with text "
                f"({listing(words, 3)}), and was taken as a factor. If it is a number with "
                "labelled values, read it with convert_categoricals=False. If it is a factor, "
                f"write C({column.name})."
            )
    expressions = [design.formula.outcome, *design.formula.expressions]
    nodes = [node for part in expressions if not part.is_column for node in ast.walk(part.node)]
    for node in nodes:
        if isinstance(node, ast.Constant) and node.value in _YEARS and str(node.value) in columns:
            texts.append(
                f"`formula` has the number {node.value!r}, and `data` has a column of that name. "
                "To mean the column, put it in backticks."
            )
    return [Finding("formula", text) for text in dict.fromkeys(texts)]


def twins(group: str, names: Sequence[Any], design: FormulaDesign) -> list[Finding]:
    labelled = [(group, names), *((column.name, column.levels) for column in design.inputs)]
    return [
        Finding(
            "similar-labels",
            f"Labels {listing(alike)} of column {column!r} differ only in case or spaces, and were "
            "kept apart. If they mean the same, clean the column.",
        )
        for column, labels in labelled
        if (alike := look_alikes(labels))
    ]


def gaps(
    design: FormulaDesign,
    values: Mapping[Expression, Array],
    parts: Mapping[Hashable, slice],
    on_target: Mapping[Expression, Array],
    target_weights: Array | None,
    lacking: Mapping[Hashable, Collection[str]],
) -> list[Gap]:
    """Find the levels that a source has not seen, apart from the columns that it is `lacking`."""
    found = []
    for part, variable in design.variables.items():
        if not variable.levels or isinstance(variable.levels[0], bool):
            continue
        for name, rows in parts.items():
            absent = np.setdiff1d(np.arange(len(variable.levels)), values[part][rows])
            if len(absent) and not any(column in lacking[name] for column in part.columns):
                has_absent_level = np.isin(on_target[part].ravel(), absent)
                share = float(np.average(has_absent_level, weights=target_weights))
                found.append(Gap(name, part.name, [variable.levels[j] for j in absent], share))
    return found
