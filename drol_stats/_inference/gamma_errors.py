"""The first-order errors of Γ̂ and σ̂², as linear functions of independent standard normals.

The error of Γ̂ = Ḡ − D − D' has a part from the target's rows, and one from each source's. Sources
that share clusters form a *block*, and the blocks and the target are independent of each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.pieces import SourceCorrection
from drol_stats._sampling import Sampling, linked_groups
from drol_stats._types import Array, Loss

_IDENTIFIED = 4.0


@dataclass(frozen=True, eq=False)
class Block:
    members: list[int]
    root: Array
    """The loadings of each member's column of D, σ̂² and ȳ, of shape (normals, members, L + 2)."""
    terms: Sequence[pd.DataFrame]
    """The members' influence by cluster. It is empty unless their rows are at hand."""

    @classmethod
    def of(cls, members: list[int], terms: Sequence[pd.DataFrame]) -> "Block":
        root = _root(_joined(terms).to_numpy())
        return cls(members, root.reshape(len(root), len(members), -1), terms)

    @cached_property
    def basis(self) -> Array:
        """The normals as combinations of the clusters' errors, of shape (clusters, normals)."""
        influence, root = _joined(self.terms).to_numpy(), self.root.reshape(len(self.root), -1)
        if len(root) == len(influence):
            return np.eye(len(root))
        scale = np.linalg.norm(root, axis=0)
        scale[scale == 0] = 1
        return influence / scale @ np.linalg.pinv(root / scale, rtol=1e-7)

    @cached_property
    def positions(self) -> dict[int, Array]:
        """The rows of `basis` that are each member's clusters."""
        labels = _joined([terms.iloc[:, :0] for terms in self.terms]).index
        pairs = zip(self.members, self.terms, strict=True)
        return {source: labels.get_indexer(terms.index) for source, terms in pairs}


