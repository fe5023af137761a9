"""How far Γ̂ and σ̂² may lie from the truth."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from drol_stats._crossfit.correcting import covariance_of_mean
from drol_stats._crossfit.gamma import Evidence
from drol_stats._types import Array


def covariance(evidence: Evidence) -> Array:
    """V, for the upper triangle of the one-step Γ̂ and then the L noise variances."""
    size = len(evidence.fits)
    first, second = np.triu_indices(size)
    count = len(first)
    # What each source's column of D, and its σ̂², adds to each of these entries.
    effect = np.zeros((count + size, size, size + 1))
    effect[np.arange(count), second, first] -= 1
    effect[np.arange(count), first, second] -= 1
    effect[count + np.arange(size), np.arange(size), size] = 1
    linear = effect.reshape(count + size, -1)
    total = linear @ _source_covariance(evidence) @ linear.T

    products = np.zeros((len(evidence.u), count))
    for u in evidence.fold_u:
        products += u[:, first] * u[:, second] / len(evidence.fold_u)
    total[:count, :count] += covariance_of_mean(products, evidence.cluster)
    return total


def second_order(evidence: Evidence) -> Array:
    """A rough estimate of E(f̂ − f)(f̂ − f)', by which the one-step Γ̂ falls short.

    D'Ḡ⁺D is the part of the errors within the fitted models' span. It is doubled for the part
    outside, and each model's variance across folds is added.
    """
    within = evidence.whitener @ evidence.bias
    return 2 * within.T @ within + np.diag(evidence.model_variance)


def _source_covariance(evidence: Evidence) -> Array:
    """Clusters with one label in several sources, such as a day, may be dependent."""
    sums = [part.cluster_terms for part in evidence.corrections]
    if any(own is None for own in sums):
        return block_diag(*(part.covariance for part in evidence.corrections))
    joint = pd.concat(sums, axis=1, sort=False).fillna(0).to_numpy()
    return joint.T @ joint
