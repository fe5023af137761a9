"""The standard errors of Σ_l q̂_l θ̂_l, for projections θ̂_l whose errors depend on those of q̂.

As in `joint_draws`, the weights are drawn from some standard normals z. Each θ̂_l's error is split
into a part that is linear in z, which is drawn with it, and a rest, whose variance is added.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drol_stats._assessment.reweighted import Reweighted
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._inference.covariance import loadings_on_normals, target_influence
from drol_stats._inference.draws import Draws
from drol_stats._inference.functionals import Functionals, unit_columns
from drol_stats._inference.joint_draws import quadratic_form, variance_of_draws
from drol_stats._inference.projection import Projected
from drol_stats._inference.skewness import variance_shortfall
from drol_stats._sampling import Sampling
from drol_stats._types import Array


class _Basis(NamedTuple):
    """The standard normals of one block, as combinations of some clusters' errors."""

    codes: Array
    vectors: Array
    normals: Array


@dataclass(frozen=True, eq=False)
class Mixing:
    weights: Array
    """The fit's own weights, on which the estimates are centred."""
    draws: Draws | None = None
    """It is None if the weights are known."""
    bases: Sequence[_Basis] = ()

    @classmethod
    def drawn(
        cls, weights: Array, draws: Draws, nuisance: NuisanceEstimates, reweighted: Reweighted
    ) -> "Mixing":
        """`nuisance` is the one that the `draws` were made from."""
        *of_blocks, of_target = draws.normals
        bases = []
        for block, normals in zip(draws.errors.blocks, of_blocks, strict=True):
            assert block.influence is not None
            codes = np.zeros(len(block.influence), dtype=int)
            for source in (reweighted.sources[s] for s in block.members):
                sampling = source.x.sampling
                rows = block.influence.index.get_indexer(sampling.labels)
                codes[rows] = _common_codes(sampling, source.cluster_codes)
            vectors = loadings_on_normals(block.influence.to_numpy(), block.root)
            bases.append(_Basis(codes, vectors, normals))
        target, influence = reweighted.target, target_influence(nuisance)
        if len(influence) == target.sampling.count:  # very many clusters are merged instead
            vectors = loadings_on_normals(influence, draws.errors.target_root)
            codes = _common_codes(target.sampling, target.cluster_codes)
            bases.append(_Basis(codes, vectors, of_target))
        return cls(weights, draws, bases)

    def mixed(self, sources: Sequence[Projected]) -> Functionals:
        estimates = np.array([source.estimates for source in sources])
        influence = np.array([source.influence for source in sources])
        centre = self.weights @ estimates
        at_weights = np.tensordot(self.weights, influence, 1)
        dfs = np.array([source.degrees_of_freedom for source in sources])
        parts = self.weights[:, None] ** 2 * np.sum(influence**2, axis=1)
        shares = np.divide(parts, parts.sum(axis=0), out=0 * parts, where=parts > 0)
        satterthwaite = 1 / np.sum(shares**2 / dfs[:, None], axis=0).clip(1e-12)
        degrees_of_freedom = np.minimum(satterthwaite, _by_kurtosis(at_weights))
        if self.draws is None:
            variance = np.sum(at_weights**2, axis=0) + _shortfall(sources, self.weights)
            return Functionals(centre, np.sqrt(variance), degrees_of_freedom, None)

        q = self.draws.weights
        shared = np.concatenate([b.vectors.T @ influence[:, b.codes] for b in self.bases], axis=1)
        normals = np.hstack([basis.normals for basis in self.bases])
        with_theta_fixed = q @ estimates
        by_weight = (q[:, :, None] * normals[:, None]).reshape(len(q), -1)
        drawn = with_theta_fixed + by_weight @ shared.reshape(-1, len(centre))
        mean_products = q.T @ q / len(q)
        rest = quadratic_form(mean_products, influence) - quadratic_form(mean_products, shared)
        variance = (
            variance_of_draws(self.draws, drawn, with_theta_fixed)
            + rest.clip(0)
            + _shortfall(sources, np.sqrt(mean_products.diagonal()))
            + (drawn[0] - centre) ** 2
        )
        return Functionals(centre, np.sqrt(variance), degrees_of_freedom, None)


def alone(source: Projected) -> Functionals:
    return Mixing(np.ones(1)).mixed([source])


def _shortfall(sources: Sequence[Projected], weights: Array) -> Array:
    pairs = zip(sources, weights, strict=True)
    return variance_shortfall([source.cumulants.times(weight) for source, weight in pairs])


def _common_codes(sampling: Sampling, by_row: Array) -> Array:
    """Return each cluster's code in the numbering that all the sources and the target share."""
    codes = np.zeros(sampling.count, dtype=int)
    codes[sampling.codes] = by_row
    return codes


def _by_kurtosis(influence: Array) -> Array:
    """Return 3 (Σψ²)² / Σψ⁴. It is the number of terms ψ if they are normal, and else fewer."""
    squares = unit_columns(influence) ** 2
    return 3 / np.sum(squares**2, axis=0).clip(1e-12)
