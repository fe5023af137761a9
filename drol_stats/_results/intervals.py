"""The intervals, covariances and tests of a fit, with their labels and warnings."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._crossfit.source_fit import SourceFit, learner_properties
from drol_stats._data.kept_rows import KeptRows
from drol_stats._errors import DrolValueError, listing, warn
from drol_stats._inference.debiased import Debiased
from drol_stats._inference.draws import Draws, sample
from drol_stats._inference.extrapolation import extrapolations
from drol_stats._inference.functionals import Functionals, Loadings, covariance, functionals
from drol_stats._inference.joint_draws import JointDraws, TargetMean
from drol_stats._inference.least_squares import least_squares
from drol_stats._inference.ridge_directions import ridge_directions
from drol_stats._inputs import options
from drol_stats._inputs.lacking import without_lacking
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._learners import plugins
from drol_stats._learners.linear import is_linear
from drol_stats._numbers import figure
from drol_stats._priors.closed_forms import source_index
from drol_stats._results.capabilities import (
    COEFFICIENT_INTERVALS,
    WEIGHT_INTERVALS,
    Capabilities,
    needs_separate_models,
)
from drol_stats._results.loadings import read_loadings
from drol_stats._seeds import JOINT_DRAWS, task_seed
from drol_stats._types import Array

ENDS = ["lower", "upper"]
_ROWS_FOR_LEAST_SQUARES = (
    3  # per column; its intervals are then at most 1.22 times the ideal length
)
_UNKNOWN = "in some source they are constant or aliased, or a single row or cluster decides them."


@dataclass(frozen=True, eq=False)
class Intervals:
    """The confidence intervals of one estimate. The draws and the debiasing are cached."""

    capabilities: Capabilities
    terms: pd.Index
    target_means: Array | None
    """The means of the columns on the target."""
    drawn: dict[tuple[float, int], Draws] = field(default_factory=dict)

    @property
    def estimate(self) -> Estimate:
        return self.capabilities.estimate

    @property
    def kept(self) -> KeptRows:
        return self.capabilities.kept

    @property
    def nuisance(self) -> NuisanceEstimates:
        """The nuisance estimates on which the draws are centred.

        Partially pooled models share the pooled model's bias. The population's robust model does
        not depend on the pooling, so where the rows allow it, its intervals come from separate
        models. Those are fitted by least squares if they are linear.
        """
        nuisance = self.estimate.nuisance
        changes: dict[str, Any] = {}
        if needs_separate_models(nuisance):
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
            table = self.weights(level, joint) if parm == "weights" else self.value(level)
            for doubt in self.doubts:
                warn(doubt)
            return table
        loadings, labels = self.loadings(parm, "parm")
        return pd.DataFrame(self.named(loadings, labels, joint).ends(level), labels, ENDS)

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """Why the intervals for the weights and the value may be too short."""
        if not self.kept.sources:
            return ()
        found = extrapolations(
            self.nuisance,
            self.estimate.optimum.weights,
            self.kept.unchanged_sources(),
            self.kept.target_sample.rows,
        )
        if not found:
            return ()
        return (
            "The intervals for the weights and the value may be too short: the target varies up to "
            f"{figure(found[0].factor, 2)} times as much as source "
            f"{listing(each.source for each in found)} along some directions, even after "
            "reweighting. The residuals then understate the models' errors on the target.",
        )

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
        return pd.DataFrame([[max(both.min(), 0.0), both.max()]], ["value"], ENDS)

    def predictions(self, x: Covariates, level: float) -> Array:
        rows = x.rows
        loadings = np.column_stack([np.ones(len(rows)), rows.columns(np.arange(rows.width))])
        ends = self.linear(loadings).ends(options.level(level))
        if unknown := int(np.isnan(ends[:, 0]).sum()):
            warn(f"No interval for {unknown} rows: {_UNKNOWN}")
        return ends if x.offset is None else ends + x.offset[:, None]

    def covariance(self, terms: Any) -> pd.DataFrame:
        loadings, labels = self.loadings(terms, "terms")
        matrix = covariance(self._joint_draws, loadings)
        _warn_of_missing(labels, np.isnan(matrix.diagonal()))
        self._warn_of_summaries()
        return pd.DataFrame(matrix, labels, labels)

    def test(self, terms: Any) -> pd.Series:
        loadings, labels = self.loadings(self.terms[1:] if terms is None else terms, "terms")
        if sparse.issparse(loadings):  # named terms, which may be named twice
            (first,) = np.nonzero(~labels.duplicated())
            loadings, labels = loadings[first], labels[first]
        found = self.named(loadings, labels, joint=True)
        if not (count := np.count_nonzero(np.isfinite(found.centre))):
            raise DrolValueError("`terms` holds nothing that has an interval, so there is no test.")
        values = [float(np.nanmax(found.sizes)), found.joint_p_value, int(count)]
        return pd.Series(values, ["statistic", "p_value", "n_terms"], object, name="test")

    def loadings(self, parm: Any, argument: str) -> tuple[Loadings, pd.Index]:
        groups = self.kept.sources[0].x.terms if self.kept.sources else {}
        return read_loadings(parm, self.terms, groups, argument)

    def named(self, loadings: Loadings, labels: pd.Index, joint: bool = False) -> Functionals:
        """Call `linear`, and warn by name of the functionals that have no interval."""
        found = self.linear(loadings, joint)
        _warn_of_missing(labels, np.isnan(found.centre))
        self._warn_of_summaries()
        return found

    def _warn_of_summaries(self) -> None:
        positions = np.unique(np.concatenate([each.summary_columns for each in self._debiased]))
        if len(positions):
            warn(
                f"Many other columns together predict {listing(self.terms[1 + positions])}, as "
                "items do a total. With so few rows, its slope cannot be told from many small "
                "slopes on those columns, so the intervals and tests for all of them may be wrong. "
                "If it is a summary of the others, leave it out."
            )

    def linear(self, loadings: Loadings, joint: bool = False) -> Functionals:
        seed = task_seed(self.estimate.settings.seed, JOINT_DRAWS) if joint else None
        return functionals(self._joint_draws, loadings, seed)

    @property
    def _joint_draws(self) -> JointDraws:
        self.capabilities.require(COEFFICIENT_INTERVALS)
        self.kept.unchanged_sources()
        return self._cached_joint_draws

    @cached_property
    def _cached_joint_draws(self) -> JointDraws:
        """It keeps each source's errors once they are split, which takes a QR decomposition."""
        draws = self.draws(0.95)
        return JointDraws(self._debiased, draws, self._target_mean())

    @cached_property
    def _debiased(self) -> list[Debiased]:
        settings, scales = self.estimate.settings, self.kept.column_scales
        pairs = zip(self.kept.sources, self.nuisance.fits, strict=True)
        tasks = [(source, fit, scales, settings.unpenalized) for source, fit in pairs]
        return settings.runner.map(_debias, tasks, "Debiasing")

    def _target_mean(self) -> TargetMean | None:
        estimate = self.estimate
        if not estimate.settings.demean:
            return None
        assert self.target_means is not None
        mean_row, shares = np.append(1, self.target_means), estimate.nuisance.row_shares
        if estimate.settings.target_mean is None:
            return TargetMean(mean_row, shares, 0.0)
        known, offset = estimate.settings.target_mean, estimate.nuisance.offset
        if offset is not None:
            known -= estimate.nuisance.target.mean(offset)
        return TargetMean(mean_row, np.zeros(len(shares)), known)

    def draws(self, level: float, together: int = 1) -> Draws:
        key = (options.level(level), together)
        if key not in self.drawn:
            self.drawn[key] = sample(self.estimate, self.nuisance, *key)
        return self.drawn[key]


def _warn_of_missing(labels: pd.Index, is_unknown: Array) -> None:
    if is_unknown.any():
        warn(f"No interval for {listing(labels[is_unknown])}: {_UNKNOWN}")


def _debias(source: Source, fit: SourceFit, pooled_scales: Array, unpenalized: Any) -> Debiased:
    is_least_squares = learner_properties(fit).is_unpenalised and not fit.borrowed
    source = without_lacking(source, getattr(fit.model, "coef", None))
    with plugins.blame(f"No interval for source {source.name!r}"):
        if is_least_squares or fit.n_rows >= _ROWS_FOR_LEAST_SQUARES * fit.n_columns:
            return least_squares(source)
        return ridge_directions(source, fit, pooled_scales, unpenalized)
