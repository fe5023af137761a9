"""Debias each functional as a whole, when a source has too few rows for least squares.

With standardised columns Z, loadings x on that scale, a pilot's slopes β̄ and its out-of-fold
residuals r, the estimate is θ̂ = x'β̄ + d'r. Its error is the noise d'ε, plus the bias g'(β −
β̄), where g = Z'd − x is the imbalance that the direction d leaves.

The bias is given a variance by a working assumption: the entries of β − β̄ are uncorrelated, with
the variance mean(r²) / κ. A few *controlled* columns may be out by as much as the outcome's
standard deviation. The direction minimises the variance of noise and bias together, subject to
d'Zx = ‖x‖². Without controlled columns it is the ridge projection d ∝ (ZZ' + κI)⁻¹ Zx.

Under a link, all this is done for one step of Fisher scoring from the pilot. With v = V(f̂) out
of fold, the rows have the weights v, and the residuals are (y − f̂) / v.

Debiasing a whole functional is from Cai, Cai and Guo (2021), and the ridge projection from
Bühlmann (2013).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from drol_stats._data.folds import Plan
from drol_stats._data.sources import Source
from drol_stats._estimator.pieces import SourceFit, models_by_fold, out_of_fold
from drol_stats._families import FAMILIES, Family
from drol_stats._inference.influence import Estimates
from drol_stats._sampling import Sampling
from drol_stats._solver.dependent_columns import ALIASED
from drol_stats._solver.problem import Problem
from drol_stats._solver.ridge import Spectrum
from drol_stats._types import Array

_TYPICAL_EIGENVALUES = 4.0  # κ is at most this many times the median eigenvalue of ZZ'
_STEPS, _CONTROLS_PER_STEP = 4, 8
_WEAK_CORRELATION = 0.7
_LOOSEST = 3.0
_FLAT = 0.1  # a step that the means follow less than this gives no estimate
_HIDDEN = 1e-4  # of a functional's squared norm, beyond rounding
_TYPICAL_COLUMNS, _OUTLYING = 100, 3.0


@dataclass(frozen=True, eq=False)
class RidgeDirections:
    """Every direction is a combination of the eigenvectors U of ZZ', and of that of ȳ."""

    source: int
    sampling: Sampling
    column_means: Array
    inverse_scale: Array
    """1 / sd. A column that is constant here has its sd over all the sources, or else 0."""
    root_weights: Array
    family: Family
    means: Array
    """The pilot's f̂, out of fold."""
    eigenvectors: Array
    eigenvalues: Array
    components: Array
    """U'Z, of shape (r, p)."""
    mean_outcome: float
    outcome_variance: float
    slopes: Array
    """The pilot β̄: the mean of the fold models' slopes, in the data's units."""
    residuals: Array
    """The centred out-of-fold residuals, averaged over any repeats."""
    mse: float
    is_for_average: bool = False
    """Whether the estimates will be averaged over the sources, whose chance imbalances then
    cancel. A direction then balances less, and controls only its own neighbours."""

    @classmethod
    def of(
        cls,
        position: int,
        source: Source,
        fit: SourceFit,
        pooled_scales: Array,
        is_for_average: bool = False,
    ) -> "RidgeDirections":
        """`fit` must have linear fold models. `pooled_scales` are the sds over all the sources."""
        family, rows, sampling = FAMILIES[fit.family], source.x.rows, source.x.sampling
        by_split = out_of_fold(models_by_fold([fit]), source.x, Plan(np.asarray(fit.folds)))
        means, outcome, v = by_split[..., 0].mean(axis=0), source.y, np.ones(len(rows))
        if not family.is_linear:
            means = family.inside(means)
            outcome, v = family.link(means), family.variance(means)
            rows = rows.with_sampling(sampling.reweighted(v))
        problem = Problem.regression([rows], outcome, offset=source.x.offset)
        columns, spectrum = problem.columns, Spectrum.of(problem)
        scales = np.where(columns.varies, columns.moments.scale, pooled_scales)
        fold_models: list[Any] = [model for split in fit.fold_models for model in split]
        residuals = (source.y - means) / v
        step = rows.sampling.mean(residuals)
        mse = float(sampling.mean((v * (residuals - step)) ** 2) / sampling.mean(v) ** 2)
        # Under a link, the working outcome is η̂ + r.
        of_residuals = (0.0, 0.0) if family.is_linear else (step, mse)
        return cls(
            position,
            sampling,
            columns.moments.mean,
            np.divide(1.0, scales, out=np.zeros(len(scales)), where=scales > 0),
            columns.root_weights,
            family,
            means,
            spectrum.u,
            len(columns) * spectrum.values,
            len(columns) * columns.score(spectrum.u.T / columns.root_weights),
            problem.mean_response + of_residuals[0],
            problem.scaling.unit**2 + of_residuals[1],
            np.mean([model.coef for model in fold_models], axis=0),
            residuals - step,
            mse,
            is_for_average,
        )

    def estimates(self, loadings: Array) -> Estimates:
        """`loadings` has a row for each functional, and the intercept's column first."""
        on_intercept, through_intercept = loadings[:, 0], loadings[:, :1] * self.column_means
        on_slopes = loadings[:, 1:] - through_intercept
        on_slopes[np.abs(on_slopes) <= ALIASED**2 * np.abs(through_intercept)] = 0
        x = self._standardised(on_slopes)
        along = x @ self.components.T
        coordinates, imbalance, is_controlled = self._balancing(x, along, self._always_controlled)

        u = self.eigenvectors * self.root_weights[:, None]
        of_slopes, columns = u @ coordinates.T, u @ along.T / self.root_weights[:, None] ** 2
        d = of_slopes + np.outer(self.root_weights**2 / len(u), on_intercept)
        values = on_intercept * self.mean_outcome + on_slopes @ self.slopes + self.residuals @ d
        is_decided = self.sampling.is_decided_by_one_cluster(columns)
        values[(is_decided | ~coordinates.any(axis=1)) & on_slopes.any(axis=1)] = np.nan
        if self.is_for_average and len(u) > 2 * x.shape[1]:  # only aliasing can hide a part of x
            seen = np.sum(along**2 / self.eigenvalues, axis=1)
            values[seen < (1 - _HIDDEN) * np.sum(x**2, axis=1)] = np.nan
        residuals = self.residuals
        if not self.family.is_linear:  # Pearson's residuals have equal variances
            deviations = np.sqrt(self.family.variance(self.means))
            flattening = self._flattening(of_slopes, columns / np.sum(x**2, axis=1).clip(1e-300))
            values[flattening < _FLAT] = np.nan
            d, residuals = (
                d / deviations[:, None] / flattening.clip(_FLAT, 1),
                residuals * deviations,
            )
        error_variance = self.mse / self._kappa + self.outcome_variance * is_controlled
        # A row's out-of-fold residual is not shrunk by its own leverage.
        found = Estimates.linear(self.source, values, d, d, residuals, self.sampling)
        if not self.family.is_linear:  # one confident miss must not set the floor for every row
            dispersion = self.mse * self.sampling.mean(deviations**2)
            share = min(dispersion / self.sampling.mean(residuals**2), 1)
            found = replace(found, cumulants=found.cumulants * np.c_[[share, share**1.5, 1]])
        return replace(found, bias=(np.sqrt(error_variance) * imbalance).T)

    def _flattening(self, d: Array, columns: Array) -> Array:
        """Return the share of each step d'r that the means follow, when η moves along its column.

        Where they level off, as when a rare group has no events, the step falls short, and says
        little of how far. So its standard error is divided by this share.
        """
        family, steps = self.family, self.residuals @ d
        moved = family.mean(family.link(self.means)[:, None] + steps * columns)
        followed = (1 / family.variance(self.means)) @ (d * (moved - self.means[:, None]))
        is_step = np.abs(steps) * np.abs(columns).max(axis=0) > ALIASED
        return np.divide(followed, steps, out=np.ones(len(steps)), where=is_step)

    @cached_property
    def _kappa(self) -> float:
        """κ is p, or less where a few components hold nearly all the variance.

        There the pilot can be far out along the other components, and its residuals hardly show it.
        """
        if not len(self.eigenvalues):
            return 1.0
        p = np.count_nonzero(self.components.any(axis=0))
        return float(min(p, _TYPICAL_EIGENVALUES * np.median(self.eigenvalues)))

    @cached_property
    def _looseness(self) -> float:
        """The factor of κ in the direction. It is 1 where a few components hold the variance."""
        if not (self.is_for_average and len(self.eigenvalues)):
            return 1.0
        return min(
            _LOOSEST, _TYPICAL_EIGENVALUES * float(np.median(self.eigenvalues)) / self._kappa
        )

    @cached_property
    def large_slopes(self) -> Array:
        """The positions of the pilot's largest slopes."""
        squares = self.slopes**2 / np.where(self.inverse_scale > 0, self.inverse_scale, np.inf) ** 2
        squares *= self.components.any(axis=0)
        (largest,) = _largest(squares[None], _CONTROLS_PER_STEP)
        clear = 2 * np.log(len(squares))
        return largest[self.sampling.effective_rows * squares[largest] > clear * self.mse]

    @cached_property
    def summary_columns(self) -> Array:
        """The columns of large slopes that many others predict together, as items do a total.

        Such a slope may belong to those others, which are too many to control. The measure is the
        sum of a column's weak squared correlations, against that of typical columns.
        """
        if not len(self.large_slopes) or len(self.slopes) <= _STEPS * _CONTROLS_PER_STEP:
            return np.zeros(0, dtype=int)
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
        if self.is_for_average or not len(self.large_slopes):
            return np.zeros(0, dtype=int)
        x = np.zeros((len(self.large_slopes), self.components.shape[1]))
        x[np.arange(len(x)), self.large_slopes] = 1
        *_, is_controlled = self._balancing(x, x @ self.components.T, self.large_slopes)
        return np.flatnonzero(is_controlled.any(axis=0))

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
        left_over = p * self._looseness
        threshold = np.sqrt(2 * np.log(p)) * left_over / (left_over + len(self.root_weights))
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
        kappa = self._kappa * self._looseness
        inverse_m = 1 / (self.eigenvalues + kappa)
        omega = kappa * self.outcome_variance / self.mse if self.mse else 1.0

        scaled_a, scaled_b = a * inverse_m, along * inverse_m
        system = np.eye(controls.shape[1]) / max(omega, 1.0) + scaled_a @ a.mT
        sides = np.stack([(a @ scaled_b[..., None])[..., 0], x_t], axis=-1)
        of_b, of_x_t = np.moveaxis(scaled_a.mT @ np.linalg.solve(system, sides), -1, 0)
        per_mu, squared_norm = scaled_b - of_b, np.sum(x**2, axis=1)
        is_seen = np.sum(scaled_b * along, axis=1) > ALIASED**2 * squared_norm
        lacking = squared_norm - np.sum(of_x_t * along, axis=1)
        mu = np.divide(lacking, np.sum(per_mu * along, axis=1), out=0 * lacking, where=is_seen)
        return (mu[:, None] * per_mu + of_x_t) * is_seen[:, None]

    def _standardised(self, on_slopes: Array) -> Array:
        """A column that no source varies has no scale, so it gets the largest of the loadings."""
        x = on_slopes * self.inverse_scale
        largest = np.abs(x).max(axis=1, keepdims=True)
        return np.where(self.inverse_scale > 0, x, np.sign(on_slopes) * largest)


def _largest(values: Array, count: int) -> Array:
    """Return the positions of the `count` largest values in each row, in any order."""
    start = max(values.shape[1] - count, 0)
    return np.argpartition(values, min(start, values.shape[1] - 1), axis=1)[:, start:]
