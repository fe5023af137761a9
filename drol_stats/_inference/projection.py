"""Each source's best linear projection on chosen terms t(x), under the target's covariates.

With t̃ = t − E_Q t and V = E_Q[t̃ t̃'], the projection θ_l = V⁻¹ E_Q[t̃ f_l] has the doubly robust
estimate

    θ̂_l = V̂⁻¹ (mean_Q[t̃ f̂_l] + cov_l,ŵ[t, y − f̂_l]),

where f̂_l is out of fold. See Semenova and Chernozhukov (2021), Debiased machine learning of
conditional average treatment effects and other causal functions.

Under `demean`, the moved f̃_l and ỹ take the places of f̂_l and y. An additive offset is no effect of
the terms, so it is taken out of f_l first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drol_stats._assessment.reweighted import Reweighted
from drol_stats._inference.skewness import Cumulants
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._solver.aliasing import independent_columns
from drol_stats._types import Array

_MOST_LEVERAGE = 0.9


class Projected(NamedTuple):
    """One source's estimates for m columns."""

    estimates: Array
    influence: Array
    """Each cluster's part in their errors, of shape (clusters, m), by the common codes."""
    degrees_of_freedom: float
    correction_terms: Array
    """The terms of the correction on the source's rows, in the first split."""
    cumulants: Cumulants
    """Those of the correction's error, in the first split."""


@dataclass(frozen=True, eq=False)
class Projection:
    """Some groups of columns on the target. Each group is projected on by itself."""

    which: Array
    groups: Sequence[Array]
    """The estimable columns of each group that has several, as positions in `which`."""
    inverse_scale: Array
    """It is 0 for a column that is constant on the target, or aliased within its group."""
    inverses: Sequence[Array]
    """The inverse of each group's correlation matrix."""
    z: Array
    """The standardised columns on the target's rows."""
    sampling: Sampling

    @classmethod
    def of(cls, target: Rows, groups: Sequence[Sequence[int]]) -> "Projection":
        which, sampling = np.concatenate(groups).astype(int), target.sampling
        z = sampling.centred(target.columns(which))
        scale, varies = np.sqrt(sampling.mean(z**2)), target.moments.scale[which] > 0
        inverse_scale = np.divide(1.0, scale, out=np.zeros(len(which)), where=varies)
        z *= inverse_scale
        roots = np.sqrt(sampling.shares)[:, None]
        several, inverses, start = [], [], 0
        for size in map(len, groups):
            if size > 1:
                own = np.arange(start, start + size)
                kept = own[independent_columns(z[:, own] * roots * np.sqrt(len(z)))]
                aliased = np.setdiff1d(own, kept)
                z[:, aliased] = inverse_scale[aliased] = 0
                several.append(kept)
                inverses.append(np.linalg.inv((z[:, kept] * roots).T @ (z[:, kept] * roots)))
            start += size
        return cls(which, several, inverse_scale, inverses, z, sampling)

    @property
    def is_estimable(self) -> Array:
        return self.inverse_scale > 0

    def of_source(self, reweighted: Reweighted, s: int) -> Projected:
        source, ratios, nuisance = reweighted.sources[s], reweighted.ratios[s], reweighted.nuisance
        dual, f = self._dual_on_target, reweighted.target.models[:, s]
        if nuisance.offset is not None and nuisance.family.is_linear:
            f = f - nuisance.offset
        f = self.sampling.centred(f)
        own_dual = self._dual(source.x.rows.columns(self.which) * self.inverse_scale)
        # A covariance centres both its factors, with or without `demean`.
        residuals = [replace(own, is_moved=True) for own in source.residuals]
        terms = [
            own.centred(ratio.sampling, own_dual) * own.moved(ratio.sampling)[:, None]
            for ratio, own in zip(ratios, residuals, strict=True)
        ]
        corrections = [r.sampling.mean(own) for r, own in zip(ratios, terms, strict=True)]
        added = reweighted.for_common_mean(s, dual)
        estimates = (
            self.sampling.mean(dual * f[:, None]) + np.mean(corrections, axis=0) + added.estimate
        )

        # The target's residuals are divided by one less their leverages, as in HC3.
        unexplained = f[:, None] - self._group_sums(self.z * estimates)
        on_target = (
            self.sampling.centred(dual * unexplained / (1 - self._leverages)) + added.on_target
        )
        errors = reweighted.errors
        influences = [
            errors.influence(source, ratio, on_target, own)
            for ratio, own in zip(ratios, terms, strict=True)
        ]
        first, own = ratios[0].sampling, residuals[0]
        a = first.shares[:, None] * own.centred(first, own_dual) * self.inverse_scale
        return Projected(
            estimates * self.inverse_scale,
            (np.mean(influences, axis=0) + added.influence) * self.inverse_scale,
            max(min(map(errors.degrees_of_freedom, ratios)), 1.0),
            terms[0] * self.inverse_scale,
            Cumulants.of(a, own.real * own.stretch, first),
        )

    def of_sources(self, reweighted: Reweighted) -> list[Projected]:
        """Project every source. One that takes the others' slopes takes their projections too."""
        found = [self.of_source(reweighted, s) for s in range(len(reweighted.sources))]
        for s, shares in reweighted.nuisance.stand_ins.items():
            found[s] = found[s]._replace(
                estimates=shares @ [own.estimates for own in found],
                influence=np.tensordot(shares, [own.influence for own in found], 1),
                cumulants=found[s].cumulants.times(0),
            )
        return found

    @cached_property
    def _dual_on_target(self) -> Array:
        return self._dual(self.z)

    @cached_property
    def _leverages(self) -> Array:
        distances = self._group_sums(self._dual_on_target * self.z)
        return (self.sampling.shares[:, None] * (1 + distances)).clip(max=_MOST_LEVERAGE)

    def _dual(self, z: Array) -> Array:
        """Return z V⁻¹, where V is block diagonal, with a block for each group."""
        dual = z.copy()
        for group, inverse in zip(self.groups, self.inverses, strict=True):
            dual[:, group] = z[:, group] @ inverse
        return dual

    def _group_sums(self, values: Array) -> Array:
        """Replace each column, in place, by the sum of the columns of its group."""
        for group in self.groups:
            values[:, group] = values[:, group].sum(axis=1, keepdims=True)
        return values
