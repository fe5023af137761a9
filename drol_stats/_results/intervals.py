"""Read `parm`, and label the intervals."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._crossfit.estimate import Estimate
from drol_stats._errors import DrolValueError, listing, warn
from drol_stats._inference.functionals import functional_intervals
from drol_stats._inference.sampling import Draws, sample
from drol_stats._inputs import arrays, options, tables
from drol_stats._priors.closed_forms import source_index
from drol_stats._results.kept_rows import KeptRows
from drol_stats._rows import Rows
from drol_stats._types import Array

ENDS = ["lower", "upper"]


@dataclass(frozen=True, eq=False)
class Intervals:
    """An estimate's intervals. It remembers its draws and its last debiasing."""

    estimate: Estimate
    terms: pd.Index
    kept: KeptRows
    draws_by_level: dict[float, Draws] = field(default_factory=dict)
    debiased: dict[bytes, Any] = field(default_factory=dict)

    def table(self, parm: Any, level: float) -> pd.DataFrame:
        parm = parm.item() if isinstance(parm, np.ndarray) and parm.ndim == 0 else parm
        if isinstance(parm, str) and parm in ("weights", "value"):
            if parm in self.terms:
                warn(f"These are the fit's {parm}. For the term of that name, pass [{parm!r}].")
            return self.weights(level) if parm == "weights" else self.value(level)
        loadings, labels = _loadings(parm, self.terms)
        ends = self.linear(loadings, level)
        if (unknown := np.isnan(ends[:, 0])).any():
            warn(f"No interval for {listing(labels[unknown])}: aliasing hides them in some source.")
        return pd.DataFrame(ends, labels, ENDS)

    def weights(self, level: float) -> pd.DataFrame:
        draws, index = self.draws(level), source_index(self.estimate.evidence.names)
        return pd.DataFrame(draws.hull(draws.weights, draws.weights), index, ENDS)

    def value(self, level: float) -> pd.DataFrame:
        draws = self.draws(level)
        return pd.DataFrame([draws.hull(draws.values, draws.values)], ["value"], ENDS)

    def predictions(self, rows: Rows, level: float) -> Array:
        loadings = np.column_stack([np.ones(len(rows)), rows.columns(np.arange(rows.width))])
        ends = self.linear(loadings, level)
        if unknown := int(np.isnan(ends[:, 0]).sum()):
            warn(f"No interval for {unknown} rows: aliasing hides them in some source.")
        return ends

    def linear(self, loadings: Array, level: float) -> Array:
        self.estimate.coefficients(self.terms[1:])  # refuses learners that are not linear
        draws = self.draws(level)
        if not self.kept.sources:
            raise DrolValueError(
                "Intervals for coefficients need the sources' rows, which `aggregate` never sees. "
                "Those for 'weights' and 'value' do not."
            )
        learners = [fit.learner for fit in self.estimate.evidence.fits]
        return functional_intervals(self.kept.unchanged(), learners, loadings, draws, self.debiased)

    def draws(self, level: float) -> Draws:
        level = options.level(level)
        if level not in self.draws_by_level:
            self.draws_by_level[level] = sample(self.estimate, level)
        return self.draws_by_level[level]


def _loadings(parm: Any, terms: pd.Index) -> tuple[Array, pd.Index]:
    if isinstance(parm, dict | pd.Series):
        parm = pd.DataFrame([parm])
    if tables.is_table(parm):
        frame = tables.as_frame(parm, "parm")
        loadings = np.zeros((len(frame), len(terms)))
        loadings[:, _positions(list(frame.columns), terms)] = arrays.as_rows(frame, "`parm`")[
            0
        ].copy()
        return loadings, frame.index
    names = terms if parm is None else [parm] if isinstance(parm, str) else parm
    if hasattr(names, "__len__") and all(isinstance(name, str) for name in names):
        positions = _positions(list(names), terms)
        loadings = np.zeros((len(positions), len(terms)))
        loadings[np.arange(len(positions)), positions] = 1
        return loadings, terms[positions]
    loadings = np.atleast_2d(arrays.as_numbers(parm, "`parm`"))
    if np.asarray(parm).dtype == bool:
        raise DrolValueError("`parm` cannot be a mask. Pass `fit.coef.index[mask]`.")
    if loadings.ndim != 2 or loadings.shape[1] != len(terms):
        raise DrolValueError(
            f"`parm` must be term names, 'weights', 'value', or linear combinations with "
            f"{len(terms)} entries each, the intercept's first; its shape is {loadings.shape}."
        )
    arrays.require_finite(np.abs(loadings).max(axis=1), "`parm`")
    return loadings, pd.RangeIndex(len(loadings))


def _positions(names: list[str], terms: pd.Index) -> list[int]:
    known = {term: position for position, term in enumerate(terms)}
    for name in names:
        if name not in known:
            raise DrolValueError(
                f"`parm` names {name!r}, which is not a term."
                + (
                    options.suggestion(name, list(terms))
                    or " 'weights' and 'value' go alone, not in a list."
                )
            )
    return [known[name] for name in names]