@dataclass(frozen=True, eq=False)
class GammaErrors:
    nuisance: NuisanceEstimates
    loss: Loss
    weights: Array
    """The weights q̂ at which the gradient Γq − b is taken, unless others are given."""
    has_estimated_benchmark: bool

    @cached_property
    def blocks(self) -> list[Block]:
        blocks, clustered = [], {}
        for k, (fit, part) in enumerate(
            zip(self.nuisance.fits, self.nuisance.corrections, strict=True)
        ):
            if part.terms is None:
                blocks.append(Block([k], _square_root(_covariance(part))[:, None], []))
            elif fit.clustered:
                clustered[k] = part.terms
            else:
                blocks.append(Block.of([k], [part.terms]))
        if clustered:
            labels = [Sampling(len(t), cluster=t.index.to_numpy()) for t in clustered.values()]
            group = linked_groups(labels)
            for g in np.unique(group):
                members = np.array(list(clustered))[group == g].tolist()
                blocks.append(Block.of(members, [clustered[k] for k in members]))
        return blocks

    @property
    def sizes(self) -> list[int]:
        """The number of normals that each block, and last the target, needs for a draw."""
        return [*(len(block.root) for block in self.blocks), len(self._target_root)]

    def drawn(self, normals: Sequence[Array]) -> tuple[Array, Array]:
        """Return the errors of Γ̂ and σ̂² that these normals give."""
        size, count = len(self.weights), len(normals[0])
        by_source = np.empty((count, size, size + 2))
        for z, block in zip(normals, self.blocks, strict=False):
            by_source[:, block.members] = np.tensordot(z, block.root, 1)
        bias, mean = self.nuisance.standing_in(by_source[..., :size].mT), by_source[..., -1]
        gamma = (normals[-1] @ self._target_root)[:, self._triangle] - (bias + bias.mT)
        gamma += np.multiply.outer(mean @ self.nuisance.row_shares, self._mean_effect)
        return gamma, self.nuisance.standing_in(by_source[..., -2] * self.nuisance.exposure_ratios)

    def of_gradient(self, block: int, weights: Array, used: Array) -> Array:
        """Return the loadings of the gradient on a block's normals, for each row q of `weights`.

        They have the shape (rows, normals, entries), for the entries in that row of `used`. The
        block after the last is the target. Its part, like the mean's, depends on q only through the
        robust model, and is taken at q̂.
        """
        if block == len(self.blocks):
            return self.target_gradient[1].T[used].mT
        bias, donors = self.blocks[block].root[..., :-2].T, self._donors[self.blocks[block].members]
        by_column = np.einsum("dk,dlkr->dlr", weights @ donors.T, bias[used])
        by_row = donors.T[used] @ np.tensordot(weights, bias, 1)
        return (self._fixed_gradients[block][used] - by_column - by_row).mT

    @cached_property
    def at_estimate(self) -> list[Array]:
        """The whole gradient's loadings at q̂, for each block and then the target."""
        every = np.arange(len(self.weights))[None]
        blocks = range(len(self.blocks) + 1)
        return [self.of_gradient(block, self.weights[None], every)[0] for block in blocks]

    @cached_property
    def least_curvature(self) -> float:
        """4 s, where s is the typical standard error of the gradient's entries, less their mean.

        The weights count as identified along a direction whose curvature is larger.
        """
        total = sum(np.sum(own.var(axis=1)) for own in self.at_estimate)
        return _IDENTIFIED * float(
            np.sqrt(total * len(self.weights) / max(len(self.weights) - 1, 1))
        )

    def own_parts(self, block: int) -> Array:
        """Return the loadings of each member's ξ_k: its own part in the gradient's entry k."""
        members, root = self.blocks[block].members, self.blocks[block].root
        of_b = self._of_linear_term(block)[:, members]
        return -root[..., :-2] @ self.weights - of_b

    @cached_property
    def mean_gradient(self) -> Array:
        """The gradient's derivative in the estimated mean."""
        return (
            self._mean_effect @ self.weights
            - (self.loss != "reward") * self._mean_effect.diagonal() / 2
        )

    @cached_property
    def mean_variances(self) -> list[float]:
        """Each block's part in the variance of that mean, and last the target's, which is in Ḡ."""
        return [*(float(np.sum(own**2)) for own in self._of_mean), 0.0]

    @cached_property
    def _of_mean(self) -> list[Array]:
        return [
            block.root[..., -1] @ self.nuisance.row_shares[block.members] for block in self.blocks
        ]

    @cached_property
    def _fixed_gradients(self) -> list[Array]:
        """Each block's loadings of the gradient's part that is free of q, of shape (L, normals)."""
        return [
            np.outer(self.mean_gradient, own) - self._of_linear_term(k).T
            for k, own in enumerate(self._of_mean)
        ]

    def _of_linear_term(self, block: int) -> Array:
        """Return the loadings of b = (diag Γ + σ²) / 2 through D and σ̂², of shape (normals, L)."""
        members, root = self.blocks[block].members, self.blocks[block].root
        noise = root[..., -2] * self.nuisance.exposure_ratios[members] @ self._donors[members]
        diagonal = -2 * np.einsum("rkl,kl->rl", root[..., :-2], self._donors[members])
        return ((self.loss != "reward") * diagonal + (self.loss == "squared_error") * noise) / 2

    @cached_property
    def target_gradient(self) -> tuple[Array, Array]:
        """The target's normals, as combinations of its groups' errors, and their loadings."""
        influence = self._target_influence
        gradient = np.column_stack([influence[:, row] @ self.weights for row in self._triangle])
        gradient -= (self.loss != "reward") * influence[:, self._triangle.diagonal()] / 2
        return np.linalg.qr(gradient)

    @cached_property
    def _target_root(self) -> Array:
        return _root(self._target_influence)

    @cached_property
    def _target_influence(self) -> Array:
        """The influence of the target's groups of clusters on the upper triangle of Ḡ."""
        nuisance, target = self.nuisance, self.nuisance.target
        u, size = np.zeros(nuisance.u.shape), len(self.weights)
        for of_fold in nuisance.u_by_fold:
            u += of_fold
        u /= len(nuisance.u_by_fold)
        rows = target.groups[target.codes], np.arange(target.n_rows)
        summing = sparse.csr_array((np.array(target.shares), rows))
        totals = np.empty((summing.shape[0], size * (size + 1) // 2))
        if nuisance.has_moved_slopes and nuisance.common_mean is not None:
            # The shifts to the mean m add g_kl (guess − f̃_l) + g_lk (guess − f̃_k).
            g = nuisance.mean_effects
            gaps = summing @ (nuisance.common_mean.by_row[:, None] - nuisance.on_target)
        for k, places in enumerate(self._triangle):
            products = ((summing * u[:, k]).tocsr() @ u)[:, k:]  # a slice of u would be copied
            if nuisance.has_moved_slopes:
                products += g[k, k:] * gaps[:, k:] + g[k:, k] * gaps[:, [k]]
            totals[:, places[k:]] = products - np.outer(summing.sum(axis=1), products.sum(axis=0))
        totals *= np.sqrt(len(totals) / max(len(totals) - 1, 1))
        return totals

    @cached_property
    def _triangle(self) -> Array:
        """Each entry's place in the upper triangle of a symmetric matrix."""
        first, second = np.triu_indices(len(self.weights))
        places = np.zeros((len(self.weights),) * 2, dtype=int)
        places[first, second] = places[second, first] = np.arange(len(first))
        return places

    @cached_property
    def _donors(self) -> Array:
        return self.nuisance.standing_in(np.eye(len(self.weights)))

    @cached_property
    def _mean_effect(self) -> Array:
        """∂Γ/∂m, for an estimated mean m: that of `demean`, or else of benchmark="mean"."""
        nuisance, mean = self.nuisance, self.nuisance.common_mean
        effects = np.zeros((len(self.weights),) * 2)
        if mean is None and self.has_estimated_benchmark:
            # Γ_kl = E_Q[(f_k − h)(f_l − h)], so ∂Γ_kl/∂m = −E_Q[(u_k + u_l) ∂h/∂m].
            assert nuisance.benchmark.constant is not None
            slopes = nuisance.family.sensitivity(nuisance.benchmark.constant, nuisance.h)
            effects -= nuisance.target.mean(nuisance.u * slopes[:, None])
        elif mean is not None and nuisance.has_moved_slopes and not mean.is_known:
            effects = nuisance.mean_effects
        return effects + effects.T


def _joined(terms: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return terms[0] if len(terms) == 1 else pd.concat(terms, axis=1, sort=False).fillna(0)


def _covariance(correction: SourceCorrection) -> Array:
    """Return the covariance of a source's column of D, σ̂² and ȳ, of shape (L + 2, L + 2)."""
    whole = np.pad(correction.covariance, (0, 1))
    whole[-1] = whole[:, -1] = correction.mean_covariance
    return whole


def _root(terms: Array) -> Array:
    """Return a matrix R with R'R = terms' terms, and with no more rows than columns."""
    return terms if len(terms) <= terms.shape[1] else _square_root(terms.T @ terms)


def _square_root(covariance: Array) -> Array:
    """Return R with R'R = covariance, from the symmetric root of the correlation matrix.

    A draw then depends neither on the units of measurement nor on the eigenvectors' signs.
    """
    scale = np.sqrt(covariance.diagonal().clip(0))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    values[values < 1e-12] = 0
    return (vectors * np.sqrt(values)) @ vectors.T * scale
