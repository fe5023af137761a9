"""An allowance for Δ = E_Q[e e'], by which the one-step Γ̂ falls short. Here e = f̂ − f.

Given the models and the true ratios, D_kl has the mean E_Q[û_k e_l]. With u = û − e,

    Γ = E_Q[(û − e)(û − e)'] = Ḡ − D − D' + Δ.

Nothing estimates Δ well, so the intervals add a rough value, and draw its error too. The constants
were set by simulation (docs/intervals.md).
"""

from typing import NamedTuple

import numpy as np

from drol_stats._crossfit.gamma import Evidence
from drol_stats._crossfit.source_fit import SourceFit
from drol_stats._types import Array


class Allowance(NamedTuple):
    rough: Array
    """Of shape (L, L)."""
    errors: Array
    """Draws of its error, (draws, L, L). Each is as likely with its sign reversed."""


def allowance(evidence: Evidence, rng: np.random.Generator, count: int) -> Allowance:
    # e_l's projection on the span of the models has the coordinates W D_l. So D'Ḡ⁺D is the part of
    # Δ within that span. It is doubled, for the part outside.
    coordinates = evidence.whitener @ evidence.bias
    spanned = 2 * coordinates.T @ coordinates
    # The folds show each model's variance, but not what the Lasso shrinks away in every fold. That
    # is the signal left in its residuals. Two sources may have missed the same signal, or not.
    missed = np.nan_to_num([_missed_variance(fit) for fit in evidence.fits])
    if_same_signal = np.sqrt(np.outer(missed, missed)) - np.diag(missed)
    rough = spanned + np.diag(evidence.model_variance + missed) + if_same_signal / 2

    scale, sameness = rng.uniform(-1, 1, size=(2, count, 1, 1))
    scatter = np.triu(rng.normal(0, 0.5, (count, *rough.shape)))
    scatter += np.triu(scatter, 1).mT
    sizes = np.sqrt(rough.diagonal())
    errors = scale * rough + sameness * if_same_signal / 2 + scatter * np.outer(sizes, sizes)
    return Allowance(rough, errors)


def _missed_variance(fit: SourceFit) -> float:
    """The refit hides part of a dense signal, so its share counts up to twice, by its score."""
    doubling = 1 + np.clip(np.nan_to_num(fit.dense_score) / 3, 0, 1)
    return float(np.minimum(fit.missed_share * doubling, 1) * fit.residual_variance)
