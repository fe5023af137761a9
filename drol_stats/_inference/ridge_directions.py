"""Debias each functional as a whole, when a source has too few rows for least squares.

With standardised columns Z, loadings x on that scale, a pilot's slopes β̄ and its out-of-fold
residuals r,

    θ̂ = x'β̄ + d'r,        d = k (ZZ' + κI)⁻¹ Z x,

where k makes d'Zx = ‖x‖². The error is the noise d'ε, plus the bias (Z'd − x)'(β − β̄). Debiasing a
whole functional is from Cai, Cai and Guo (2021), and the ridge direction from Bühlmann (2013). The
bias is given a variance by a working assumption: β − β̄ has no special direction, and each of its
entries has the variance mean(r²) / κ. docs/intervals.md gives the evidence for that.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from drol_stats._crossfit.cache import Cache
from drol_stats._crossfit.outcome_models import source_models
from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_fit import SourceFit, failure_of, out_of_fold
from drol_stats._folds.plan import Plan
from drol_stats._inference.debiased import ROUNDING, Debiased, SourceEstimates, mean_direction
from drol_stats._inputs.sources import Source
from drol_stats._learners.models import Models
from drol_stats._solver.problem import Problem
from drol_stats._solver.ridge import Spectrum
from drol_stats._solver.standardised import Standardised
from drol_stats._types import Array

_TYPICAL_EIGENVALUES = 4.0  # κ is at most this many times the median eigenvalue of ZZ'
_CLEAR = 16.0  # a rise in the sum of squares, over the noise's variance, that the data can see
_LEAST_LIKENESS = 0.8  # the squared correlation from which one column can stand in for another


class _Pilot(NamedTuple):
    slopes: Array
    """The mean of the fold models' slopes, in the data's units."""
    residuals: Array
    """The centred out-of-fold residuals, averaged over any repeats."""
    mse: float


@dataclass(frozen=True, eq=False, kw_only=True)
class RidgeDirections(Debiased):
    """The fixed directions are that of ȳ, and then the eigenvectors U of ZZ'."""

    columns: Standardised
    inverse_scale: Array
    """1 / sd. A column that is constant here has its sd over all the sources, or else 0."""
    eigenvalues: Array
    kappa: float
    mean_outcome: float
    pilot: _Pilot

    def estimates(self, loadings: Array) -> SourceEstimates:
        on_intercept, through_intercept = loadings[:, 0], self.through_intercept(loadings)[:, 1:]
        on_slopes = loadings[:, 1:] - through_intercept
        on_slopes[np.abs(on_slopes) <= ROUNDING**2 * np.abs(through_intercept)] = 0
        x = self._standardised(on_slopes)
        zx = self._weighted_product(x)

        u, squared_norm = self.directions[:, 1:], np.sum(x**2, axis=1)
        along = zx.T @ u
        unscaled = along / (self.eigenvalues + self.kappa)
        attained = np.sum(unscaled * along, axis=1)
        is_seen = attained > ROUNDING**2 * squared_norm
        k = np.divide(squared_norm, attained, out=np.zeros(len(x)), where=is_seen)
        coordinates = k[:, None] * unscaled
        d = coordinates @ u.T

        root_weights = self.columns.root_weights
        correction = d @ (root_weights * self.pilot.residuals)
        values = on_intercept * self.mean_outcome + on_slopes @ self.pilot.slopes + correction
        zd = len(self.columns) * self.columns.score(d / root_weights)
        is_informed = is_seen & ~self._is_decided_by_one_cluster(zx)
        return SourceEstimates(
            values,
            np.column_stack([on_intercept, coordinates]),
            is_informed | ~on_slopes.any(axis=1),
            np.sqrt(self.pilot.mse / self.kappa) * (zd - x).T,
        )

    def interchangeable_columns(self) -> Array:
        """Flag the columns between which the pilot's large slopes could move unnoticed.

        If column j stands in for column s, the sum of squares rises by n β_s² (1 − ρ²).
        """
        columns = self.columns
        squares = columns.effective_rows * (self.pilot.slopes * columns.moments.scale) ** 2
        large = np.flatnonzero(squares > _CLEAR * self.pilot.mse)
        flagged = np.zeros(columns.width, dtype=bool)
        for s in large:
            likeness = columns.score(columns.design(np.array([s]))[:, 1:].T)[0] ** 2
            is_unnoticed = squares[s] * (1 - likeness) < _CLEAR * self.pilot.mse
            stand_ins = is_unnoticed & (likeness > _LEAST_LIKENESS)
            flagged |= stand_ins & (np.count_nonzero(stand_ins) > 1)  # s is its own stand-in
        return flagged

    def _standardised(self, on_slopes: Array) -> Array:
        """A column that no source varies has no scale, so it gets the largest of the loadings."""
        x = on_slopes * self.inverse_scale
        largest = np.abs(x).max(axis=1, keepdims=True)
        return np.where(self.inverse_scale > 0, x, np.sign(on_slopes) * largest)

    def _weighted_product(self, x: Array) -> Array:
        """Return Zx, of shape (rows, m), with each row multiplied by the root of its weight."""
        (rows,), coef = self.columns.blocks, (x * self.columns.inverse_scale).T
        return (rows.times(coef) - self.column_means @ coef) * self.columns.root_weights[:, None]

    def _is_decided_by_one_cluster(self, zx: Array) -> Array:
        """Flag each column of `zx` that is constant outside a single row or cluster."""
        root_weights, sums = self.columns.root_weights[:, None], self.sampling.sums
        total = np.sum(zx**2, axis=0)
        weight_outside = len(zx) - sums(root_weights**2)
        outside = total - sums(zx**2) - sums(root_weights * zx) ** 2 / weight_outside
        return outside.min(axis=0) <= ROUNDING * total


