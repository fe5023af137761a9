"""`na_action="impute"`: fill a missing number with its mean, and a level with the commonest."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drol_stats._errors import DrolValueError
from drol_stats._inputs import tables
from drol_stats._inputs.formula.design import FormulaDesign, factor_columns
from drol_stats._inputs.formula.terms import Formula
from drol_stats._inputs.sources import Source
from drol_stats._rows import pool
from drol_stats._types import Array


class Filled(NamedTuple):
    """What imputation did to the labelled rows, or could have done."""

    cells: Mapping[str, int] = {}
    """The number of cells that were filled, by column."""
    lacking: Sequence[tuple[Hashable, str]] = ()
    """Each source and column in which every cell was filled."""
    avoidable: int = 0
    """The number of dropped rows that imputation would have kept."""


def fillable(formula: Formula, roles: Collection[str]) -> list[str]:
    """Name the covariates. The outcome, an offset and a column with a role are never made up."""
    never = {*roles, *formula.outcome.columns}
    never.update(name for offset in formula.offsets for name in offset.columns)
    return [name for name in formula.used if name not in never]


def learn_fills(
    frame: pd.DataFrame, names: Sequence[str], factors: Collection[str]
) -> dict[str, Any]:
    """Return the value that fills each column. Those in `factors` have numbers as their levels."""
    positions = tables.positions_of(frame, names)
    kinds = [dtype.kind for dtype in frame.dtypes.to_numpy()[positions]]
    is_number = np.array(
        [k in "fiu" and n not in factors for k, n in zip(kinds, names, strict=True)], dtype=bool
    )
    values = tables.float_matrix(frame, positions[is_number])
    is_known = np.isfinite(values)  # an infinite value is refused later, by name
    means = np.sum(values, axis=0, where=is_known) / is_known.sum(axis=0).clip(1)
    numbers = [name for name, flag in zip(names, is_number, strict=True) if flag]
    fills = {
        n: mean for n, mean, seen in zip(numbers, means, is_known.sum(axis=0), strict=True) if seen
    }
    for name in (name for name in names if name not in fills):
        fills[name] = _fill(frame[name], name in factors)
    return fills


def fills_of_complete_rows(
    design: FormulaDesign, frame: pd.DataFrame, names: Sequence[str], sources: Sequence[Source]
) -> dict[str, Any]:
    """Learn the fills from complete rows. The means of plain numbers are known already."""
    means = pool([source.x.rows.moments for source in sources]).mean
    is_weighted = any(source.x.sampling.is_weighted for source in sources)
    flags = {name for name, dtype in frame.dtypes.items() if dtype.kind == "b"}
    plain = {} if is_weighted else {n: means[j] for n, j in design.plain.items() if n not in flags}
    others = [name for name in names if name not in plain]
    fills = plain | learn_fills(frame, others, factor_columns(design.formula))
    return {name: fills[name] for name in names}


def _fill(column: pd.Series, is_factor: bool) -> Any:
    known = column.dropna()
    if not len(known):
        raise DrolValueError(
            f"Column {column.name!r} is missing in every labelled row, so nothing can fill it. "
            "Leave it out of `formula`."
        )
    if not is_factor and tables.kind_of(known) == "number":
        return tables.as_floats(known).mean()
    if not is_factor and known.dtype.kind in "Mm":
        return known.mean()
    counts = known.astype(object).value_counts()
    return min(counts.index[counts == counts.max()], key=str)


def filled(frame: pd.DataFrame, fills: Mapping[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a filled copy of the frame, and a mask of the cells in each column that was filled."""
    names = list(fills)
    missing = pd.DataFrame(tables.missing_cells(frame, names), columns=names)
    missing = missing.loc[:, missing.any()]
    if missing.empty:
        return frame, missing
    new = {n: _filled_column(frame[n], missing[n].to_numpy(), fills[n]) for n in missing.columns}
    rest = frame.drop(columns=list(new))
    return pd.concat([rest, pd.DataFrame(new, frame.index)], axis=1), missing


def _filled_column(column: pd.Series, is_missing: Array, value: Any) -> Any:
    if isinstance(value, float) and tables.kind_of(column) == "number":
        return np.where(is_missing, value, tables.as_floats(column))
    if isinstance(column.dtype, pd.CategoricalDtype) and value in column.dtype.categories:
        return column.fillna(value).array
    return column.astype(object).mask(is_missing, value).infer_objects().array


def counts_of(missing: pd.DataFrame, kept: Array) -> dict[str, int]:
    """Count the filled cells of the `kept` rows, by column."""
    counts = missing.to_numpy(dtype=bool)[kept].sum(axis=0) if missing.shape[1] else []
    return {name: int(n) for name, n in zip(missing.columns, counts, strict=True) if n}
