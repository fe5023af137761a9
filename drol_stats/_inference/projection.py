"""Each source's best linear projection on chosen terms t(x), under the target's covariates.

With t̃ = t − E_Q t and V = E_Q[t̃ t̃'], the projection θ_l = V⁻¹ E_Q[t̃ f_l] has the doubly robust
estimate

    θ̂_l = V̂⁻¹ (mean_Q[t̃ f̂_l] + cov_l,ŵ[t, y − f̂_l]),

where f̂_l is out of fold. See Semenova and Chernozhukov (2021), Debiased machine learning of
conditional average treatment effects and other causal functions.

The weights ŵ never balance the products of every term with every column. So the correction is also
*calibrated*, as a survey's regression estimator is. For a few features B along which the model may
err, t gains the combination of B that makes cov_l,ŵ[t, B] equal cov_Q[t, B].

To first order, the error of θ̂_l is that of the mean of V⁻¹ t̃ (f̂_l − mean f̂_l − t̃'θ̂_l) on the
target, plus that of the weighted mean of V⁻¹ t̃ (y − f̂_l) in the source.

Under `demean`, the moved f̃_l and ỹ take the places of f̂_l and y. An additive offset is no effect of
the terms, so it is taken out of f_l first.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drol_stats._estimator.intercepts import Residuals
from drol_stats._estimator.pieces import has_variation
from drol_stats._inference.draws import Draws
from drol_stats._inference.influence import Estimates, cumulants, freedom_by_kurtosis
from drol_stats._inference.meta import SideBySide
from drol_stats._inference.overlap import OverlapDoubt
from drol_stats._inference.reweighted import MOST_LEVERAGE, Reweighted
from drol_stats._inference.union import alone, mixture
from drol_stats._parallel import Runner
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._solver.dependent_columns import independent_columns
from drol_stats._types import Array

_ROWS_PER_FEATURE, _MOST_FEATURES = 10, 20
_RIDGE = 0.01  # for a feature that hardly varies in the source
_CHECKED_COLUMNS = 500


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

    def table(
        self,
        reweighted: Reweighted,
        weights: Array | None,
        draws: Draws | None,
        level: float,
        runner: Runner,
    ) -> tuple[Array, Iterator[OverlapDoubt]]:
        """Return the table of the mixture with these `weights`, or without them each source's.

        Its shape is (tables, columns, 5). A column has no interval if most of the weight lies on
        sources in which it is constant, or on one in which a single cluster decides it.
        """
        count, nuisance, values, terms = len(reweighted.sources), reweighted.nuisance, [], []

        def parts() -> Iterator[Estimates]:
            for s in runner.showing(range(count), "Sources"):
                estimates, own = self._of_source(reweighted, s)
                values.append(estimates.values)
                terms.append(own[:, :_CHECKED_COLUMNS])
                yield estimates

        donors = nuisance.standing_in(np.eye(count))
        if weights is None:
            mixtures, found = np.eye(count), [alone(part, reweighted.clusters) for part in parts()]
        else:
            mixtures = (donors @ weights)[None]
            union = mixture(parts(), weights, reweighted.clusters, draws, donors)
            found = [union.holding(mixtures[0] @ values)]
        table = np.array([own.table(level) for own in found])
        table[..., 0] = mixtures @ values
        is_constant, is_decided = self._unsupported(reweighted)
        table[(mixtures @ is_constant > 1 / 2) | ((mixtures > 1 / 2) @ is_decided), 1:] = np.nan
        if weights is None:
            table[self._unidentified(reweighted), 1:] = np.nan
            table[list(nuisance.stand_ins)] = np.nan
        elif draws is not None:
            mixtures = np.maximum(mixtures, donors @ draws.weights.mean(axis=0))
        return table, _doubts(reweighted, terms, mixtures, table[:, :_CHECKED_COLUMNS, 1])

    def side_by_side(
        self, reweighted: Reweighted, runner: Runner
    ) -> tuple[SideBySide, Iterator[OverlapDoubt]]:
        """A source is left out of a column that it cannot identify, or that one cluster decides."""
        nuisance, terms = reweighted.nuisance, []
        is_left_out = np.logical_or(*self._unsupported(reweighted)) | self._unidentified(reweighted)
        is_left_out[[not has_variation(fit) for fit in nuisance.fits]] = True

        def parts() -> Iterator[Estimates]:
            for s in runner.showing(range(len(is_left_out)), "Sources"):
                estimates, own = self._of_source(reweighted, s)
                terms.append(np.where(is_left_out[s], 0, own)[:, :_CHECKED_COLUMNS])
                yield replace(estimates, values=np.where(is_left_out[s], np.nan, estimates.values))

        found = SideBySide.of(parts(), nuisance.row_shares, reweighted.clusters)
        errors = found.average.errors[:, :_CHECKED_COLUMNS]
        return found, _doubts(reweighted, terms, nuisance.row_shares[None], errors)

    def _unsupported(self, reweighted: Reweighted) -> tuple[Array, Array]:
        """Flag the columns that are constant in each source, and those that one cluster decides."""
        columns = [(own.x.sampling, own.x.rows.columns(self.which)) for own in reweighted.sources]
        return (
            np.array([np.ptp(own, axis=0) == 0 for _, own in columns]),
            np.array([sampling.is_decided_by_one_cluster(own) for sampling, own in columns]),
        )

    def _unidentified(self, reweighted: Reweighted) -> Array:
        """Flag the columns that each source lacks, and those aliased there within their group."""
        flags = np.zeros((len(reweighted.sources), len(self.which)), dtype=bool)
        for own, source in zip(flags, reweighted.data.sources, strict=True):
            own[:] = source.lacking is not None and np.isin(self.which, source.lacking.which)
            for group in (
                group[~own[group]] for group in self.groups if len(group) < len(source.y)
            ):
                z = source.x.sampling.centred(source.x.rows.columns(self.which[group]))
                z *= self.inverse_scale[group]
                values, vectors = np.linalg.eigh(z.T @ z / len(z))
                own[group] = np.linalg.norm(vectors[:, values < 1e-12], axis=1) > 1e-4
        return flags

    def _of_source(self, reweighted: Reweighted, s: int) -> tuple[Estimates, Array]:
        """Return the source's estimates, and its rows' terms of their corrections in one split."""
        source, ratios, nuisance = reweighted.sources[s], reweighted.ratios[s], reweighted.nuisance
        dual, f = self._dual_on_target, reweighted.target.models[:, s]
        if nuisance.offset is not None and nuisance.family.is_linear:
            f = f - nuisance.offset
        f = self.sampling.centred(f)
        own_dual = self._dual(source.x.rows.columns(self.which) * self.inverse_scale)
        # A covariance centres both its factors, with or without `demean`.
        residuals = [replace(own, is_moved=True) for own in source.residuals]
        duals = [
            self._calibrated(own_dual, reweighted, s, k, own) for k, own in enumerate(residuals)
        ]
        triples = zip(duals, ratios, residuals, strict=True)
        terms = [t * own.moved(ratio.sampling)[:, None] for t, ratio, own in triples]
        corrections = [r.sampling.mean(own) for r, own in zip(ratios, terms, strict=True)]
        shortfall, of_mean = reweighted.for_common_mean(s, dual)
        values = (self.sampling.shares * f) @ dual + np.mean(corrections, axis=0) + shortfall

        # The target's residuals are divided by one less their leverages, as in HC3.
        unexplained = f[:, None] - self._group_sums(self.z * values)
        own, common = reweighted.influence(s, dual * unexplained / (1 - self._leverages), terms)
        first, unit = ratios[0].sampling, self.inverse_scale
        directions = first.shares[:, None] * duals[0] * unit
        # Few clusters may decide an estimate through their residuals, or through their terms alone.
        by_terms = freedom_by_kurtosis(np.sqrt(first.sums(directions**2))) / 3 - 1
        estimates = Estimates(
            s,
            np.where(self.is_estimable, values * unit, np.nan),
            own * unit,
            np.minimum(freedom_by_kurtosis(own), by_terms).clip(
                1, max(reweighted.degrees_of_freedom(s), 1)
            ),
            cumulants(
                directions,
                residuals[0].real * residuals[0].stretch,
                first,
            ),
            (common + of_mean) * unit,
        )
        return estimates, terms[0] * unit

    def _calibrated(
        self, t: Array, reweighted: Reweighted, s: int, split: int, residuals: Residuals
    ) -> Array:
        """Centre and calibrate the terms t. A link multiplies the model's errors by V(f̃)."""
        columns, sampling = reweighted.columns, reweighted.ratios[s][split].sampling
        t, target, rows = residuals.centred(sampling, t), columns.target, columns.sample.positions
        f = reweighted.target.models[rows, s]
        relevance = np.abs(
            (target.sampling.shares * target.sampling.centred(f)) @ target.z[:, 1:-2]
        )
        count = min(int(sampling.effective_count / _ROWS_PER_FEATURE), _MOST_FEATURES)
        chosen = 1 + np.argsort(-relevance, kind="stable")[:count]
        here, there = columns.on(reweighted.sources[s], split), target.z
        if count < columns.n_plain:  # û and the spreads stand for the other columns
            spreads, chosen = reweighted.overlaps[s].spreads, np.append(chosen, -2)
            here, there = (
                np.c_[here[:, chosen], spreads.on_source],
                np.c_[there[:, chosen], spreads.on_target],
            )
        else:
            here, there = here[:, chosen], there[:, chosen]

        nuisance = reweighted.nuisance
        variance = nuisance.family.variance(f) if nuisance.has_moved_slopes else np.ones(len(f))
        here, there = (
            residuals.centred(sampling, here),
            target.sampling.reweighted(variance).centred(there),
        )
        weighted = here * (sampling.shares * residuals.variance)[:, None]
        wanted = (there * (target.sampling.shares * variance)[:, None]).T @ self._dual_on_target[
            rows
        ]
        ridge = _RIDGE * sampling.mean(residuals.variance) * np.eye(here.shape[1])
        return t + here @ np.linalg.solve(weighted.T @ here + ridge, wanted - weighted.T @ t)

    @cached_property
    def _dual_on_target(self) -> Array:
        return self._dual(self.z)

    @cached_property
    def _leverages(self) -> Array:
        distances = self._group_sums(self._dual_on_target * self.z)
        return (self.sampling.shares[:, None] * (1 + distances)).clip(max=MOST_LEVERAGE)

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


def _doubts(
    reweighted: Reweighted, terms: Sequence[Array], mixtures: Array, errors: Array
) -> Iterator[OverlapDoubt]:
    """Yield the doubts that could move an effect of one of the `mixtures` by a standard error."""
    for weights, own_errors in zip(mixtures, errors, strict=True):
        (checked,) = np.nonzero(own_errors > 0)
        for s in np.flatnonzero((weights * len(weights) > 0.05) & (len(checked) > 0)).tolist():
            scaled = terms[s][:, checked] * weights[s] / own_errors[checked]
            error = np.linalg.norm(reweighted.ratios[s][0].sampling.influence(scaled), axis=0).max()
            yield from (
                each for each in reweighted.overlaps[s].doubts(scaled, error) if each.excess > 1
            )
