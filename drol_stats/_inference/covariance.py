"""The first-order errors of Γ̂ and σ̂², as linear functions of independent standard normals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drol_stats._crossfit.correcting import SourceCorrection, unit_terms
from drol_stats._crossfit.gamma import Evidence
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Block:
    """Sources whose errors may be dependent, because clusters such as days span them.

    For each member, `root` has columns for D's column, σ̂² and ȳ, and its cross product is their
    covariance. So is that of `terms`, which has a row per independent unit if the rows are at hand.
    """

    members: list[int]
    root: Array
    terms: pd.DataFrame | None


@dataclass(frozen=True, eq=False)
class Errors:
    """A draw per row: of Γ̂ (L, L), of σ̂² (L,), and of the models' means on the target (L,)."""

    gamma: Array
    noise: Array
    means: Array


@dataclass(frozen=True, eq=False)
class Noise:
    blocks: Sequence[Block]
    target: Array
    """A root for the upper triangle of Ḡ, and then the models' means."""
    pull: Array
    """∂Γ/∂h, if the benchmark h is the outcome's mean and so an estimate; otherwise zero."""
    shares: Array

    @classmethod
    def of(cls, evidence: Evidence, estimated_benchmark: bool) -> "Noise":
        first, second = np.triu_indices(len(evidence.fits))
        products = np.zeros((len(evidence.u), len(first)))
        for u in evidence.fold_u:
            products += u[:, first] * u[:, second] / len(evidence.fold_u)
        terms = unit_terms(np.hstack([products, evidence.u]), evidence.cluster, evidence.weights)
        means = evidence.mean(evidence.u) * estimated_benchmark
        return cls(_blocks(evidence), _root(terms), -(means[:, None] + means), evidence.shares)

    @property
    def sizes(self) -> list[int]:
        """How many normals each block, and last the target, needs."""
        return [*(len(block.root) for block in self.blocks), len(self.target)]

    def errors(self, normals: Sequence[Array]) -> Errors:
        size, count = len(self.shares), len(normals[0])
        own, target = np.empty((count, size, size + 2)), normals[-1] @ self.target
        for z, block in zip(normals, self.blocks, strict=False):
            own[:, block.members] = (z @ block.root).reshape(count, -1, size + 2)
        first, second = np.triu_indices(size)
        gamma = np.empty((count, size, size))
        gamma[:, first, second] = gamma[:, second, first] = target[:, :-size]
        gamma -= own[..., :size] + own[..., :size].mT
        gamma += (own[..., -1] @ self.shares)[:, None, None] * self.pull
        return Errors(gamma, own[..., size], target[:, -size:])


def _blocks(evidence: Evidence) -> list[Block]:
    parts = evidence.corrections
    shared = [
        k for k, fit in enumerate(evidence.fits) if fit.clustered and parts[k].terms is not None
    ]
    blocks = [
        Block([k], _square_root(_covariance(part, fit.y_variance)), part.terms)
        for k, (part, fit) in enumerate(zip(parts, evidence.fits, strict=True))
        if k not in shared
    ]
    if shared:
        joint = pd.concat([parts[k].terms for k in shared], axis=1, sort=False).fillna(0)
        blocks.append(Block(shared, _root(joint.to_numpy()), joint))
    return blocks


def _covariance(part: SourceCorrection, y_variance: float) -> Array:
    whole = np.pad(part.covariance, (0, 1))
    if part.mean_covariance is None:  # a version 1 message: take a cluster as one row
        whole[-1, -1] = y_variance / part.n_clusters
    else:
        whole[-1] = whole[:, -1] = part.mean_covariance
    return whole


def _root(terms: Array) -> Array:
    """A matrix with the same cross product, and no more rows than it needs."""
    return terms if len(terms) < terms.shape[1] else _square_root(terms.T @ terms)


def _square_root(covariance: Array) -> Array:
    """From the correlations' symmetric root, so that neither units nor signs can sway a draw."""
    scale = np.sqrt(covariance.diagonal().clip(0))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    values[values < 1e-12] = 0
    return (vectors * np.sqrt(values)) @ vectors.T * scale
