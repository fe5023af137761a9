"""Linear functionals of the robust model's coefficients, and of each source's own."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
from scipy import sparse

from drol_stats._data.exposure import as_counts
from drol_stats._data.imputation import without_lacking
from drol_stats._data.sources import Source
from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.pieces import (
    SourceFit,
    family_of,
    has_variation,
    learner_properties,
    row_shares,
)
from drol_stats._estimator.settings import Settings
from drol_stats._estimator.source_models import fit_sources
from drol_stats._estimator.tiny_sources import plans_of
from drol_stats._families import FAMILIES
from drol_stats._inference.debiasing import RidgeDirections
from drol_stats._inference.draws import FEWEST_CLUSTERS, Draws
from drol_stats._inference.influence import Clusters, Estimates, Inference
from drol_stats._inference.least_squares import LeastSquares
from drol_stats._inference.union import mixture
from drol_stats._models.unpenalised import unpenalised
from drol_stats._models.users import blame
from drol_stats._parallel import Runner
from drol_stats._sampling import Sampling
from drol_stats._solver.problem import Problem, SeparationError
from drol_stats._types import Array, Borrow, FamilyName

# Linear functionals of the robust model's coefficients: slopes, contrasts and predictions.

Loadings: TypeAlias = Array | sparse.csr_array
"""A row for each functional, with the intercept's column first."""
Debiased: TypeAlias = LeastSquares | RidgeDirections

_ROWS_FOR_LEAST_SQUARES = 3  # per column, where its intervals are 1.22 times the ideal length
_BLOCK_CELLS = 2**21
_QUIET = Runner(None, False)


def debiased(position: int, source: Source, fit: SourceFit, pooled_scales: Array) -> Debiased:
    """Return the source's estimator of linear functionals, which is free of shrinkage."""
    return _least_squares(position, source, fit) or RidgeDirections.of(
        position, _own_columns(source, fit), fit, pooled_scales
    )


def _least_squares(position: int, source: Source, fit: SourceFit) -> LeastSquares | None:
    """Return the unpenalised estimator, or None if the source has too few rows for it.

    Under a link, only the events count as rows, or the non-events if those are fewer.
    """
    family, source, rows = FAMILIES[fit.family], _own_columns(source, fit), float(fit.n_rows)
    if not family.is_linear:
        mean = float(np.mean(source.y))  # unweighted, as in a sample of cases and controls
        rows *= min(mean, family.upper - mean, 1)
    is_asked = family.is_linear and learner_properties(fit).is_unpenalised and not fit.borrowed
    if not is_asked and rows < _ROWS_FOR_LEAST_SQUARES * fit.n_columns:
        return None
    problem = Problem.regression([source.x.rows], source.y, None, family, source.x.offset)
    with blame(f"No interval for source {source.name!r}"), suppress(SeparationError):
        found = LeastSquares.of(position, source, unpenalised(problem))
        return None if found.is_biased else found
    return None


def _own_columns(source: Source, fit: SourceFit) -> Source:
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


# Estimators of each source's own coefficients, on the scale of the link.
#
# They use neither the fit's weights nor `demean`. A source with enough rows is fitted without a
# penalty. The others are debiased from a pilot, which is fitted here.

_PILOTS: list[tuple[str, Borrow]] = [
    ("lasso_post", False),
    ("lasso_post", True),
    ("auto", "shared"),
]
_FEW_ROWS = 1000  # in all, below which ten folds make a better pilot than five


def own_estimators(
    sources: Sequence[Source], fits: Sequence[SourceFit], settings: Settings, scales: Array | None
) -> list[Debiased]:
    """Return an estimator for each source that `can_estimate`. `scales` are the columns' sds."""
    able = [s for s, fit in enumerate(fits) if can_estimate(fit)]
    tasks: list[Any] = [(s, sources[s], fits[s]) for s in able]
    found: dict[int, Any] = dict(
        zip(able, settings.runner.map(_least_squares, tasks, "Sources"), strict=True)
    )
    if wide := [s for s in able if found[s] is None]:
        is_wide = np.isin(able, wide)
        best = _best_pilots([sources[s] for s in able], [fits[s] for s in able], settings, is_wide)
        pilots = dict(zip(able, best, strict=True))
        tasks = [(s, _own_columns(sources[s], fits[s]), pilots[s], scales, True) for s in wide]
        found.update(
            zip(wide, settings.runner.map(RidgeDirections.of, tasks, "Debiasing"), strict=True)
        )
    return list(found.values())


def can_estimate(fit: SourceFit) -> bool:
    return round(fit.effective_clusters) >= FEWEST_CLUSTERS and has_variation(fit)


def _best_pilots(
    sources: Sequence[Source], fits: Sequence[SourceFit], settings: Settings, is_wide: Array
) -> list[SourceFit]:
    """Return the fold models that predict the wide sources best, be they separate or pooled."""
    is_short = sum(fit.n_rows for fit in fits) < _FEW_ROWS
    folds = 10 if is_short and min(fit.n_clusters for fit in fits) >= 2 * FEWEST_CLUSTERS else 5
    common = Settings(
        family=cast(FamilyName, family_of(fits).name),
        unpenalized=settings.unpenalized,
        refit=False,
        seed=settings.seed,
        n_jobs=settings.n_jobs,
        progress=settings.progress,
    )
    plans, shares = plans_of(sources, folds, common), row_shares(fits) * is_wide
    candidates = (
        fit_sources(sources, plans, True, replace(common, learner=learner, borrow=borrow))
        for learner, borrow in _PILOTS
    )
    return min(candidates, key=lambda own: shares @ [fit.mse for fit in own])
