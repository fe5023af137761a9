"""The intervals, covariances and tests of a fit, with their labels and warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._assessment.overlap import in_words
from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._crossfit.source_fit import is_wide, row_shares
from drol_stats._data.held_data import HeldData
from drol_stats._errors import DrolValueError, listing, warn
from drol_stats._inference.coefficients import Coefficients, Debiased, Loadings, debiased
from drol_stats._inference.draws import DRAWS_FOR_UNION, Draws, draws_needed, sample
from drol_stats._inference.intervals import COLUMNS, Inference, unit_columns
from drol_stats._inference.ridge_directions import RidgeDirections
from drol_stats._inference.simultaneous import Simultaneous
from drol_stats._inputs import options
from drol_stats._inputs.sources import Covariates
from drol_stats._learners.linear import is_linear
from drol_stats._parallel import Runner
from drol_stats._priors.closed_forms import source_index
from drol_stats._results.capabilities import (
    COEFFICIENT_INTERVALS,
    WEIGHT_INTERVALS,
    Capabilities,
    needs_separate_models,
)
from drol_stats._results.loadings import read_loadings
from drol_stats._results.out_of_sample import OutOfSample
from drol_stats._seeds import JOINT_DRAWS, task_seed
from drol_stats._types import Array
from drol_stats._weights.faces import within_reach

_COMPARED_SLOPES = 50
ENDS = ["lower", "upper"]
UNKNOWN = "they are constant or aliased, or a single row or cluster decides them"


@dataclass(frozen=True, eq=False)
class Intervals:
    """The confidence intervals of one estimate. The draws and the debiasing are cached."""

    capabilities: Capabilities
    out_of_sample: OutOfSample
    terms: pd.Index
    drawn: dict[tuple[int, float, int], Draws] = field(default_factory=dict)

    @property
    def estimate(self) -> Estimate:
        return self.capabilities.estimate

    @property
    def kept(self) -> HeldData:
        return self.capabilities.kept

    @cached_property
    def pilot(self) -> NuisanceEstimates:
        """The models on which the intervals rest. The estimand does not depend on the learner.

        Partially pooled models share the pooled model's bias, so where the rows allow it they are
        fitted separately. With few rows, linear models give way to the refitted Lasso if that has
        the smaller out-of-fold error, since its remainder is then the smaller too.
        """
        fit, nuisance = self.capabilities, self.estimate.nuisance
        are_linear = all(is_linear(each.model) for each in nuisance.fits)
        if needs_separate_models(nuisance):
            return fit.corrected(
                WEIGHT_INTERVALS, borrow=False, **{"learner": "ols"} if are_linear else {}
            )
        own = fit.corrected(WEIGHT_INTERVALS)
        if not (are_linear and any(map(is_wide, own.fits))) or not self.kept.sources:
            return own
        learners = tuple("lasso_post" if is_wide(each) else "ols" for each in own.fits)
        refitted = fit.corrected(WEIGHT_INTERVALS, learner=learners, borrow=False)
        shares = row_shares(own.fits)
        return min(
            own, refitted, key=lambda each: shares @ [f.residual_variance for f in each.fits]
        )

    def draws(self, count: int, level: float = 0.95, together: int = 1) -> Draws:
        key = count, level, together
        if key not in self.drawn:
            self.drawn[key] = sample(self.estimate, self.pilot, *key)
        return self.drawn[key]

    @property
    def has_estimated_weights(self) -> bool:
        return self.estimate.region.only_point is None

    def draws_for_union(self, level: float) -> Draws | None:
        """Every level up to 95% has the same draws. There are none if the weights are fixed."""
        return self.draws(DRAWS_FOR_UNION, max(level, 0.95)) if self.has_estimated_weights else None

    def table(self, parm: Any, level: float, joint: bool = False) -> pd.DataFrame:
        level, joint = options.level(level), options.flag(joint, "joint")
        parm = parm.item() if isinstance(parm, np.ndarray) and parm.ndim == 0 else parm
        if isinstance(parm, str) and parm in ("weights", "value"):
            if parm in self.terms:
                warn(f"These are the fit's {parm}. For the term of that name, pass [{parm!r}].")
            table = self.weights(level, joint) if parm == "weights" else self.value(level)
            self.warn_of_gamma()
            return table
        loadings, labels = self.loadings(parm, "parm")
        if joint:
            level = self._simultaneous(loadings).level_of_each(level)
        return self.named(loadings, labels, level)[ENDS]

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """Why the draws of Γ may spread too little."""
        if self.kept.target is None:
            return ()
        reweighted = self.out_of_sample.reweighted(WEIGHT_INTERVALS)
        pairs = zip(reweighted.overlaps, reweighted.target.models.T, strict=True)
        found = [doubt for overlap, model in pairs for doubt in overlap.doubts_about_gamma(model)]
        start = "The intervals may be too short."
        return (f"{start} {in_words(found)}",) if found else ()

    def warn_of_gamma(self, matters: bool = True) -> None:
        for doubt in self.doubts if matters else ():
            warn(doubt)

    def weights(self, level: float, joint: bool = False) -> pd.DataFrame:
        index = source_index(self.estimate.nuisance.names)
        level, together = options.level(level), len(index) if joint else 1
        draws = self.draws(draws_needed(level, together), level, together)
        ends = draws.range(draws.weights, self.estimate.optimum.weights, (1 - level) / together)
        if self.estimate.settings.loss == "regret" and draws.region.is_simplex and len(index) > 1:
            ends = ends.clip(max=1 / 2)  # no point weighs more in an enclosing ball's centre
        return pd.DataFrame(within_reach(draws.region, ends, draws.weights), index, ENDS)

    def value(self, level: float) -> pd.DataFrame:
        draws = self.draws(draws_needed(level, 1), level)
        ends = draws.range(draws.values, self.estimate.optimum.value, 1 - level)
        return pd.DataFrame([ends.clip(0)], ["value"], ENDS)

    def predictions(self, x: Covariates, level: float) -> Array:
        rows, level = x.rows, options.level(level)
        loadings = np.column_stack([np.ones(len(rows)), rows.columns(np.arange(rows.width))])
        ends = np.vstack([found.ends(level) for found in self.in_batches(loadings, level)])
        if unknown := int(np.isnan(ends[:, 0]).sum()):
            warn(f"No interval for {unknown} rows: in some source {UNKNOWN}.")
        self.warn_of_gamma(self.has_estimated_weights)
        return ends if x.offset is None else ends + x.offset[:, None]

    def covariance(self, terms: Any) -> pd.DataFrame:
        loadings, labels = self.loadings(terms, "terms")
        batches = self.in_batches(loadings)
        root = np.hstack([unit_columns(own.influence) * own.table(0.95)[:, 1] for own in batches])
        self._warn(labels[np.isnan(root[0])])
        return pd.DataFrame(root.T @ root, labels, labels)

    def test(self, terms: Any) -> pd.Series:
        loadings, labels = self.loadings(self.terms[1:] if terms is None else terms, "terms")
        if sparse.issparse(loadings):  # named terms, which may be named twice
            (first,) = np.nonzero(~labels.duplicated())
            loadings, labels = loadings[first], labels[first]
        found = self._simultaneous(loadings)
        self._warn(labels[~found.is_known])
        if not found.is_known.any():
            raise DrolValueError("`terms` holds nothing that has an interval, so there is no test.")
        values = [float(found.sizes.max()), found.p_value, len(found.sizes)]
        return pd.Series(values, ["statistic", "p_value", "n_terms"], object, name="test")

    def loadings(self, parm: Any, argument: str) -> tuple[Loadings, pd.Index]:
        groups = self.kept.sources[0].x.terms if self.kept.sources else {}
        return read_loadings(parm, self.terms, groups, argument)

    def named(self, loadings: Loadings, labels: pd.Index, level: float) -> pd.DataFrame:
        """Return the functionals' table, and warn by name of those that have no interval."""
        values = np.vstack([found.table(level) for found in self.in_batches(loadings, level)])
        self._warn(labels[np.isnan(values[:, 0])])
        return pd.DataFrame(values, labels, COLUMNS)

    def pointer_to_meta(self, table: pd.DataFrame, level: float) -> tuple[str, ...]:
        """Point to `meta` if known weights would halve most of the slopes' intervals."""
        lengths = (table["upper"] - table["lower"]).drop(self.terms[0], errors="ignore").dropna()
        if (draws := self.draws_for_union(level)) is None or lengths.empty:
            return ()
        lengths = lengths.iloc[:: 1 + len(lengths) // _COMPARED_SLOPES]
        known = replace(self._coefficients, weights=draws.weights.mean(axis=0))
        batches = known.inferences(
            self.loadings(lengths.index, "terms")[0], None, Runner(None, False)
        )
        at_known = np.concatenate([np.diff(own.ends(level))[:, 0] for own in batches])
        if not np.mean(lengths > 2 * at_known) > 1 / 2:
            return ()
        return (
            "The uncertainty of the weights makes up most of these intervals. For the sources' "
            "average effects, and for how far those hold, call fit.meta().",
        )

    def in_batches(self, loadings: Loadings, level: float = 0.95) -> Iterator[Inference]:
        self.capabilities.require(COEFFICIENT_INTERVALS)
        self.kept.unchanged_sources()
        return self._coefficients.inferences(
            loadings, self.draws_for_union(level), self.estimate.settings.runner
        )

    def _simultaneous(self, loadings: Loadings) -> Simultaneous:
        seed = task_seed(self.estimate.settings.seed, JOINT_DRAWS)
        return Simultaneous.of(self.in_batches(loadings), seed)

    def _warn(self, unknown: pd.Index) -> None:
        if len(unknown):
            warn(f"No interval for {listing(unknown)}: in some source {UNKNOWN}.")
        self.warn_of_gamma(self.has_estimated_weights)
        warn_of_summaries(self._coefficients.sources, self.terms)

    @cached_property
    def _coefficients(self) -> Coefficients:
        estimate, scales = self.estimate, self.kept.column_scales
        pairs = enumerate(zip(self.kept.sources, self.pilot.fits, strict=True))
        tasks = [(s, source, fit, scales) for s, (source, fit) in pairs]
        sources = estimate.settings.runner.map(debiased, tasks, "Debiasing")
        means = self.out_of_sample.origin.placement.means
        return Coefficients(sources, self.pilot, estimate.optimum.weights, means)


def warn_of_summaries(sources: Sequence[Debiased], terms: pd.Index) -> None:
    wide = [own for own in sources if isinstance(own, RidgeDirections)]
    if positions := sorted({1 + j for source in wide for j in source.summary_columns}):
        warn(
            f"Many other columns together predict {listing(terms[positions])}, as items do a "
            "total. With so few rows, its slope cannot be told from many small slopes on those "
            "columns, so the intervals and tests for all of them may be wrong. If it is a summary "
            "of the others, leave it out."
        )
