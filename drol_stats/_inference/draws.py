"""Guo's sampling method: solve for the weights under many plausible values of Γ.

It is that of Guo (2024), Statistical inference for maximin effects. Some draw should lie close to
the true Γ, so that its weights lie close to the true ones. With many tied sources no random draw
need do so. So there are also *directed* draws, which favour one source or a few.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._errors import DrolValueError
from drol_stats._inference.directed import directed_normals
from drol_stats._inference.gamma_errors import GammaErrors
from drol_stats._inference.remainder import Remainder
from drol_stats._seeds import INTERVAL_DRAWS, task_seed
from drol_stats._types import Array
from drol_stats._weights.batches import Optima, is_quadratic, linear_terms, optima
from drol_stats._weights.geometry import project_psd
from drol_stats._weights.region import Region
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
        directed = directed_normals(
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
