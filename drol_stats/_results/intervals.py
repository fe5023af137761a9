"""Read `parm`, and label the intervals."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._crossfit.source_fit import learner_properties
from drol_stats._data.kept_rows import KeptRows
from drol_stats._errors import DrolValueError, listing, warn
from drol_stats._inference.debiased import Debiased, debias
from drol_stats._inference.draws import Draws, sample
from drol_stats._inference.functionals import Functionals, functionals, needed_columns
from drol_stats._inference.joint_draws import JointDraws, TargetMean
from drol_stats._inputs import arrays, options, tables
from drol_stats._inputs.sources import Covariates
from drol_stats._learners.linear import is_linear
from drol_stats._priors.closed_forms import source_index
from drol_stats._results.capabilities import COEFFICIENT_INTERVALS, WEIGHT_INTERVALS, Capabilities
from drol_stats._seeds import JOINT_DRAWS, task_seed
from drol_stats._types import Array

ENDS = ["lower", "upper"]
_UNKNOWN = "in some source, aliasing hides them, or a single row or cluster decides them."


@dataclass(frozen=True, eq=False)
class Intervals:
    """The confidence intervals of one estimate. The draws and the last debiasing are cached."""

    capabilities: Capabilities
    terms: pd.Index
    target_means: Array | None
    """The means of the columns on the target."""
    drawn: dict[tuple[float, int], Draws] = field(default_factory=dict)
    debiased: dict[bytes, list[Debiased]] = field(default_factory=dict)

    @property
    def estimate(self) -> Estimate:
        return self.capabilities.estimate

    @property
    def kept(self) -> KeptRows:
        return self.capabilities.kept

    @property
    def _nuisance(self) -> NuisanceEstimates:
        """The nuisance estimates on which the draws are centred.

        Partially pooled models share the pooled model's bias. The population's robust model does
        not depend on the pooling, so its intervals come from separate models, which are fitted by
        least squares if they are linear.
        """
        nuisance = self.estimate.nuisance
        changes: dict[str, Any] = {}
        if nuisance.is_borrowed:
            changes["borrow"] = False
            if all(is_linear(fit.model) for fit in nuisance.fits):
                changes["learner"] = "ols"
        return self.capabilities.corrected(WEIGHT_INTERVALS, **changes)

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
        index = source_index(self.estimate.nuisance.names)
        draws = self.draws(level, len(index) if joint else 1)
        return pd.DataFrame(draws.range(draws.weights, self.estimate.optimum.weights), index, ENDS)

    def value(self, level: float) -> pd.DataFrame:
        """Return the interval for the worst-case value.

        An optimum over noisy entries is biased, and its draws more so. The interval therefore
        covers both the draws' range and its reflection about draw 0.
        """
        draws = self.draws(level)
        ends = draws.range(draws.values, self.estimate.optimum.value)
        centre = draws.values[0]
        both = np.append(ends, 2 * centre - draws.range(draws.values, centre))
        # The ideal model's value is never negative, but that of penalised weights can be.
        least = min(self.estimate.optimum.value, 0)
        return pd.DataFrame([[max(both.min(), least), both.max()]], ["value"], ENDS)

    def predictions(self, x: Covariates, level: float) -> Array:
        rows = x.rows
        loadings = np.column_stack([np.ones(len(rows)), rows.columns(np.arange(rows.width))])
        ends = self.linear(loadings).ends(options.level(level))
        if unknown := int(np.isnan(ends[:, 0]).sum()):
            warn(f"No interval for {unknown} rows: {_UNKNOWN}")
        return ends if x.offset is None else ends + x.offset[:, None]

    def named(self, loadings: Array, labels: pd.Index, joint: bool = False) -> Functionals:
        """Call `linear`, and warn by name of the functionals that have no interval."""
        found = self.linear(loadings, joint)
        if (unknown := np.isnan(found.centre)).any():
            warn(f"No interval for {listing(labels[unknown])}: {_UNKNOWN}")
        return found

    def linear(self, loadings: Array, joint: bool = False) -> Functionals:
        self.capabilities.require(COEFFICIENT_INTERVALS)
        draws, which = self.draws(0.95), needed_columns(loadings)
        joint_draws = JointDraws(self._debiased(which), draws, self._target_mean(which))
        seed = task_seed(self.estimate.settings.seed, JOINT_DRAWS) if joint else None
        return functionals(joint_draws, loadings[:, np.append(0, 1 + which)], seed)

    def _debiased(self, which: Array) -> list[Debiased]:
        sources = self.kept.unchanged_sources()
        key = which.tobytes()
        if key not in self.debiased:
            tasks = [
                (source, learner_properties(fit).is_unpenalised, which)
                for source, fit in zip(sources, self._nuisance.fits, strict=True)
            ]
            self.debiased.clear()
            self.debiased[key] = self.estimate.settings.runner.map(debias, tasks, "Debiasing")
        return self.debiased[key]

    def _target_mean(self, which: Array) -> TargetMean | None:
        estimate = self.estimate
        if not estimate.settings.demean:
            return None
        assert self.target_means is not None
        mean_row, shares = np.append(1, self.target_means[which]), estimate.nuisance.row_shares
        if estimate.settings.target_mean is None:
            return TargetMean(mean_row, shares, 0.0)
        known, offset = estimate.settings.target_mean, estimate.nuisance.offset
        if offset is not None:
            known -= estimate.nuisance.target.mean(offset)
        return TargetMean(mean_row, np.zeros(len(shares)), known)

    def draws(self, level: float, together: int = 1) -> Draws:
        key = (options.level(level), together)
        if key not in self.drawn:
            self.drawn[key] = sample(self.estimate, self._nuisance, *key)
        return self.drawn[key]


def _loadings(parm: Any, terms: pd.Index) -> tuple[Array, pd.Index]:
    if isinstance(parm, dict | pd.Series):
        parm = pd.DataFrame([parm])
    if tables.is_table(parm):
        frame = tables.as_frame(parm, "parm")
        loadings = np.zeros((len(frame), len(terms)))
        rows, _ = arrays.as_rows(frame, "`parm`")
        loadings[:, _positions(list(frame.columns), terms)] = rows.copy()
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