def ridge_directions(
    source: Source, fit: SourceFit, pooled_scales: Array, unpenalized: Any
) -> RidgeDirections:
    """`fit` must have linear fold models. `pooled_scales` are the sds over all the sources."""
    problem = Problem.regression([source.x.rows], source.y, offset=source.x.offset)
    columns, spectrum = problem.columns, Spectrum.of(problem)
    eigenvalues = len(columns) * spectrum.values
    scales = np.where(columns.varies, columns.moments.scale, pooled_scales)
    pilot = _best_pilot(source, fit, unpenalized)
    directions = np.column_stack([mean_direction(columns), spectrum.u])
    weighted_residuals = columns.root_weights * pilot.residuals
    return RidgeDirections(
        column_means=columns.moments.mean,
        sampling=columns.sampling,
        directions=directions,
        adjusted=directions,  # a row's out-of-fold residual is not shrunk by its own leverage
        influence=columns.sampling.sums(directions * weighted_residuals[:, None]),
        noise_variance=pilot.mse,
        columns=columns,
        inverse_scale=np.divide(1.0, scales, out=np.zeros(len(scales)), where=scales > 0),
        eigenvalues=eigenvalues,
        kappa=_kappa(eigenvalues, int(columns.varies.sum())),
        mean_outcome=problem.mean_response,
        pilot=pilot,
    )


def _kappa(eigenvalues: Array, p: int) -> float:
    """Return p, or less where a few components hold nearly all the variance.

    There the pilot can be far out along the other components, and its residuals hardly show it.
    """
    if not len(eigenvalues):
        return 1.0
    return float(min(p, _TYPICAL_EIGENVALUES * np.median(eigenvalues)))


def _best_pilot(source: Source, fit: SourceFit, unpenalized: Any) -> _Pilot:
    """Choose the fit's own fold models or the refitted Lasso's, by their out-of-fold error.

    Where the signal is sparse, the refit has smaller residuals, and so gives shorter intervals.
    """
    assert fit.folds is not None
    plan = Plan(fit.folds)
    own = {fold: fit.fold_models[fold.split][fold.number] for fold in plan.folds}
    refit = Settings(
        learner="lasso_post", unpenalized=unpenalized, refit=False, progress=False, n_jobs=1
    )
    learners = refit.learners((source.name,))
    (refitted,) = source_models([source], [plan], learners, True, refit, Cache())
    pilots = (_pilot(source, plan, [each[a] for a in plan.folds]) for each in (own, refitted))
    return min(pilots, key=lambda pilot: pilot.mse)


def _pilot(source: Source, plan: Plan, fold_models: list[Any]) -> _Pilot:
    by_fold = {
        fold: Models([model], [failure_of(source.name, fold)])
        for fold, model in zip(plan.folds, fold_models, strict=True)
    }
    sampling = source.x.sampling
    predictions = out_of_fold(by_fold, source.x, plan)[..., 0].mean(axis=0)
    residuals = sampling.centred(source.y - predictions)
    slopes = np.mean([model.coef for model in fold_models], axis=0)
    return _Pilot(slopes, residuals, float(sampling.mean(residuals**2)))
