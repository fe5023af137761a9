"""Guo's sampling method: solve for the weights under many plausible values of Γ.

It is that of Guo (2024), Statistical inference for maximin effects. Some draw should lie close to
the true Γ, so that its weights lie close to the true ones. With many tied sources no random draw
need do so. So there are also *directed* draws, which favour one source or a few.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from drol_stats._estimator.estimate import Estimate
from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.missed_signal import look_dense
from drol_stats._estimator.pieces import SourceFit, is_wide, learner_properties
from drol_stats._inference.gamma_errors import GammaErrors
from drol_stats._messages import DrolValueError
from drol_stats._seeds import INTERVAL_DRAWS, task_seed
from drol_stats._types import Array
from drol_stats._weights.batches import Optima, is_quadratic, linear_terms, optima
from drol_stats._weights.region import Region, contrasts, project_psd
from drol_stats._weights.vertices import TooManyVerticesError, as_halfspaces

FEWEST_CLUSTERS = 10
_TRIMMED = 0.1  # the share of 1 − level that is cut from each end of the draws' range
DRAWS_FOR_UNION, _DRAWS_FOR_RANGE = 200, 500
_CELLS, _FEWEST_AT_ONCE = 2**16, 16  # of the Γ that are held at one time


@dataclass(frozen=True, eq=False)
class Draws:
    """The weights and the value under each draw of Γ. The Γ themselves are not kept.

    Draw 0 has no error. The `n_random` random draws follow, and then the directed ones.
    """

    errors: GammaErrors
    remainder: Remainder
    region: Region
    n_random: int
    weights: Array
    values: Array
    multipliers: Array
    """Those of the region's balls."""

    def range(self, values: Array, estimate: Array | float, alpha: float) -> Array:
        """Return a range of the draws that also holds the `estimate`. The last axis has the ends.

        The random draws are trimmed, and are reflected about draw 0, since an optimum over noisy
        entries is biased and its draws more so. The directed draws are all kept.
        """
        tails = [_TRIMMED * alpha, 1 - _TRIMMED * alpha]
        ends = np.quantile(values[1 : 1 + self.n_random], tails, axis=0)
        held = np.concatenate([ends, 2 * values[0] - ends, values[1 + self.n_random :], [estimate]])
        return np.stack([held.min(axis=0), held.max(axis=0)], axis=-1)

    def without_noise(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield a few draws at a time: their positions, their Γ̂ + Δ, and their σ̂²."""
        for rows in _in_parts(np.arange(len(self.weights)), self.region.size):
            yield rows, *self.remainder.added(rows)

    @cached_property
    def faces(self) -> Region | None:
        """The region as halfspaces and balls, or None if the optimality conditions are unknown."""
        if is_quadratic(self.errors.loss, self.region):
            with suppress(TooManyVerticesError):
                return as_halfspaces(self.region)
        return None


def sample(
    estimate: Estimate,
    nuisance: NuisanceEstimates,
    count: int,
    level: float = 0.95,
    together: int = 1,
) -> Draws:
    """Draw Γ^m = Γ̂ + Δ^m + E^m `count` times at random, and solve for the weights under each draw.

    The directed draws are for intervals at confidence `level`, of which `together` hold at once.
    """
    settings, region = estimate.settings, estimate.region
    rng = np.random.default_rng(task_seed(settings.seed, INTERVAL_DRAWS))
    remainder = Remainder.drawn(nuisance, rng, count)

    def solved(rows: Array, of_gamma: Array, of_noise: Array, start: Optima | None) -> Optima:
        gammas, noises = remainder.added(rows)
        gammas, noises = project_psd(gammas + of_gamma), (noises + of_noise).clip(0)
        return optima(settings.loss, gammas, region, noises, start)

    found = [solved(np.zeros(1, dtype=int), np.zeros(1), np.zeros(1), None)]
    errors = GammaErrors(
        nuisance, settings.loss, found[0].weights[0], isinstance(settings.benchmark, str)
    )
    # With few clusters the covariance is itself uncertain: widen as Student's t does.
    clusters = max(min(part.effective_clusters for part in nuisance.corrections), 2)
    widening = stdtrit(clusters - 1, (1 + level) / 2) / ndtri((1 + level) / 2)
    directed = [np.zeros(0)]
    if region.only_point is None:
        (gamma,), (noise,) = remainder.added(np.zeros(1, dtype=int))
        gradient = gamma @ errors.weights - linear_terms(settings.loss, gamma, noise)
        directed = _directed_normals(
            errors, gamma, gradient, min(1 - level, 0.05) / together, clusters - 1
        )
    random, rest = np.split(1 + np.arange(count + len(directed[0])), [count])
    parts = [*_in_parts(random, region.size), *_in_parts(rest, region.size)]
    for rows in settings.runner.showing(parts, "Draws of the weights"):
        if rows[0] <= count:
            normals = [widening * rng.standard_normal((len(rows), size)) for size in errors.sizes]
        else:
            normals = [own[rows - count - 1] for own in directed]
        found.append(solved(rows, *errors.drawn(normals), found[0]))
    return Draws(errors, remainder, region, count, *map(np.concatenate, zip(*found, strict=True)))


def draws_needed(level: float, together: int) -> int:
    """Return the number of random draws for `Draws.range`, which grows as its tails get thinner."""
    if level > 0.999:
        raise DrolValueError("`level` can be at most 0.999: the draws do not reach further out.")
    return math.ceil(round(_DRAWS_FOR_RANGE * max(0.05 / (1 - level), 1) * max(together / 5, 1), 6))


def _in_parts(positions: Array, size: int) -> list[Array]:
    step = max(_CELLS // size**2, _FEWEST_AT_ONCE)
    return [positions[start : start + step] for start in range(0, len(positions), step)]


# Directed draws: errors of Γ̂ that no random draw need come near, when many sources nearly tie.
#
# Let ξ_k be source k's own part in the error of its entry of the gradient. Under the reward, that
# is the error of its reward. A directed draw is the likeliest one that gives ξ some values t.

_MOST_DIRECTIONS = 10


def _directed_normals(
    errors: GammaErrors, gamma: Array, gradient: Array, alpha: float, freedom: float
) -> list[Array]:
    """Return the normals of each block, and of the target, with a row for each directed draw.

    One draw favours each source. If the weights are not identified, several sources may have to
    gain weight together. So more draws favour those at either end of each principal direction in
    which the models differ. A last one raises every ξ_k, since the least of many ties is too low.
    """
    size, basis = len(gamma), contrasts(len(gamma))
    eigenvalues, vectors = np.linalg.eigh(basis @ gamma @ basis.T)
    has_ties = eigenvalues[0] <= errors.least_curvature
    is_used = has_ties & (eigenvalues > 1e-12 * np.abs(gamma).max())
    leading = (vectors.T @ basis)[is_used][-_MOST_DIRECTIONS:]
    scores = np.vstack([np.eye(size), leading, -leading])
    is_favoured = scores > (scores.min(axis=1) + scores.max(axis=1))[:, None] / 2

    loadings = [errors.own_parts(k) for k in range(len(errors.blocks))]
    covariance = np.zeros((size, size))
    for block, own in zip(errors.blocks, loadings, strict=True):
        covariance[np.ix_(block.members, block.members)] = own.T @ own
    variances = covariance.diagonal()
    of_differences = np.sqrt((np.add.outer(variances, variances) - 2 * covariance).clip(0))

    # By Bonferroni's inequality, t exceeds the true differences from all the other sources.
    t = -stdtrit(freedom, alpha / (size - 1)) * ~is_favoured * of_differences[scores.argmax(axis=1)]
    # Within each of two groups, differences that may be noise are erased.
    by_chance = -stdtrit(freedom, alpha / 2 / size) * np.sqrt(variances)
    for own, group in zip(t[size:], is_favoured[size:], strict=True):
        level = np.where(group, np.median(gradient[group]), np.median(gradient[~group]))
        own += (level - gradient).clip(-by_chance, by_chance)

    scales = np.sqrt(np.where(variances > 0, variances, np.inf))
    precision = np.linalg.pinv(covariance / np.outer(scales, scales), 1e-10, hermitian=True)
    precision /= np.outer(scales, scales)
    # Only differences move the weights, so t takes the likeliest common part.
    t -= (t @ precision.sum(axis=1) / (precision.sum() or 1))[:, None]
    weights = (np.vstack([t, by_chance]) if has_ties else t) @ precision
    pairs = zip(errors.blocks, loadings, strict=True)
    normals = [weights[:, block.members] @ own.T for block, own in pairs]
    return [*normals, np.zeros((len(weights), errors.sizes[-1]))]


# The second-order remainder Δ = E_Q[e e'], by which the one-step Γ̂ falls short. Here e = f̂ − f.
#
# Given the models and the true ratios, D_kl has the mean E_Q[û_k e_l]. With u = û − e,
#
#     Γ = E_Q[(û − e)(û − e)'] = Ḡ − E[D + D'] + Δ.
#
# Nothing estimates Δ well. So each model's squared error Δ_ll is drawn between 0 and a ceiling, and
# the correlation of the models' errors between 0 and 1.


@dataclass(frozen=True, eq=False)
class Remainder:
    """Draws of Δ. The first is the middle of their range, and so are any beyond the last."""

    nuisance: NuisanceEstimates
    squared_errors: Array
    correlations: Array

    @classmethod
    def drawn(cls, nuisance: NuisanceEstimates, rng: np.random.Generator, count: int) -> Remainder:
        """A ceiling is twice a rough estimate, but no more than the out-of-fold squared error."""
        shares = np.insert(rng.random((count, 1 + len(nuisance.fits))), 0, 1 / 2, axis=0)
        shares[::2, 1:] = shares[::2, [1]]  # in every second draw, all models take the same share
        out_of_fold = np.array([part.noise_variance for part in nuisance.corrections])
        is_dense = look_dense(np.array([fit.dense_score for fit in nuisance.fits]))
        missed = np.where(is_dense, 1, [_missed_share(fit) for fit in nuisance.fits])
        rough = nuisance.model_variance + missed * out_of_fold
        return cls(nuisance, shares[:, 1:] * np.minimum(2 * rough, out_of_fold), shares[:, 0])

    def added(self, rows: Array) -> tuple[Array, Array]:
        """Return Γ̂ + Δ and σ̂² in these draws. A squared residual holds Δ_ll besides the noise."""
        nuisance, rows = self.nuisance, np.where(rows < len(self.correlations), rows, 0)
        squares, roots = self.squared_errors[rows], np.sqrt(self.squared_errors[rows])
        correlations = np.maximum(self.correlations[rows, None, None], np.eye(squares.shape[1]))
        noises = [part.noise_variance for part in nuisance.corrections] - squares
        gammas = nuisance.onestep + correlations * roots[:, None] * roots[..., None]
        return gammas, nuisance.standing_in(noises * nuisance.exposure_ratios)


def _missed_share(fit: SourceFit) -> float:
    """Estimate the share of the out-of-fold squared error that is signal which every fold missed.

    It is measured for the scaled Lasso. With few rows, that has a standard error of √(2p) / n,
    where n counts the clusters.
    """
    shrinks_every_slope = fit.borrowed or learner_properties(fit).is_dense
    if is_wide(fit) and shrinks_every_slope and not fit.takes_pooled_model:
        return 1.0
    undetectable = is_wide(fit) * np.sqrt(2 * fit.n_columns) / fit.effective_clusters
    return float(np.fmax(fit.missed_share, undetectable))
