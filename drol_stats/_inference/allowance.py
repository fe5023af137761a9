"""An allowance for E(f̂ − f)(f̂ − f)', by which the one-step Γ̂ falls short."""

import numpy as np

from drol_stats._crossfit.fitting import SourceFit
from drol_stats._crossfit.gamma import Evidence
from drol_stats._types import Array


def shortfall(evidence: Evidence, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """A rough estimate (L, L), and `count` draws of its error, which are as likely reversed.

    D'Ḡ⁺D is the part of the models' errors within their span. It is doubled for the part outside,
    and each model's variance across folds is added. Neither shows what the Lasso shrinks away in
    every fold, so signal that is left in its residuals is added too. The sources may or may not
    have missed the same signal.
    """
    size, fits = len(evidence.fits), evidence.fits
    within = evidence.whitener @ evidence.bias
    missed = np.nan_to_num([_missed_variance(fit) for fit in fits])
    shared = np.sqrt(np.outer(missed, missed)) - np.diag(missed)
    rough = 2 * within.T @ within + np.diag(evidence.model_variance + missed) + shared / 2
    scale, overlap = rng.uniform(-1, 1, size=(2, count, 1, 1))
    scatter = np.triu(rng.normal(0, 0.5, (count, size, size)))
    scatter += np.triu(scatter, 1).mT
    sizes = np.sqrt(rough.diagonal())
    return rough, scale * rough + overlap * shared / 2 + scatter * np.outer(sizes, sizes)


def _missed_variance(fit: SourceFit) -> float:
    """The refit hides part of a dense signal, so its share counts up to twice, by its score."""
    doubling = 1 + np.clip(np.nan_to_num(fit.dense_score) / 3, 0, 1)
    return float(np.minimum(fit.missed_share * doubling, 1) * fit.residual_variance)
