"""The second-order remainder Δ = E_Q[e e'], by which the one-step Γ̂ falls short. Here e = f̂ − f.

Given the models and the true ratios, D_kl has the mean E_Q[û_k e_l]. With u = û − e,

    Γ = E_Q[(û − e)(û − e)'] = Ḡ − E[D + D'] + Δ.

Nothing estimates Δ well. So each model's squared error Δ_ll is drawn between 0 and a ceiling, and
the correlation of the models' errors between 0 and 1.
"""

from dataclasses import dataclass

import numpy as np

from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._crossfit.source_fit import SourceFit, is_wide, learner_properties
from drol_stats._crossfit.sparsity import look_dense
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Remainder:
    """Draws of Δ. The first is the middle of their range, and so are any beyond the last."""

    nuisance: NuisanceEstimates
    squared_errors: Array
    correlations: Array

    @classmethod
    def drawn(
        cls, nuisance: NuisanceEstimates, rng: np.random.Generator, count: int
    ) -> "Remainder":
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


def may_miss_dense_signal(fit: SourceFit) -> bool:
    """Whether the source has few rows, and a model that shrinks every slope a little."""
    if fit.takes_pooled_model:
        return False
    return is_wide(fit) and (fit.borrowed or learner_properties(fit).is_dense)


def _missed_share(fit: SourceFit) -> float:
    """Estimate the share of the out-of-fold squared error that is signal which every fold missed.

    It is measured for the scaled Lasso. With few rows, that has a standard error of √(2p) / n,
    where n counts the clusters.
    """
    if may_miss_dense_signal(fit):
        return 1.0
    undetectable = is_wide(fit) * np.sqrt(2 * fit.n_columns) / fit.effective_clusters
    return float(np.fmax(fit.missed_share, undetectable))
