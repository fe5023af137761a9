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
from drol_stats._crossfit.gamma import Evidence
from drol_stats._crossfit.source_fit import independent_units
from drol_stats._errors import DrolValueError
from drol_stats._inference.allowance import allowance
from drol_stats._inference.covariance import FirstOrderErrors
from drol_stats._learners.outcome import OLS_ROWS_PER_COLUMN
from drol_stats._seeds import INTERVAL_DRAWS, task_seed
from drol_stats._types import Array
from drol_stats._weights.batches import optima
from drol_stats._weights.geometry import repair

FEWEST_UNITS = 10
_TRIMMED = 0.1  # the share of 1 − level that is cut from each end of the draws' range
_PAIRS_AT_95 = 250
_DENSE = ("ridge", "elastic_net")
_ASSESS = "For a bound on this fit's reward, call fit.assess()."


@dataclass(frozen=True, eq=False)
class Draws:
    """Draw 0 has no error. The first half of the rest has the errors of the second, reversed."""

    weights: Array
    values: Array
    errors: FirstOrderErrors
    normals: Sequence[Array]
    """What each block's errors, and last the target's, were made from."""
    means: Array
    """The errors of the models' means on the target."""
    widening: float
    """The factor by which all first-order errors were multiplied."""
    units: float
    """The fewest effective units in any source."""
    tail: float
    """The share of the draws that is cut from each end of their range."""

    def range(self, values: Array, estimate: Array | float) -> Array:
        """The draws' trimmed range, extended to the estimate. The ends are the last axis."""
        lower, upper = np.quantile(values, [self.tail, 1 - self.tail], 0)
        return np.stack([np.minimum(lower, estimate), np.maximum(upper, estimate)], axis=-1)


def refusal(evidence: Evidence) -> str | None:
    """Why no interval can be given, if none can."""
    if not evidence.corrections:
        return (
            "Intervals need the sources' corrections, and the plug-in computes none. Call "
            "`update(correction='onestep')`. That fit keeps its intervals if you update it back."
        )
    for fit in evidence.fits:
        if fit.n_rows >= OLS_ROWS_PER_COLUMN * fit.n_columns:
            continue
        need = (
            f"intervals need {OLS_ROWS_PER_COLUMN} rows per column, and source {fit.name!r} has "
            f"{fit.n_rows} for {fit.n_columns}"
        )
        if fit.borrowed:
            return f"With `borrow`, {need}: the pooled model's bias cannot be undone. {_ASSESS}"
        if fit.learner in _DENSE:
            return (
                f"With learner={fit.learner!r}, {need}: its shrinkage cannot be undone. If the "
                f"signal may be sparse, use 'lasso_cv'. {_ASSESS}"
            )
    if evidence.fits[0].n_folds < 2:
        return "Intervals need cross-fitting. Fit with `folds` of 2 or more."
    units = dict(zip(map("source {!r}".format, evidence.names), _units(evidence), strict=True))
    for owner, count in (units | {"the target": evidence.target.effective_count}).items():
        if round(count) < FEWEST_UNITS:
            return (
                f"Intervals need {FEWEST_UNITS} independent rows or clusters; {owner} has "
                f"{round(count)}, counted by their weights and sizes."
            )
    return None


def _units(evidence: Evidence) -> list[float]:
    """Each source's effective number."""
    pairs = zip(evidence.fits, evidence.corrections, strict=True)
    return [min(independent_units(fit), correction.n_clusters) for fit, correction in pairs]


def sample(estimate: Estimate, evidence: Evidence, level: float, together: int) -> Draws:
    """Draws about the `evidence`, for intervals at `level`, of which so many hold `together`."""
    settings = estimate.settings
    if level > 0.999:
        raise DrolValueError("`level` can be at most 0.999: the draws do not reach further out.")
    rng = np.random.default_rng(task_seed(settings.seed, INTERVAL_DRAWS))
    pairs = _pairs_needed(level, together)
    rough, rough_errors = allowance(evidence, rng, pairs)
    shortfalls = rough + _mirrored(rough_errors)

    # With few clusters the covariance is itself uncertain: widen as Student's t does.
    units = min(_units(evidence))
    widening = stdtrit(units - 1, (1 + level) / 2) / ndtri((1 + level) / 2)
    errors = FirstOrderErrors.of(evidence, estimated_benchmark=isinstance(settings.benchmark, str))
    normals = [widening * _mirrored(z) for z in _normals(rng, pairs, errors.sizes)]
    drawn = errors.drawn(normals)

    gammas = repair(evidence.onestep + shortfalls + drawn.gamma)
    # The squared residuals hold the model's squared error too, which is Δ's diagonal.
    noise = np.array([correction.noise_variance for correction in evidence.corrections])
    noises = (noise + drawn.noise - shortfalls.diagonal(axis1=1, axis2=2)).clip(0)
    weights, values = optima(settings.loss, gammas, estimate.region, noises)
    tail = _TRIMMED * (1 - level) / together
    return Draws(weights, values, errors, normals, drawn.means, widening, units, tail)


def _pairs_needed(level: float, together: int) -> int:
    """More for a thinner tail, so that as many draws lie beyond it."""
    for_level = max(0.05 / (1 - level), 1)
    for_number = max(together / 5, 1)
    return math.ceil(round(_PAIRS_AT_95 * for_level * for_number, 6))


def _normals(rng: np.random.Generator, count: int, sizes: Sequence[int]) -> list[Array]:
    """Standard normals. If there is room, their sample covariance is made exactly the identity."""
    z = rng.standard_normal((count, sum(sizes)))
    if sum(sizes) <= count:
        left, _, right = np.linalg.svd(z, full_matrices=False)
        z = left @ right * math.sqrt(count)
    return np.hsplit(z, np.cumsum(sizes)[:-1])


def _mirrored(half: Array) -> Array:
    return np.concatenate([np.zeros_like(half[:1]), half, -half])
