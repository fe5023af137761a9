"""Check whether a source's residuals understate the models' errors on the target.

The draws of Γ take both the bias D and the remainder Δ from the source's reweighted rows. A linear
density ratio matches only the means, and a penalised one hardly those. If the target varies more,
both are too small.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from drol_stats._crossfit.correcting import FoldModels
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._crossfit.source_fit import is_wide
from drol_stats._folds.plan import Plan
from drol_stats._inference.ridge_directions import ridge_penalty
from drol_stats._inputs.sources import Source
from drol_stats._rows import Rows, pool
from drol_stats._sampling import Sampling
from drol_stats._solver.problem import Problem
from drol_stats._solver.ridge import Spectrum
from drol_stats._types import Array

_TOLERATED = 1.5
_STANDARD_ERRORS = 3.0  # by which a ratio of variances must exceed 1
_ROUNDING = 1e-12
_TARGET_ROWS = 300  # for a median leverage, and for principal components
_SIZE = 0.01  # of the test for a shift of the means
_COMPONENTS = 3
_WINSORISED = 3.0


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
            factor = max(factor, *_of_missed_signal(source, reweighted, target))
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


def _of_missed_signal(source: Source, reweighted: Sampling, target: Rows) -> list[float]:
    """Return factors by which a signal that the model missed could be larger on the target.

    With few rows, that signal can lie along any direction, even one in which no model varies.
    """
    problem = Problem.regression([source.x.rows], source.y)
    columns, spectrum = problem.columns, Spectrum.of(problem)
    if not len(spectrum.values):
        return []
    some = target.subset(np.arange(0, len(target), -(-len(target) // _TARGET_ROWS)))
    x = (some.columns(np.arange(some.width)) - columns.moments.mean) * columns.inverse_scale
    return [
        _along_shift(spectrum, reweighted, target),
        _along_components(spectrum, reweighted, x, some.sampling),
        _leverage_ratio(spectrum, x),
    ]


def _along_shift(spectrum: Spectrum, reweighted: Sampling, target: Rows) -> float:
    """Return 1 + δ², where δ is the gap in the means, in standard deviations along its direction.

    The squared gap is tested against Satterthwaite's scaled χ², and its noise is taken off.
    """
    columns, values = spectrum.problem.columns, spectrum.values
    (rows,) = columns.blocks
    pooled = pool([rows.moments, target.moments]).scale
    per_scale = np.divide(
        1.0, pooled, out=np.zeros(rows.width), where=columns.varies & (pooled > 0)
    )
    gap = (target.moments.mean - rows.cross(reweighted.shares[None])[0]) * per_scale
    p = values.sum()
    noise = p * (1 / reweighted.effective_count + 1 / target.sampling.effective_count)
    degrees = p**2 / max(values @ values - p**2 / columns.effective_rows, p)
    if gap @ gap <= noise / degrees * chdtri(degrees, _SIZE):
        return 1.0
    variance_along = rows.sampling.variance(rows.times(gap * per_scale)) / (gap @ gap)
    return float(1 + (gap @ gap - noise) / variance_along) if variance_along else 1.0


def _along_components(
    spectrum: Spectrum, reweighted: Sampling, x: Array, sampling: Sampling
) -> float:
    """Find principal components on half of the target's rows `x`, and compare them on the rest.

    The columns are winsorised. Otherwise the components would favour the skewed columns that happen
    to vary little in the source.
    """
    columns = spectrum.problem.columns
    one, other = (np.flatnonzero(sampling.codes % 2 == half) for half in (0, 1))
    if not len(other):
        return 1.0
    x = x.clip(-_WINSORISED, _WINSORISED)
    z = columns.design(np.arange(columns.width))[:, 1:]
    z.clip(-_WINSORISED, _WINSORISED, out=z)
    centred, rest = x[one] - x[one].mean(axis=0), sampling.subset(other)
    loadings = centred.T @ np.linalg.eigh(centred @ centred.T)[1][:, -_COMPONENTS:]
    in_source, on_target = reweighted.centred(z @ loadings), rest.centred(x[other] @ loadings)
    return _variance_ratio(in_source**2, reweighted, on_target**2, rest)


def _leverage_ratio(spectrum: Spectrum, x: Array) -> float:
    """Return the median leverage of the target's rows `x`, over the source's when each is left out.

    Ridge regression's error at a row x has a variance in proportion to its leverage,
    x'(Z'Z + κI)⁻¹x = (‖x‖² − Σ_k (u_k'Zx)² / (eigenvalue_k + κ)) / κ.
    """
    columns = spectrum.problem.columns
    eigenvalues = len(columns) * spectrum.values
    kappa = ridge_penalty(eigenvalues, int(columns.varies.sum()))
    hat = spectrum.u**2 @ (eigenvalues / (eigenvalues + kappa))
    left_out = np.median(hat / (1 - hat) / columns.root_weights**2)
    components = len(columns) * columns.score(spectrum.u.T / columns.root_weights)
    explained = (x @ components.T) ** 2 @ (1 / (eigenvalues + kappa))
    on_target = np.median(np.sum(x**2, axis=1) - explained) / kappa
    return float(on_target / left_out) if left_out else 1.0
