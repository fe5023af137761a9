"""The first-order errors of Γ̂ and σ̂², as linear functions of independent standard normals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drol_stats import _equations
from drol_stats._crossfit.intercepts import standing_in
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._crossfit.source_correction import SourceCorrection
from drol_stats._sampling import Sampling, linked_groups
from drol_stats._types import Array

_MOST_CELLS = 2**22  # of the products û_k û_l, for all rows
_GROUPS = 1000  # a standard error from this many varies by 2%


@dataclass(frozen=True, eq=False)
class Block:
    """Sources whose errors may be dependent, because clusters such as days span them.

    For each member, `root` has L + 2 columns, for its column of D, σ̂² and ȳ. Their covariance is
    root' root, and also influence' influence. `influence` has a row for each cluster or independent
    observation, and is None unless the source's rows are at hand.
    """

    members: list[int]
    root: Array
    influence: pd.DataFrame | None


@dataclass(frozen=True, eq=False)
class DrawnErrors:
    """Draws of the errors of Γ̂, of σ̂² and of the models' means on the target.

    Their shapes are (draws, L, L), (draws, L) and (draws, L).
    """

    gamma: Array
    noise: Array
    means: Array


@dataclass(frozen=True, eq=False)
class FirstOrderErrors:
    blocks: Sequence[Block]
    target_root: Array
    """A square root of the covariance of Ḡ's upper triangle and, last, the models' target means."""
    mean_effect: Array
    """∂Γ/∂m, for an estimated mean m: that of `demean`, or else of benchmark="mean"."""
    row_shares: Array
    donors: Array | None

    @classmethod
    def of(cls, nuisance: NuisanceEstimates, estimated_benchmark: bool) -> "FirstOrderErrors":
        mean, effects = nuisance.common_mean, np.zeros((len(nuisance.fits),) * 2)
        if mean is None and estimated_benchmark:
            # Γ_kl = E_Q[(f_k − h)(f_l − h)], so ∂Γ_kl/∂m = −E_Q[(u_k + u_l) ∂h/∂m].
            assert nuisance.benchmark.constant is not None
            slopes = nuisance.family.sensitivity(nuisance.benchmark.constant, nuisance.h)
            effects -= nuisance.target.mean(nuisance.u * slopes[:, None])
        elif mean is not None and nuisance.has_moved_slopes and not mean.is_known:
            effects = nuisance.mean_effects
        return cls(
            _blocks(nuisance),
            _root(target_influence(nuisance)),
            effects + effects.T,
            nuisance.row_shares,
            None if mean is None else mean.donors,
        )

    @property
    def sizes(self) -> list[int]:
        """The number of standard normals that each block, and last the target, needs for a draw."""
        return [*(len(block.root) for block in self.blocks), len(self.target_root)]

    def drawn(self, normals: Sequence[Array]) -> DrawnErrors:
        n_sources, n_draws = len(self.row_shares), len(normals[0])
        by_source = np.empty((n_draws, n_sources, n_sources + 2))
        for z, block in zip(normals, self.blocks, strict=False):
            by_source[:, block.members] = (z @ block.root).reshape(n_draws, -1, n_sources + 2)
        bias, noise, y_mean = by_source[..., :-2], by_source[..., -2], by_source[..., -1]

        triangle, means = np.hsplit(normals[-1] @ self.target_root, [-n_sources])
        first, second = np.triu_indices(n_sources)
        gram = np.empty((n_draws, n_sources, n_sources))
        gram[:, first, second] = gram[:, second, first] = triangle

        bias, mean = standing_in(bias.mT, self.donors), y_mean @ self.row_shares
        gamma = gram - (bias + bias.mT) + mean[:, None, None] * self.mean_effect
        return DrawnErrors(gamma, noise, means)


def target_influence(nuisance: NuisanceEstimates) -> Array:
    """Return the influence of each of the target's clusters, or independent rows, in a row each.

    The columns are for the upper triangle of Ḡ, and then the means of f̂. That takes N · L² / 2
    numbers. Where those are too many, clusters are merged into groups at random. A group's
    influence is the sum of its clusters', which comes from a Gram matrix of its rows.
    """
    sampling, mean = nuisance.target, nuisance.common_mean
    guess = np.zeros(sampling.n_rows) if mean is None else mean.by_row
    first, second = np.triu_indices(len(nuisance.fits))
    if sampling.n_rows * len(first) <= _MOST_CELLS:
        products = np.zeros((sampling.n_rows, len(first)))
        for u in nuisance.u_by_fold:
            products += u[:, first] * u[:, second] / len(nuisance.u_by_fold)
        models = nuisance.u + nuisance.h[:, None]
        products += _of_common_mean(nuisance, models, guess)
        return sampling.influence(np.hstack([products, models]))

    group = (np.random.default_rng(0).permutation(sampling.count) % _GROUPS)[sampling.codes]
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    totals = np.array([sampling.shares[rows].sum() for rows in members])
    means = np.empty((len(members), len(first) + len(nuisance.fits)))
    for g, rows in enumerate(members):
        shares = sampling.shares[rows] / totals[g]
        g_bar = _equations.fold_gram([u[rows] for u in nuisance.u_by_fold], shares)
        f_means = shares @ nuisance.u[rows] + shares @ nuisance.h[rows]
        means[g] = np.append(g_bar[first, second], f_means)
        means[g, : len(first)] += _of_common_mean(nuisance, f_means, shares @ guess[rows])
    return Sampling(len(members), totals).influence(means)


def _of_common_mean(nuisance: NuisanceEstimates, models: Array, guess: Array) -> Array | float:
    """Return g_kl (guess − f̃_l) + g_lk (guess − f̃_k) for the upper triangle, up to a constant."""
    if not nuisance.has_moved_slopes:
        return 0.0
    first, second = np.triu_indices(len(nuisance.fits))
    g, gaps = nuisance.mean_effects, np.asarray(guess)[..., None] - models
    return g[first, second] * gaps[..., second] + g[second, first] * gaps[..., first]


def loadings_on_normals(influence: Array, root: Array) -> Array:
    """Return the basis with orthonormal columns for which influence = basis · root.

    It exists because the two have the same cross product, and has a column for each normal.
    """
    scale = np.linalg.norm(root, axis=0)
    scale[scale == 0] = 1
    return influence / scale @ np.linalg.pinv(root / scale, rtol=1e-7)


def _blocks(nuisance: NuisanceEstimates) -> list[Block]:
    """Partition the sources into blocks whose errors are independent of each other.

    Sources that share clusters form one block, if their influence by cluster is at hand. Every
    other source is a block by itself.
    """
    blocks, clustered = [], {}
    for k, (fit, correction) in enumerate(zip(nuisance.fits, nuisance.corrections, strict=True)):
        if fit.clustered and correction.terms is not None:
            clustered[k] = correction.terms
        else:
            root = _square_root(_covariance(correction, fit.y_variance))
            blocks.append(Block([k], root, correction.terms))
    if not clustered:
        return blocks
    group = linked_groups(
        [Sampling(len(t), cluster=t.index.to_numpy()) for t in clustered.values()]
    )
    for g in np.unique(group):
        members = np.array(list(clustered))[group == g].tolist()
        influence = pd.concat([clustered[k] for k in members], axis=1, sort=False).fillna(0)
        blocks.append(Block(members, _root(influence.to_numpy()), influence))
    return blocks


def _covariance(correction: SourceCorrection, y_variance: float) -> Array:
    """Return the covariance of a source's column of D, σ̂² and ȳ, of shape (L + 2, L + 2)."""
    whole = np.pad(correction.covariance, (0, 1))
    if correction.mean_covariance is None:  # a version 1 message: take a cluster as one row
        whole[-1, -1] = y_variance / correction.n_clusters
    else:
        whole[-1] = whole[:, -1] = correction.mean_covariance
    return whole


def _root(terms: Array) -> Array:
    """Return a matrix R with R'R = terms' terms, and with no more rows than columns."""
    return terms if len(terms) < terms.shape[1] else _square_root(terms.T @ terms)


def _square_root(covariance: Array) -> Array:
    """Return R with R'R = covariance, from the symmetric root of the correlation matrix.

    A draw then depends neither on the units of measurement nor on the eigenvectors' signs.
    """
    scale = np.sqrt(covariance.diagonal().clip(0))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    values[values < 1e-12] = 0
    return (vectors * np.sqrt(values)) @ vectors.T * scale
