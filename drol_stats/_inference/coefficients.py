"""Linear functionals of the robust model's coefficients: slopes, contrasts and predictions."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._crossfit.source_fit import SourceFit, learner_properties
from drol_stats._families import FAMILIES
from drol_stats._inference.clusters import Clusters
from drol_stats._inference.draws import Draws
from drol_stats._inference.estimates import Estimates
from drol_stats._inference.intervals import Inference
from drol_stats._inference.least_squares import LeastSquares
from drol_stats._inference.mixture import mixture
from drol_stats._inference.ridge_directions import RidgeDirections
from drol_stats._inputs.exposure import as_counts
from drol_stats._inputs.lacking import without_lacking
from drol_stats._inputs.sources import Source
from drol_stats._learners import plugins
from drol_stats._learners.unpenalised import unpenalised
from drol_stats._parallel import Runner
from drol_stats._sampling import Sampling
from drol_stats._solver.problem import Problem, SeparationError
from drol_stats._types import Array

Loadings: TypeAlias = Array | sparse.csr_array
"""A row for each functional, with the intercept's column first."""
Debiased: TypeAlias = LeastSquares | RidgeDirections

_ROWS_FOR_LEAST_SQUARES = 3  # per column, where its intervals are 1.22 times the ideal length
_BLOCK_CELLS = 2**21
_QUIET = Runner(None, False)


def debiased(position: int, source: Source, fit: SourceFit, pooled_scales: Array) -> Debiased:
    """Return the source's estimator of linear functionals, which is free of shrinkage."""
    return least_squares(position, source, fit) or RidgeDirections.of(
        position, own_columns(source, fit), fit, pooled_scales
    )


def least_squares(position: int, source: Source, fit: SourceFit) -> LeastSquares | None:
    """Return the unpenalised estimator, or None if the source has too few rows for it.

    Under a link, only the events count as rows, or the non-events if those are fewer.
    """
    family, source, rows = FAMILIES[fit.family], own_columns(source, fit), float(fit.n_rows)
    if not family.is_linear:
        mean = source.x.sampling.mean(source.y)
        rows *= min(mean, family.upper - mean, 1)
    is_asked = family.is_linear and learner_properties(fit).is_unpenalised and not fit.borrowed
    if not is_asked and rows < _ROWS_FOR_LEAST_SQUARES * fit.n_columns:
        return None
    problem = Problem.regression([source.x.rows], source.y, None, family, source.x.offset)
    with plugins.blame(f"No interval for source {source.name!r}"), suppress(SeparationError):
        found = LeastSquares.of(position, source, unpenalised(problem))
        return None if found.is_biased else found
    return None


def own_columns(source: Source, fit: SourceFit) -> Source:
    """Return the source with counts for rates, and with any lacking columns in its offset."""
    return without_lacking(as_counts(source), getattr(fit.model, "coef", None))


def in_batches(
    loadings: Any, sources: Sequence[Debiased], rows: int = 0, runner: Runner = _QUIET
) -> Iterator[Array]:
    """Yield some `Loadings` a few at a time. Each source's part may need this many `rows`."""
    rows = max(rows, loadings.shape[1], *(source.sampling.n_rows for source in sources))
    step = max(_BLOCK_CELLS // (rows * len(sources)), 16)
    for start in runner.showing(range(0, max(loadings.shape[0], 1), step), "Intervals"):
        batch = loadings[start : start + step]
        yield batch.toarray() if sparse.issparse(batch) else batch


@dataclass(frozen=True, eq=False)
class Coefficients:
    sources: Sequence[Debiased]
    nuisance: NuisanceEstimates
    weights: Array
    target_means: Array | None
    """The means of the columns on the target."""

    def inferences(self, loadings: Any, draws: Draws | None, runner: Runner) -> Iterator[Inference]:
        """Yield the intervals for some `Loadings` in batches, to save memory.

        There are no `draws` if the uncertainty set fixes the weights.
        """
        weights = self.weights if draws is None else draws.weights[0]
        is_moved = self.nuisance.common_mean is not None and abs(loadings[:, [0]]).sum() > 0
        count = 0 if draws is None else len(draws.weights)
        for batch in in_batches(loadings, self.sources, count, runner):
            if is_moved:
                yield self._of_moved_models(batch, weights, draws)
            else:
                parts = (source.estimates(batch) for source in self.sources)
                yield mixture(parts, weights, self._clusters, draws)

    def _of_moved_models(self, loadings: Array, weights: Array, draws: Draws | None) -> Inference:
        mean, offset = self.nuisance.common_mean, self.nuisance.offset
        assert mean is not None
        weights = np.append(weights, self.nuisance.row_shares * (not mean.is_known))
        found = mixture(self._about_the_mean(loadings), weights, self._clusters, draws)
        known = mean.value - (0 if offset is None else self.nuisance.target.mean(offset))
        return replace(found, centres=found.centres + mean.is_known * known * loadings[:, 0])

    def _about_the_mean(self, loadings: Array) -> Iterator[Estimates]:
        """Under `demean`, a prediction at x is Σ q_l (f_l(x) − f_l(x̄)) + Σ q̄_l f_l(x̄).

        The target's mean row x̄ is estimated too. These are the 2L parts of those sums.
        """
        assert self.target_means is not None
        at_mean = loadings[:, :1] * np.append(1, self.target_means)
        for sign, own in ((-1, loadings - at_mean), (1, at_mean)):
            for source, of_mean in zip(self.sources, self._of_target_means.T, strict=True):
                common = np.outer(self._clusters.placed(-1, of_mean), sign * loadings[:, 0])
                yield replace(source.estimates(own), common=common)

    @cached_property
    def _of_target_means(self) -> Array:
        """The influence of the target's groups of clusters on each model's mean."""
        target, models = self.nuisance.target, self.nuisance.on_target
        if self.nuisance.offset is not None:
            models = models - self.nuisance.offset[:, None]
        by_cluster = target.influence(models)
        return np.column_stack([np.bincount(target.groups, own) for own in by_cluster.T])

    @cached_property
    def _clusters(self) -> Clusters:
        groups = Sampling(int(self.nuisance.target.groups.max()) + 1)
        return Clusters.of([source.sampling for source in self.sources], groups, is_pooled=False)
