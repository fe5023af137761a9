"""The second-order remainder Δ = E_Q[e e'], by which the one-step Γ̂ falls short. Here e = f̂ − f.

Given the models and the true ratios, D_kl has the mean E_Q[û_k e_l]. With u = û − e,

    Γ = E_Q[(û − e)(û − e)'] = Ḡ − E[D + D'] + Δ.

Nothing estimates Δ well, so the intervals add a rough value, and draw its error too. The constants
were set by simulation (docs/intervals.md).
"""

from typing import NamedTuple

import numpy as np

from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._crossfit.source_correction import SourceCorrection
from drol_stats._crossfit.source_fit import SourceFit, effective_rows, is_wide, learner_properties
from drol_stats._types import Array


class Remainder(NamedTuple):
    rough: Array
    """A rough estimate of Δ, of shape (L, L)."""
    errors: Array
    """Draws of that estimate's error, of shape (draws, L, L), from a law symmetric about 0."""


def remainder(nuisance: NuisanceEstimates, rng: np.random.Generator, count: int) -> Remainder:
    # e_l's projection on the span of the models has the coordinates W D_l. So D'Ḡ⁺D is the part of
    # Δ within that span. It is doubled, for the part outside.
    coordinates = nuisance.whitener @ nuisance.bias
    spanned = 2 * coordinates.T @ coordinates
    # The folds show each model's variance, but not what the Lasso shrinks away in every fold. That
    # is the signal left in its residuals. We do not know how far two sources missed the same
    # signal, so that correlation is taken to be uniform on (0, 1).
    pairs = zip(nuisance.fits, nuisance.corrections, strict=True)
    missed = np.array([_missed_variance(fit, correction) for fit, correction in pairs])
    may_be_dense = np.array([may_miss_dense_signal(fit) for fit in nuisance.fits])
    model_variance = np.where(may_be_dense, 0, nuisance.model_variance)  # `missed` bounds it all
    off_diagonal = np.sqrt(np.outer(missed, missed)) - np.diag(missed)
    rough = spanned + np.diag(model_variance + missed) + off_diagonal / 2

    # Three errors: of its size, from none of it to twice; of that correlation, about its mean of ½;
    # and of each entry by itself, with a standard deviation of √(Δ_kk Δ_ll) / 2.
    of_size, of_correlation = rng.uniform(-1, 1, size=(2, count, 1, 1))
    of_entries = np.triu(rng.normal(0, 0.5, (count, *rough.shape)))
    of_entries += np.triu(of_entries, 1).mT
    roots = np.sqrt(rough.diagonal())
    errors = (
        of_size * rough + of_correlation / 2 * off_diagonal + of_entries * np.outer(roots, roots)
    )
    return Remainder(rough, errors)


def may_miss_dense_signal(fit: SourceFit) -> bool:
    """Whether the source has few rows, and a model that shrinks every slope a little."""
    if fit.takes_pooled_model:
        return False
    return is_wide(fit) and (fit.borrowed or learner_properties(fit).is_dense)


def _missed_variance(fit: SourceFit, correction: SourceCorrection) -> float:
    """Estimate the variance of the signal that the model left in its residuals.

    If the signal may be dense, that is only known to lie between 0 and the out-of-fold squared
    error. Half of it, with the draws' error of size, spans that range.

    For the scaled Lasso there is `missed_share`. It follows a refit on the support, which absorbs
    part of a dense signal. So it is multiplied by a factor that rises from 1 to 2 as `dense_score`
    goes from 0 to 3. With few rows, no model is trusted to have missed less than √(2p) / n of its
    squared error, since that is the standard error with which such a share can be measured.
    """
    if may_miss_dense_signal(fit):
        return correction.noise_variance / 2
    doubling = 1 + np.clip(np.nan_to_num(fit.dense_score) / 3, 0, 1)
    measured = np.nan_to_num(np.minimum(fit.missed_share * doubling, 1) * fit.residual_variance)
    if not is_wide(fit):
        return float(measured)
    undetectable = min(np.sqrt(2 * fit.n_columns) / effective_rows(fit), 1 / 2)
    return float(max(measured, undetectable * correction.noise_variance))
