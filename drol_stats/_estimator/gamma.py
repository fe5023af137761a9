"""Step 3, at the target: the pieces of which each estimate of Γ is made."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drol_stats import _equations
from drol_stats._data.sources import Covariates, Source
from drol_stats._estimator.benchmark import Benchmark, benchmark_of
from drol_stats._estimator.intercepts import CommonMean, known_mean, links_of, standing_in
from drol_stats._estimator.pieces import (
    SourceCorrection,
    SourceFit,
    family_of,
    final_models,
    models_by_fold,
    row_shares,
)
from drol_stats._estimator.settings import Settings
from drol_stats._families import Family
from drol_stats._models.predicting import Models
from drol_stats._sampling import Sampling
from drol_stats._types import Array, Names


@dataclass(frozen=True, eq=False)
class NuisanceEstimates:
    """All that the target knows: the sources' results, and the models' predictions on its rows."""

    fits: tuple[SourceFit, ...]
    corrections: tuple[SourceCorrection, ...]
    benchmark: Benchmark
    target: Sampling
    h: Array
    """The benchmark on the target's rows, of shape (N,)."""
    u: Array
    """û = f̂ − h on the target's rows, of shape (N, L). Under `demean` it is f̃ − h, centred."""
    u_by_fold: tuple[Array, ...]
    """One array like `u` for the models of each split and fold; empty without corrections."""
    means: Array
    """Each f̂_l's mean on the target."""
    common_mean: CommonMean | None
    """The mean to which `demean` moves the models; None without that option."""
    offset: Array | None
    """The formula's offset, on the target; None if it has none, or if that is an exposure."""
    pooled_rows_overlap: bool = False
    """Whether the target is known to lie within the range of the sources taken together."""

    @property
    def has_offset(self) -> bool:
        return self.fits[0].has_offset

    @cached_property
    def names(self) -> Names:
        return tuple(fit.name for fit in self.fits)

    @cached_property
    def family(self) -> Family:
        return family_of(self.fits)

    @property
    def is_partially_pooled(self) -> bool:
        return any(fit.borrowed for fit in self.fits)

    @cached_property
    def row_shares(self) -> Array:
        return row_shares(self.fits)

    @cached_property
    def centre(self) -> float:
        """The constant that centring took from every û, so that the models are h + centre + û."""
        if self.common_mean is None:
            return 0.0
        return self.common_mean.value - float(self.target.mean(self.h))

    def at(self, x: Covariates) -> Array:
        """Return the final models' predictions, moved under `demean`, of shape (rows, L)."""
        models = final_models(self.fits)
        if self.common_mean is None:
            return models.predict(x)
        return self.common_mean.moved(links_of(self.fits, models, x, self.family))

    @property
    def on_target(self) -> Array:
        """The models f̂_l, or under `demean` f̃_l, on the target's rows."""
        return (self.h + self.centre)[:, None] + self.u

    @property
    def has_moved_slopes(self) -> bool:
        """Whether the errors of m and the c_l reach Γ̂, as they do if there is a link."""
        return self.common_mean is not None and not self.family.is_linear

    def standing_in(self, values: Array) -> Array:
        """Under `demean`, give a source without slopes the others' mean along the last axis."""
        return values if self.common_mean is None else standing_in(values, self.common_mean.donors)

    @cached_property
    def stand_ins(self) -> dict[int, Array]:
        """For each source that takes the others' slopes, by position, their shares in them."""
        if self.common_mean is None or (donors := self.common_mean.donors) is None:
            return {}
        return {s: donors[:, s] for s in np.flatnonzero(donors.diagonal() == 0).tolist()}

    def at_mean(self, target_mean: float | None) -> "NuisanceEstimates":
        """Move the models to another mean. That must leave the corrections, if any, as they are."""
        old, family = self.common_mean, self.family
        assert old is not None
        value = float(self.row_shares @ self.means)
        if target_mean is not None:
            value = known_mean(family, target_mean, self.target)
        links = family.link_of(self.on_target)
        steps, u = family.shifts_to(value, links, self.target), self.u
        if not family.is_linear:
            u = self.target.centred(family.mean(links + steps) - self.h[:, None])
        new = replace(old, value=value, is_known=target_mean is not None, shifts=old.shifts + steps)
        return replace(self, u=u, common_mean=new)

    @cached_property
    def plugin(self) -> Array:
        """The plug-in estimate of Γ: the Gram matrix G(û) = mean_Q(û û'), of shape (L, L)."""
        return _equations.gram(self.u, self.target.shares)

    @cached_property
    def fold_gram(self) -> Array:
        """Ḡ, the mean of the fold models' Gram matrices on the target, of shape (L, L)."""
        return _equations.fold_gram(self.u_by_fold, self.target.shares)

    @cached_property
    def bias(self) -> Array:
        """The estimated bias D, of shape (L, L), whose column l comes from source l."""
        return self.standing_in(np.column_stack([part.bias for part in self.corrections]))

    @cached_property
    def onestep(self) -> Array:
        gamma = _equations.onestep_gamma(self.fold_gram, self.bias)
        if not self.has_moved_slopes:
            return gamma
        residuals = np.array([correction.mean_residual for correction in self.corrections])
        return gamma + self.guess_shortfall(residuals) * (self.mean_effects + self.mean_effects.T)

    @cached_property
    def mean_effects(self) -> Array:
        """g_kl = E_Q[û_k V(f̃_l)] / E_Q[V(f̃_l)], the derivative of cov_Q(û_k, f̃_l) in m."""
        weights = self.family.variance(self.on_target) * self.target.shares[:, None]
        return self.u.T @ weights / weights.sum(axis=0)

    def guess_shortfall(self, mean_residuals: Array) -> float:
        """Estimate Σ q̄_l E_Q[f_l] − m, given the reweighted means of y − f̂_l."""
        mean = self.common_mean
        assert mean is not None
        return (
            0.0 if mean.is_known else mean.of_folds + self.row_shares @ mean_residuals - mean.value
        )

    @cached_property
    def unit_variances(self) -> Array:
        """E_Q[V(f̃_l)], which a source's dispersion multiplies to give σ̂² under `demean`."""
        if not self.has_moved_slopes:
            return np.ones(len(self.fits))
        return self.target.mean(self.family.variance(self.on_target))

    @property
    def exposure_ratios(self) -> Array:
        """The factors that turn the noise variance of a source's rates into the target's."""
        return np.array([fit.mean_exposure for fit in self.fits]) / self.target.mean_exposure

    @cached_property
    def whitener(self) -> Array:
        return _equations.whitener(self.fold_gram)

    @cached_property
    def signal_share(self) -> Array:
        """s, the share of each column of D that is signal."""
        shares = [
            _equations.signal_share(self.whitener, part.bias, part.covariance[:-1, :-1])
            for part in self.corrections
        ]
        return self.standing_in(np.array(shares))

    @cached_property
    def calibration(self) -> Array:
        """The calibration matrix B, of shape (L, L). The calibrated models are h + û B."""
        return _equations.calibration(self.whitener, self.bias, self.signal_share)

    @cached_property
    def calibrated(self) -> Array:
        return _equations.calibrated_gamma(self.u, self.calibration, self.target.shares)

    @cached_property
    def model_variance(self) -> Array:
        """Each fold model's variance on the target, by the jackknife over folds; 0 without any.

        The jackknife's factor is K − 1 for a model of all rows, and so K for a model of a share (K
        − 1) / K of them. The jackknife overstates the variance of trees, so the result is capped at
        the out-of-fold squared error.
        """
        if not self.u_by_fold:
            return np.zeros(len(self.fits))
        spread = np.array(
            [
                self.target.mean(np.var([u[:, k] for u in self.u_by_fold], axis=0))
                for k in range(len(self.fits))
            ]
        )
        noise = [correction.noise_variance for correction in self.corrections]
        return np.minimum(self.fits[0].n_folds * spread, noise)


