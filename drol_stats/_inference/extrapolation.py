"""Check whether a source's residuals understate the models' errors on the target.

The draws of Γ take both the bias D and the remainder Δ from the source's reweighted rows. A linear
density ratio matches only the means. If the target varies more, both are too small.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from drol_stats._crossfit.correcting import FoldModels
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._crossfit.source_fit import is_wide
from drol_stats._folds.plan import Plan
from drol_stats._inference.ridge_directions import ridge_penalty
from drol_stats._inputs.sources import Source
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._solver.problem import Problem
from drol_stats._solver.ridge import Spectrum
from drol_stats._solver.standardised import Standardised
from drol_stats._types import Array

_TOLERATED = 1.5
_STANDARD_ERRORS = 3.0  # by which a ratio of variances must exceed 1
_ROUNDING = 1e-12
_LEVERAGE_ROWS = 300  # of the target, which is enough for a median


class Extrapolation(NamedTuple):
    source: Hashable
    factor: float
    """A variance on the target, over the same variance in the source."""


def extrapolations(
    nuisance: NuisanceEstimates, weights: Array, sources: Sequence[Source], target: Rows
) -> list[Extrapolation]:
    """Return the sources that the target is too wide for, with the worst first."""
    models, found = FoldModels.gathered(nuisance), []
    on_target = np.mean([_squares(u, weights, nuisance.target) for u in nuisance.u_by_fold], axis=0)
    for source, fit, correction in zip(sources, nuisance.fits, nuisance.corrections, strict=True):
        assert correction.ratios is not None
        reweighted = source.x.sampling.reweighted(correction.ratios[0])
        held_out = models.out_of_fold(source, Plan(np.asarray(fit.folds)))
        in_source = _squares(held_out.u[0], weights, reweighted)
        factor = _variance_ratio(in_source, reweighted, on_target, nuisance.target)
        if is_wide(fit):
            factor = max(factor, _leverage_ratio(source, target))
        if factor > _TOLERATED:
            found.append(Extrapolation(source.name, factor))
    return sorted(found, key=lambda each: -each.factor)


def _squares(u: Array, weights: Array, sampling: Sampling) -> Array:
    """Return the squared deviations of the robust model, and their sum over the source models."""
    deviations = sampling.centred(u)
    deviations[np.abs(deviations) <= _ROUNDING * np.abs(u).max()] = 0
    return np.column_stack([(deviations @ weights) ** 2, np.sum(deviations**2, axis=1)])


def _variance_ratio(
    in_source: Array, source: Sampling, on_target: Array, target: Sampling
) -> float:
    """Return the largest ratio of the columns' means that exceeds 1 by more than sampling noise."""
    here, there = source.mean(in_source), target.mean(on_target)
    varies = (here > 0) & (there > 0)
    ratios = there[varies] / here[varies]
    squared_cv = target.variance(on_target[:, varies]) / there[varies] ** 2
    se_of_log = np.sqrt(squared_cv * (1 / source.effective_count + 1 / target.effective_count))
    return float(np.max(ratios[np.log(ratios) > _STANDARD_ERRORS * se_of_log], initial=1.0))


def _leverage_ratio(source: Source, target: Rows) -> float:
    """Return the median leverage of the target's rows, over that of the source's when left out.

    Ridge regression's error at a standardised row x has a variance in proportion to
    x'(Z'Z + κI)⁻¹x. That is large along the directions in which the source hardly varies, where the
    models themselves need not vary at all.
    """
    problem = Problem.regression([source.x.rows], source.y)
    columns, spectrum = problem.columns, Spectrum.of(problem)
    eigenvalues = len(columns) * spectrum.values
    kappa = ridge_penalty(eigenvalues, int(columns.varies.sum()))
    hat = spectrum.u**2 @ (eigenvalues / (eigenvalues + kappa))
    left_out = hat / (1 - hat) / columns.root_weights**2
    some = target.subset(np.arange(0, len(target), -(-len(target) // _LEVERAGE_ROWS)))
    on_target = _leverages(some, columns, spectrum.u, eigenvalues, kappa)
    return float(np.median(on_target) / typical) if (typical := np.median(left_out)) else 1.0


def _leverages(rows: Rows, columns: Standardised, u: Array, values: Array, kappa: float) -> Array:
    """Return x'(Z'Z + κI)⁻¹x = (‖x‖² − Σ_k (u_k'Zx)² / (values_k + κ)) / κ for each row."""
    components = len(columns) * columns.score(u.T / columns.root_weights)
    x = (rows.columns(np.arange(rows.width)) - columns.moments.mean) * columns.inverse_scale
    return (np.sum(x**2, axis=1) - (x @ components.T) ** 2 @ (1 / (values + kappa))) / kappa
