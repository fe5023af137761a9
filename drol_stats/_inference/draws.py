"""Guo's sampling method: solve for the weights under many plausible values of Γ.

It is that of Guo (2024), Statistical inference for maximin effects. Some draw lies close to the
true Γ, so its weights lie close to the true ones, even at a bound or where the optimum is flat.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._errors import DrolValueError
from drol_stats._inference.covariance import FirstOrderErrors
from drol_stats._inference.remainder import remainder
from drol_stats._seeds import INTERVAL_DRAWS, task_seed
from drol_stats._types import Array
from drol_stats._weights.batches import optima
from drol_stats._weights.geometry import project_psd

FEWEST_CLUSTERS = 10
_TRIMMED = 0.1  # the share of 1 − level that is cut from each end of the draws' range
_PAIRS_AT_95 = 250


@dataclass(frozen=True, eq=False)
class Draws:
    """The weights and the value, solved under each draw of Γ.

    Draw 0 has no error. The rest are antithetic: the second half has the errors of the first half
    with their signs reversed.
    """

    weights: Array
    values: Array
    errors: FirstOrderErrors
    normals: Sequence[Array]
    """The standard normals, times `widening`, behind each block's errors and last the target's."""
    means: Array
    """The errors of the models' means on the target."""
    widening: float
    """The factor by which all first-order errors were multiplied."""
    clusters: float
    """The smallest effective number of clusters, or independent observations, in any source."""
    tail: float
    """The share of the draws that is cut from each end of their range."""

    def moves(self, values: Array) -> Array:
        """Return each draw minus draw 0, without the widening, which Student's t replaces."""
        return (values[1:] - values[0]) / self.widening

    def range(self, values: Array, estimate: Array | float) -> Array:
        """Return the draws' trimmed range, extended to the estimate. The last axis has the ends."""
        lower, upper = np.quantile(values, [self.tail, 1 - self.tail], 0)
        return np.stack([np.minimum(lower, estimate), np.maximum(upper, estimate)], axis=-1)


def sample(estimate: Estimate, nuisance: NuisanceEstimates, level: float, together: int) -> Draws:
    """Draw Γ around its one-step estimate, and solve for the weights under each draw.

    The draws are for intervals at confidence `level`. `together` is the number of intervals that
    must hold simultaneously.
    """
    settings = estimate.settings
    if level > 0.999:
        raise DrolValueError("`level` can be at most 0.999: the draws do not reach further out.")
    rng = np.random.default_rng(task_seed(settings.seed, INTERVAL_DRAWS))
    pairs = _pairs_needed(level, together)
    rough, rough_errors = remainder(nuisance, rng, pairs)
    shortfalls = rough + _mirrored(rough_errors)

    # With few clusters the covariance is itself uncertain: widen as Student's t does.
    clusters = max(min(part.effective_clusters for part in nuisance.corrections), 2)
    widening = stdtrit(clusters - 1, (1 + level) / 2) / ndtri((1 + level) / 2)
    errors = FirstOrderErrors.of(nuisance, estimated_benchmark=isinstance(settings.benchmark, str))
    normals = [widening * _mirrored(z) for z in _normals(rng, pairs, errors.sizes)]
    drawn = errors.drawn(normals)

    gammas = project_psd(nuisance.onestep + shortfalls + drawn.gamma)
    # The squared residuals hold the model's squared error too, which is Δ's diagonal.
    noise = np.array([correction.noise_variance for correction in nuisance.corrections])
    noises = (noise + drawn.noise - shortfalls.diagonal(axis1=1, axis2=2)).clip(0)
    noises = nuisance.standing_in(noises * nuisance.exposure_ratios)
    weights, values = optima(settings.loss, gammas, estimate.region, noises)
    tail = _TRIMMED * (1 - level) / together
    return Draws(weights, values, errors, normals, drawn.means, widening, clusters, tail)


def _pairs_needed(level: float, together: int) -> int:
    """Return the number of antithetic pairs, which grows as the trimmed tail gets thinner."""
    for_level = max(0.05 / (1 - level), 1)
    for_number = max(together / 5, 1)
    return math.ceil(round(_PAIRS_AT_95 * for_level * for_number, 6))


def _normals(rng: np.random.Generator, count: int, sizes: Sequence[int]) -> list[Array]:
    """Draw `count` rows of standard normals, split into blocks of columns of these `sizes`.

    If there are at least as many rows as columns, z'z / count is made exactly the identity.
    """
    z = rng.standard_normal((count, sum(sizes)))
    if sum(sizes) <= count:
        left, _, right = np.linalg.svd(z, full_matrices=False)
        z = left @ right * math.sqrt(count)
    return np.hsplit(z, np.cumsum(sizes)[:-1])


def _mirrored(half: Array) -> Array:
    return np.concatenate([np.zeros_like(half[:1]), half, -half])
