"""Step 3, at the target: the pieces of which each estimate of Γ is made."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from drol_stats import _equations
from drol_stats._crossfit.benchmark import Benchmark, benchmark_of
from drol_stats._crossfit.centring import Centring
from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_correction import SourceCorrection, bias_covariance
from drol_stats._crossfit.source_fit import (
    SourceFit,
    family_of,
    final_models,
    models_by_fold,
    row_shares,
)
from drol_stats._families import Family
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._learners.models import Models
from drol_stats._sampling import Sampling
from drol_stats._types import Array, Names


@dataclass(frozen=True, eq=False)
class NuisanceEstimates:
    """All that the target knows: the sources' results, and the models' predictions on its rows."""

    fits: tuple[SourceFit, ...]
    corrections: tuple[SourceCorrection, ...]
    benchmark: Benchmark
    centring: Centring
    target: Sampling
    h: Array
    """The benchmark on the target's rows, of shape (N,)."""
    u: Array
    """û = f̂ − h on the target's rows, of shape (N, L). Under `demean`, its columns are centred."""
    u_by_fold: tuple[Array, ...]
    """One array like `u` for the models of each split and fold; empty without corrections."""
    means: Array
    """Each f̂_l's mean on the target."""
    centres: Array
    """The constant that centring subtracted from each column of `u`."""
    centres_by_fold: tuple[Array, ...]
    offset: Array | None
    """The formula's offset, on the target; None if it has none."""
    pooled_rows_overlap: bool = False
    """Whether the target is known to lie within the range of the sources taken together."""

    @property
    def has_offset(self) -> bool:
        return self.offset is not None

    @property
    def names(self) -> Names:
        return tuple(fit.name for fit in self.fits)

    @property
    def family(self) -> Family:
        return family_of(self.fits)

    @property
    def is_partially_pooled(self) -> bool:
        return any(fit.borrowed for fit in self.fits)

    @property
    def row_shares(self) -> Array:
        return row_shares(self.fits)

    @property
    def guessed_mean(self) -> float:
        """The mean prediction that `demean` gives the robust model, if the target's is unknown."""
        return float(self.row_shares @ self.means)

    def annotated(self, **changes: Any) -> "NuisanceEstimates":
        """Return a copy with these fields changed, keeping the cached properties.

        The changes must therefore leave Γ̂ as it is.
        """
        nuisance = copy.copy(self)
        vars(nuisance).update(changes)
        return nuisance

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
        return np.column_stack([correction.bias for correction in self.corrections])

    @cached_property
    def onestep(self) -> Array:
        return _equations.onestep_gamma(self.fold_gram, self.bias)

    @cached_property
    def whitener(self) -> Array:
        return _equations.whitener(self.fold_gram)

    @cached_property
    def signal_share(self) -> Array:
        """s, the share of each column of D that is signal."""
        return np.array(
            [
                _equations.signal_share(self.whitener, correction.bias, bias_covariance(correction))
                for correction in self.corrections
            ]
        )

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

    The fold models are included if `with_folds` is true. Under `demean`, the predictions are
    centred here. The result has no corrections yet. The `sources` are given if they are at hand.
    """
    benchmark = benchmark_of(settings.benchmark, fits, sources)
    groups = [final_models(fits)]
    if with_folds:
        groups += models_by_fold(fits).values()
    models = [model for group in groups for model in group.models]
    owners = [f"{owner}, on the target" for group in groups for owner in group.owners]
    h = benchmark.at(target, "the target")
    values = Models(models, owners).predict(target)
    means = target.sampling.mean(values[:, : len(fits)])
    values -= h[:, None]
    removed = settings.centring.removed(target.sampling, values)
    values -= removed
    u, *u_by_fold = np.hsplit(values, len(groups))
    centres, *centres_by_fold = np.split(removed, len(groups))
    return NuisanceEstimates(
        fits=tuple(fits),
        corrections=(),
        benchmark=benchmark,
        centring=settings.centring,
        target=target.sampling,
        h=h,
        u=u,
        u_by_fold=tuple(u_by_fold),
        means=means,
        centres=centres,
        centres_by_fold=tuple(centres_by_fold),
        offset=target.offset,
    )
