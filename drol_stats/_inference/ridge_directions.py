"""Debias each functional as a whole, when a source has too few rows for least squares.

With standardised columns Z, loadings x on that scale, a pilot's slopes β̄ and its out-of-fold
residuals r, the estimate is θ̂ = x'β̄ + d'r. Its error is the noise d'ε, plus the bias g'(β − β̄),
where g = Z'd − x is the imbalance that the direction d leaves.

The bias is given a variance by a working assumption: the entries of β − β̄ are uncorrelated, with
the variance mean(r²) / κ. A few *controlled* columns may be out by as much as the outcome's
standard deviation. The direction minimises the variance of noise and bias together, subject to
d'Zx = ‖x‖². Without controlled columns it is the ridge projection d ∝ (ZZ' + κI)⁻¹ Zx.

Debiasing a whole functional is from Cai, Cai and Guo (2021), and the ridge projection from
Bühlmann (2013).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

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
_CLEAR = 16.0  # n β̄² / mean(r²), from which a pilot's slope is controlled
_STEPS, _CONTROLS_PER_STEP = 4, 8
_WEAK_CORRELATION = 0.7
_TYPICAL_COLUMNS, _OUTLYING = 100, 3.0
_ROWS_PER_CONTROL = 4  # for the columns that every functional controls


class _Pilot(NamedTuple):
    slopes: Array
    """The mean of the fold models' slopes, in the data's units."""
    residuals: Array
    """The centred out-of-fold residuals, averaged over any repeats."""
    mse: float


@dataclass(frozen=True, eq=False, kw_only=True)
class RidgeDirections(Debiased):
    """The fixed directions are that of ȳ, and then the eigenvectors U of ZZ'."""

    root_weights: Array
    components: Array
    """U'Z, of shape (r, p)."""
    inverse_scale: Array
    """1 / sd. A column that is constant here has its sd over all the sources, or else 0."""
    eigenvalues: Array
    kappa: float
    mean_outcome: float
    outcome_variance: float
    pilot: _Pilot
    large_slopes: Array
    """The positions of the pilot's largest slopes."""

    def estimates(self, loadings: Array) -> SourceEstimates:
        on_intercept, through_intercept = loadings[:, 0], self.through_intercept(loadings)[:, 1:]
        on_slopes = loadings[:, 1:] - through_intercept
        on_slopes[np.abs(on_slopes) <= ROUNDING**2 * np.abs(through_intercept)] = 0
        x = self._standardised(on_slopes)
        along = x @ self.components.T
        coordinates, imbalance, is_controlled = self._balancing(x, along, self._always_controlled)

        u = self.directions[:, 1:]
        correction = coordinates @ (self.root_weights * self.pilot.residuals @ u)
        values = on_intercept * self.mean_outcome + on_slopes @ self.pilot.slopes + correction
        is_informed = coordinates.any(axis=1) & ~self._is_decided_by_one_cluster(u @ along.T)
        error_variance = self.pilot.mse / self.kappa + self.outcome_variance * is_controlled
        return SourceEstimates(
            values,
            np.column_stack([on_intercept, coordinates]),
            is_informed | ~on_slopes.any(axis=1),
            (np.sqrt(error_variance) * imbalance).T,
        )

    @cached_property
    def summary_columns(self) -> Array:
        """The columns of large slopes that many others predict together, as items do a total.

        Such a slope may belong to those others, which are too many to control. The measure is the
        sum of a column's weak squared correlations, against that of typical columns.
        """
        if not len(self.large_slopes):
            return self.large_slopes
        (varying,) = np.nonzero(self.components.any(axis=0))
        typical = varying[:: -(-len(varying) // _TYPICAL_COLUMNS)]
        chosen = self.components[:, np.append(self.large_slopes, typical)]
        squares = (chosen.T @ self.components / len(self.root_weights)) ** 2
        sums = np.sum(squares, axis=1, where=squares < _WEAK_CORRELATION**2)
        own, others = np.split(sums, [len(self.large_slopes)])
        median, upper = np.quantile(others, [0.5, ndtr(1)])
        return self.large_slopes[own > median + _OUTLYING * (upper - median)]

    @cached_property
    def _always_controlled(self) -> Array:
        """The columns of the pilot's large slopes, and those to which the slopes may belong."""
        x = np.zeros((len(self.large_slopes), self.components.shape[1]))
        x[np.arange(len(x)), self.large_slopes] = 1
        if not len(x):
            return self.large_slopes
        *_, is_controlled = self._balancing(x, x @ self.components.T, self.large_slopes)
        likeness = np.abs(self.components[:, self.large_slopes].T @ self.components)
        strength = np.where(is_controlled, likeness, 0).max(axis=0)
        (strongest,) = _largest(strength[None], len(self.root_weights) // _ROWS_PER_CONTROL)
        return strongest[strength[strongest] > 0]

    def _balancing(self, x: Array, along: Array, controls: Array) -> tuple[Array, Array, Array]:
        """Return the directions' coordinates on U, their imbalances g, and the controlled columns.

        Among independent columns, an entry of g has a standard deviation of about ‖d‖ p / (p + n).
        In a few steps, the columns whose entries exceed √(2 log p) times that join the `controls`,
        as in a nodewise regression.
        """
        count, p = x.shape
        is_controlled = np.zeros(x.shape, dtype=bool)
        is_controlled[:, controls] = True
        coordinates, imbalance = np.zeros(along.shape), np.zeros(x.shape)
        left = np.arange(count)
        threshold = np.sqrt(2 * np.log(p)) * p / (p + len(self.root_weights))
        for step in range(_STEPS):
            coordinates[left] = self._coordinates(x[left], along[left], is_controlled[left])
            imbalance[left] = coordinates[left] @ self.components - x[left]
            by_chance = threshold * np.linalg.norm(coordinates[left], axis=1, keepdims=True)
            excess = np.where(is_controlled[left], 0, np.abs(imbalance[left]) - by_chance)
            if step == _STEPS - 1 or not (excess > 0).any():
                break
            largest = _largest(excess, _CONTROLS_PER_STEP)
            is_new = np.take_along_axis(excess, largest, axis=1) > 0
            is_controlled[left[:, None], largest] |= is_new
            left = left[is_new.any(axis=1)]
        return coordinates, imbalance, is_controlled

    def _coordinates(self, x: Array, along: Array, is_controlled: Array) -> Array:
        """Minimise κ‖d‖² + ‖g‖² + ω‖g_T‖² subject to d'Zx = ‖x‖², for the controlled columns T.

        With d = Uc, M = diag(eigenvalues + κ), b = U'Zx and A = U'Z_T, the solution is
        c = (M + ωAA')⁻¹ (μb + ωA x_T), where μ meets the constraint. Woodbury's identity reduces
        that to a system of the size of T. Each row of the arguments is one functional.
        """
        controls = _largest(is_controlled, is_controlled.sum(axis=1).max())
        is_used = np.take_along_axis(is_controlled, controls, axis=1)
        a = self.components.T[controls] * is_used[..., None]
        x_t = np.take_along_axis(x, controls, axis=1) * is_used
        inverse_m = 1 / (self.eigenvalues + self.kappa)
        omega = self.kappa * self.outcome_variance / self.pilot.mse if self.pilot.mse else 1.0

        scaled_a, scaled_b = a * inverse_m, along * inverse_m
        system = np.eye(controls.shape[1]) / max(omega, 1.0) + scaled_a @ a.mT
        sides = np.stack([(a @ scaled_b[..., None])[..., 0], x_t], axis=-1)
        of_b, of_x_t = np.moveaxis(scaled_a.mT @ np.linalg.solve(system, sides), -1, 0)
        per_mu, squared_norm = scaled_b - of_b, np.sum(x**2, axis=1)
        is_seen = np.sum(scaled_b * along, axis=1) > ROUNDING**2 * squared_norm
        lacking = squared_norm - np.sum(of_x_t * along, axis=1)
        mu = np.divide(lacking, np.sum(per_mu * along, axis=1), out=0 * lacking, where=is_seen)
        return (mu[:, None] * per_mu + of_x_t) * is_seen[:, None]

    def _standardised(self, on_slopes: Array) -> Array:
        """A column that no source varies has no scale, so it gets the largest of the loadings."""
        x = on_slopes * self.inverse_scale
        largest = np.abs(x).max(axis=1, keepdims=True)
        return np.where(self.inverse_scale > 0, x, np.sign(on_slopes) * largest)

    def _is_decided_by_one_cluster(self, zx: Array) -> Array:
        """Flag each column of `zx` that is constant outside a single row or cluster."""
        root_weights, sums = self.root_weights[:, None], self.sampling.sums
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
        residuals=pilot.residuals,
        noise_variance=pilot.mse,
        root_weights=columns.root_weights,
        components=len(columns) * columns.score(spectrum.u.T / columns.root_weights),
        inverse_scale=np.divide(1.0, scales, out=np.zeros(len(scales)), where=scales > 0),
        eigenvalues=eigenvalues,
        kappa=ridge_penalty(eigenvalues, int(columns.varies.sum())),
        mean_outcome=problem.mean_response,
        outcome_variance=problem.scaling.unit**2,
        pilot=pilot,
        large_slopes=_large_slopes(pilot, columns),
    )


def _large_slopes(pilot: _Pilot, columns: Standardised) -> Array:
    squares = columns.effective_rows * (pilot.slopes * columns.moments.scale) ** 2
    (largest,) = _largest(squares[None], _CONTROLS_PER_STEP)
    return largest[squares[largest] > _CLEAR * pilot.mse]


def _largest(values: Array, count: int) -> Array:
    """Return the positions of the `count` largest values in each row, in any order."""
    start = max(values.shape[1] - count, 0)
    return np.argpartition(values, min(start, values.shape[1] - 1), axis=1)[:, start:]


def ridge_penalty(eigenvalues: Array, p: int) -> float:
    """Return κ, which is p, or less where a few components hold nearly all the variance.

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
