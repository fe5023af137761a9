"""Read `parm`, and label the intervals."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.settings import task_seed
from drol_stats._errors import DrolValueError, listing, warn
from drol_stats._inference.functionals import (
    Functionals,
    Level,
    functionals,
    needed_columns,
    unbiased,
)
from drol_stats._inference.sampling import Draws, sample
from drol_stats._inference.unbiased import Unbiased
from drol_stats._inputs import arrays, options, tables
from drol_stats._parallel import Runner
from drol_stats._priors.closed_forms import source_index
from drol_stats._results.kept_rows import KeptRows
from drol_stats._rows import Rows, pool
from drol_stats._types import Array

ENDS = ["lower", "upper"]
_UNKNOWN = "in some source, aliasing hides them, or a single row or cluster decides them."


@dataclass(frozen=True, eq=False)
class Intervals:
    """An estimate's intervals. It remembers its draws and its last debiasing."""

    estimate: Estimate
    terms: pd.Index
    kept: KeptRows
    target_means: Array | None
    """Of the columns; None if the pooled sources are the target."""
    drawn: dict[tuple[float, int], Draws] = field(default_factory=dict)
    debiased: dict[bytes, list[Unbiased]] = field(default_factory=dict)

    def table(self, parm: Any, level: float, joint: bool = False) -> pd.DataFrame:
        level, joint = options.level(level), options.flag(joint, "joint")
        parm = parm.item() if isinstance(parm, np.ndarray) and parm.ndim == 0 else parm
        if isinstance(parm, str) and parm in ("weights", "value"):
            if parm in self.terms:
                warn(f"These are the fit's {parm}. For the term of that name, pass [{parm!r}].")
            return self.weights(level, joint) if parm == "weights" else self.value(level)
        loadings, labels = _loadings(parm, self.terms)
        return pd.DataFrame(self.named(loadings, labels, joint).ends(level), labels, ENDS)

    def weights(self, level: float, joint: bool = False) -> pd.DataFrame:
        index = source_index(self.estimate.evidence.names)
        draws = self.draws(level, len(index) if joint else 1)
        return pd.DataFrame(draws.range(draws.weights, self.estimate.optimum.weights), index, ENDS)

    def value(self, level: float) -> pd.DataFrame:
        """The worst of noisy entries is biased, and its draws more so: add their mirror image."""
        draws = self.draws(level)
        ends = draws.range(draws.values, self.estimate.optimum.value)
        both = np.append(ends, 2 * draws.values[0] - draws.range(draws.values, draws.values[0]))
        return pd.DataFrame([[max(both.min(), 0), both.max()]], ["value"], ENDS)

    def predictions(self, rows: Rows, level: float) -> Array:
        loadings = np.column_stack([np.ones(len(rows)), rows.columns(np.arange(rows.width))])
        ends = self.linear(loadings).ends(options.level(level))
        if unknown := int(np.isnan(ends[:, 0]).sum()):
            warn(f"No interval for {unknown} rows: {_UNKNOWN}")
        return ends

    def named(self, loadings: Array, labels: pd.Index, joint: bool = False) -> Functionals:
        """`linear`, with a warning that names the functionals that have no interval."""
        found = self.linear(loadings, joint)
        if (unknown := np.isnan(found.centre)).any():
            warn(f"No interval for {listing(labels[unknown])}: {_UNKNOWN}")
        return found

    def linear(self, loadings: Array, joint: bool = False) -> Functionals:
        self.estimate.coefficients(self.terms[1:])  # refuses learners that are not linear
        draws, evidence = self.draws(0.95), self.estimate.evidence
        if not self.kept.sources:
            raise DrolValueError(
                "Intervals for coefficients need the sources' rows, which `aggregate` never sees. "
                "Those for 'weights' and 'value' do not."
            )
        sources, which = self.kept.unchanged(), needed_columns(loadings)
        if which.tobytes() not in self.debiased:
            tasks = [(s, fit.learner, which) for s, fit in zip(sources, evidence.fits, strict=True)]
            self.debiased.clear()
            self.debiased[which.tobytes()] = Runner(progress="auto").map(
                unbiased, tasks, "Debiasing"
            )
        level, means = None, self.target_means
        if evidence.level is not None:
            means = pool([s.x.rows.moments for s in sources]).mean if means is None else means
            level = Level(means, evidence.shares)
        seed = task_seed(self.estimate.settings.seed, 5) if joint else None
        return functionals(sources, self.debiased[which.tobytes()], loadings, draws, level, seed)

    def draws(self, level: float, together: int = 1) -> Draws:
        key = (options.level(level), together)
        if key not in self.drawn:
            self.drawn[key] = sample(self.estimate, *key)
        return self.drawn[key]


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
