"""Read `parm` and `terms`: which linear functionals of the coefficients are asked for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._data import arrays, options, tables
from drol_stats._inference.coefficients import Loadings
from drol_stats._messages import DrolValueError
from drol_stats._results.fitted import (
    Fitted,
)


def read_loadings(
    parm: Any, terms: pd.Index, groups: Mapping[str, range], argument: str
) -> tuple[Loadings, pd.Index]:
    """Return the loadings and their labels. `groups` has the columns of each term of a formula."""
    holds_names = isinstance(parm, pd.Series) and len(parm) > 0 and parm.map(type).eq(str).all()
    if isinstance(parm, dict | pd.Series) and not holds_names:
        parm = pd.DataFrame([parm])
    if tables.is_table(parm):
        frame = tables.as_frame(parm, argument)
        loadings = np.zeros((len(frame), len(terms)))
        rows, _ = arrays.as_rows(frame, f"`{argument}`")
        loadings[:, _positions(list(frame.columns), terms, {}, argument)] = rows.copy()
        return loadings, frame.index
    names = terms if parm is None else [parm] if isinstance(parm, str) else parm
    if hasattr(names, "__len__") and all(isinstance(name, str) for name in names):
        positions = _positions(list(names), terms, groups, argument)
        return sparse.eye_array(len(terms), format="csr")[positions], terms[positions]
    loadings = np.atleast_2d(arrays.as_numbers(parm, f"`{argument}`"))
    if np.asarray(parm).dtype == bool:
        raise DrolValueError(f"`{argument}` cannot be a mask. Pass `fit.coef.index[mask]`.")
    if loadings.ndim != 2 or loadings.shape[1] != len(terms):
        raise DrolValueError(
            f"`{argument}` must be term names, or linear combinations with {len(terms)} entries "
            f"each, the intercept's first; its shape is {loadings.shape}."
        )
    arrays.require_finite(np.abs(loadings).max(axis=1), f"`{argument}`")
    return loadings, pd.RangeIndex(len(loadings))


def _positions(
    names: list[str], terms: pd.Index, groups: Mapping[str, range], argument: str
) -> list[int]:
    known = {name: [1 + j for j in columns] for name, columns in groups.items()}
    known |= {term: [position] for position, term in enumerate(terms)}
    for name in names:
        if name not in known:
            alone = " It can also be 'weights' or 'value', alone." * (argument == "parm")
            advice = options.suggestion(name, list(known)) or alone
            raise DrolValueError(f"`{argument}` names {name!r}, which is not a term.{advice}")
    return [position for name in names for position in known[name]]


def loadings_of(
    fit: Fitted, parm: Any, argument: str, distinct: bool = False
) -> tuple[Loadings, pd.Index]:
    """Return the functionals that `parm` asks for. If `distinct`, each term counts once."""
    groups = fit.data.sources[0].x.terms if fit.data.sources else {}
    loadings, labels = read_loadings(parm, fit.terms, groups, argument)
    if distinct and sparse.issparse(loadings):
        (first,) = np.nonzero(~labels.duplicated())
        return loadings[first], labels[first]
    return loadings, labels
