"""Each source's best linear projection on chosen terms t(x), under the target's covariates.

With t̃ = t − E_Q t and V = E_Q[t̃ t̃'], the projection θ_l = V⁻¹ E_Q[t̃ f_l] has the doubly robust
estimate

    θ̂_l = V̂⁻¹ (mean_Q[t̃ f̂_l] + cov_l,ŵ[t, y − f̂_l]),

where f̂_l is out of fold. See Semenova and Chernozhukov (2021), Debiased machine learning of
conditional average treatment effects and other causal functions.

An offset is no effect of the terms, so it is taken out of f_l and y first. For counts that leaves
rates, and every mean above is then weighted by the rows' exposures.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drol_stats._assessment.reweighted import Reweighted
from drol_stats._families import Family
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


class Exposure(NamedTuple):
    """The offset of some rows, in the form μ = `added` + `factor` · (the mean with no offset)."""

    added: Array
    factor: Array

    @classmethod
    def of(cls, family: Family, offset: Array | None, n_rows: int) -> "Exposure":
        """An offset on the log-odds has no such form, and so stays in the mean."""
        if offset is None or family.exposure is None:
            return cls(np.zeros(n_rows), np.ones(n_rows))
        return cls(family.on_top_of(0.0, offset, n_rows), family.exposure(offset))

    def weighting(self, sampling: Sampling) -> Sampling:
        return sampling.reweighted(self.factor)

    def relative(self, sampling: Sampling) -> Array:
        """Return the column that turns a mean under `sampling` into one weighted by exposure."""
        return self.factor[:, None] / sampling.mean(self.factor)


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
    """The target's rows, weighted by their exposures too."""
    exposure: Exposure

    @classmethod
    def of(cls, target: Rows, groups: Sequence[Sequence[int]], exposure: Exposure) -> "Projection":
        which, sampling = np.concatenate(groups).astype(int), exposure.weighting(target.sampling)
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
        return cls(which, several, inverse_scale, inverses, z, sampling, exposure)

    @property
    def is_estimable(self) -> Array:
        return self.inverse_scale > 0

    def of_source(self, reweighted: Reweighted, s: int) -> Projected:
        source, ratios = reweighted.sources[s], reweighted.ratios[s]
        dual = self._dual_on_target
        without_offset = (
            reweighted.target.models[:, s] - self.exposure.added
        ) / self.exposure.factor
        f = self.sampling.centred(without_offset)
        own_dual = self._dual(source.x.rows.columns(self.which) * self.inverse_scale)
        exposure = Exposure.of(reweighted.nuisance.family, source.x.offset, len(source.y))
        terms = [
            _correction_terms(own_dual, -residuals, exposure, ratio.sampling)
            for ratio, residuals in zip(ratios, source.own_residuals, strict=True)
        ]
        corrections = [r.sampling.mean(own) for r, own in zip(ratios, terms, strict=True)]
        estimates = self.sampling.mean(dual * f[:, None]) + np.mean(corrections, axis=0)

        # The target's residuals are divided by one less their leverages, as in HC3.
        residuals = f[:, None] - self._group_sums(self.z * estimates)
        on_target = self.sampling.centred(dual * residuals / (1 - self._leverages))
        on_target *= self.exposure.relative(reweighted.target.sampling)
        errors = reweighted.errors
        influences = [
            errors.influence(source, ratio, on_target, own)
            for ratio, own in zip(ratios, terms, strict=True)
        ]
        first = ratios[0].sampling
        centred_dual = exposure.weighting(first).centred(own_dual) * self.inverse_scale
        a = first.shares[:, None] * centred_dual / first.mean(exposure.factor)
        return Projected(
            estimates * self.inverse_scale,
            np.mean(influences, axis=0) * self.inverse_scale,
            max(min(map(errors.degrees_of_freedom, ratios)), 1.0),
            terms[0] * self.inverse_scale,
            Cumulants.of(a, -source.own_residuals[0], first, exposure.relative(first)),
        )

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


def _correction_terms(
    dual: Array, residuals: Array, exposure: Exposure, sampling: Sampling
) -> Array:
    """Return the terms whose mean under `sampling` is V̂⁻¹ cov[t, y − f̂_l], per unit of exposure."""
    weighted = exposure.weighting(sampling)
    per_unit = weighted.centred(residuals / exposure.factor)
    products = weighted.centred(dual) * per_unit[:, None]
    # The mean is a ratio, whose error comes from each row's distance from it.
    return weighted.mean(products) + exposure.relative(sampling) * weighted.centred(products)