def gather(
    fits: Sequence[SourceFit],
    target: Covariates,
    settings: Settings,
    with_folds: bool,
    sources: Sequence[Source] = (),
) -> NuisanceEstimates:
    """Predict on the target's rows with all the models, in one pass.

    The fold models are included if `with_folds` is true. Under `demean`, the models are
    moved to one mean here. The result has no corrections yet. The `sources` are given if they are
    at hand.
    """
    benchmark = benchmark_of(settings.benchmark, fits, sources)
    groups = [final_models(fits)]
    if with_folds:
        groups += models_by_fold(fits).values()
    models = [model for group in groups for model in group.models]
    owners = [f"{owner}, on the target" for group in groups for owner in group.owners]
    h = benchmark.at(target, "the target")
    sampling, common_mean = target.sampling, None
    if settings.demean:
        values = links_of(fits, Models(models, owners), target, family_of(fits))
        common_mean = CommonMean.of(fits, values, sampling, settings.target_mean)
        for links, shifts in zip(np.hsplit(values, len(groups)), common_mean.shifts, strict=True):
            np.subtract(common_mean.moved(links, shifts), h[:, None], out=links)
            links -= sampling.mean(links)
        means = common_mean.own_means
    else:
        values = Models(models, owners).predict(target)
        means = sampling.mean(values[:, : len(fits)])
        values -= h[:, None]
    u, *u_by_fold = np.hsplit(values, len(groups))
    return NuisanceEstimates(
        fits=tuple(fits),
        corrections=(),
        benchmark=benchmark,
        target=sampling,
        h=h,
        u=u,
        u_by_fold=tuple(u_by_fold),
        means=means,
        common_mean=common_mean,
        offset=target.offset,
    )
