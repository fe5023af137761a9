"""Guo's sampling method: solve for the weights under many plausible values of Γ."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.gamma import Evidence
from drol_stats._crossfit.settings import task_seed
from drol_stats._errors import DrolValueError
from drol_stats._inference.covariance import covariance, second_order
from drol_stats._types import Array
from drol_stats._weights.batches import optima
from drol_stats._weights.geometry import repair

FEWEST_UNITS = 10
_TRIMMED = 0.1  # the share of 1 − level that is cut from each end of the draws' range
_DRAWS_AT_95 = 500


@dataclass(frozen=True, eq=False)
class Draws:
    """Weights (draws, L) and values (draws,), for intervals at one level."""

    weights: Array
    values: Array
    level: float

    def hull(self, lower: Array, upper: Array) -> Array:
        """The trimmed range over the draws, which are the first axis; the ends are the last."""
        tail = _TRIMMED * (1 - self.level)
        return np.stack([np.quantile(lower, tail, 0), np.quantile(upper, 1 - tail, 0)], axis=-1)


def refusal(evidence: Evidence) -> str | None:
    """Why no interval can be given, if none can."""
    if not evidence.corrections:
        return (
            "Intervals need the sources' corrections, and the plug-in computes none. Fit with the "
            "default `correction`; `update(correction='none')` then keeps the intervals."
        )
    if any(fit.borrowed for fit in evidence.fits):
        return "There are no intervals with `borrow`: all models share the pooled one's bias."
    if evidence.fits[0].n_folds < 2:
        return "Intervals need cross-fitting. Fit with `folds` of 2 or more."
    target = len(evidence.u) if evidence.cluster is None else len(set(evidence.cluster))
    units = {f"source {part.name!r}": part.n_clusters for part in evidence.corrections}
    for owner, count in (units | {"the target": target}).items():
        if count < FEWEST_UNITS:
            return (
                f"Intervals need {FEWEST_UNITS} independent rows or clusters; {owner} has {count}."
            )
    return None


def sample(estimate: Estimate, level: float) -> Draws:
    evidence, settings = estimate.evidence, estimate.settings
    if reason := refusal(evidence):
        raise DrolValueError(reason)
    if level > 0.999:
        raise DrolValueError("`level` can be at most 0.999: the draws do not reach further out.")
    count = max(_DRAWS_AT_95, math.ceil(round(_DRAWS_AT_95 * 0.05 / (1 - level), 6)))
    rng, size = np.random.default_rng(task_seed(settings.seed, 3)), len(evidence.fits)
    values, vectors = np.linalg.eigh(covariance(evidence))
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T  # symmetric, so free of their signs
    # With few clusters V is itself uncertain: widen as Student's t does.
    units = min(part.n_clusters for part in evidence.corrections)
    widening = stdtrit(units - 1, (1 + level) / 2) / ndtri((1 + level) / 2)
    errors = widening * rng.standard_normal((count, len(root))) @ root
    # The second-order term is known only roughly, and varies from sample to sample as well.
    first, second = np.triu_indices(size)
    rough = second_order(evidence)
    missed = rng.uniform(0, 2, size=(count, 1, 1)) * rough
    sizes = np.sqrt(rough.diagonal())
    errors[:, :-size] += rng.normal(0, 0.5, (count, len(first))) * sizes[first] * sizes[second]
    gammas = evidence.onestep + missed
    gammas[:, first, second] += errors[:, :-size]
    gammas[:, second, first] = gammas[:, first, second]
    noises = [part.noise_variance for part in evidence.corrections] + errors[:, -size:]
    noises = (noises - missed.diagonal(axis1=1, axis2=2)).clip(0)
    return Draws(*optima(settings.loss, repair(gammas), estimate.region, noises), level)
