"""Step 2, at each source: estimate the bias of everyone's models from held-out residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drol_stats import _equations
from drol_stats._crossfit.benchmark import Benchmark, benchmark_of
from drol_stats._crossfit.centring import Centring
from drol_stats._crossfit.nuisance import NuisanceEstimates, gather
from drol_stats._crossfit.ratios import CrossFittedRatio
from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_correction import SourceCorrection
from drol_stats._crossfit.source_fit import SourceFit, models_by_fold, out_of_fold
from drol_stats._errors import DrolValueError
from drol_stats._folds.plan import Fold, Plan
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.models import Models
from drol_stats._sampling import Sampling
from drol_stats._types import Array, Names, read_only


class OutOfFold(NamedTuple):
    """Predictions on one source's rows, by the models that were fitted without each row's fold."""

    u: Array
    """û_k for every source k, of shape (splits, rows, L)."""
    residuals: Array
    """f̂_l − y for the source's own model, of shape (splits, rows)."""
    h: Array
    """The benchmark, of shape (rows,)."""


@dataclass(frozen=True, eq=False)
class FoldModels:
    """Every source's models, by fold."""

    fits: Sequence[SourceFit]
    benchmark: Benchmark
    centring: Centring
    centres: Array
    """The constants that centring subtracts from f̂ − h to give û, of shape (splits, folds, L)."""

    @classmethod
    def gathered(cls, nuisance: NuisanceEstimates) -> "FoldModels":
        fits = nuisance.fits
        centres = np.reshape(nuisance.centres_by_fold, (-1, fits[0].n_folds, len(fits)))
        return cls(fits, nuisance.benchmark, nuisance.centring, centres)

    @classmethod
    def at_one_site(
        cls, fits: Sequence[SourceFit], target: Covariates | None, settings: Settings
    ) -> "FoldModels":
        """Collect the fold models at one site. They are run on the target only under `demean`."""
        if not settings.demean:
            zeros = np.zeros((len(fits[0].fold_models), fits[0].n_folds, len(fits)))
            return cls(fits, benchmark_of(settings.benchmark, fits), settings.centring, zeros)
        if target is None:
            raise DrolValueError(
                "`demean` centres the models on the target, so it needs `x_target`."
            )
        return cls.gathered(gather(fits, target, settings, with_folds=True))

    def position_of(self, source: Source) -> int:
        return self._names.index(source.name)

    def out_of_fold(self, source: Source, plan: Plan) -> OutOfFold:
        h = self.benchmark.at(source.x, f"source {source.name!r}")
        f = out_of_fold(self._by_fold, source.x, plan)
        centres = self.centres[np.arange(plan.n_splits)[:, None], plan.labels]
        return OutOfFold(f - h[:, None] - centres, f[..., self.position_of(source)] - source.y, h)

    @cached_property
    def _names(self) -> Names:
        return tuple(fit.name for fit in self.fits)

    @cached_property
    def _by_fold(self) -> dict[Fold, Models]:
        return models_by_fold(self.fits)


def correct_sources(
    sources: Sequence[Source],
    plans: Sequence[Plan],
    ratios: Sequence[CrossFittedRatio],
    models: FoldModels,
) -> list[SourceCorrection]:
    """Estimate each source's column of D, the bias of all the `models`, from its own rows."""
    corrections = []
    for source, plan, ratio in zip(sources, plans, ratios, strict=True):
        fit = models.fits[models.position_of(source)]
        _require_clusters(fit, source)
        held_out = models.out_of_fold(source, plan)
        _require_same_rows(fit, float(source.x.sampling.mean(held_out.residuals.T**2).mean()))
        by_split = [
            _row_terms(source.x.sampling, w, u, residuals, models.centring)
            for w, u, residuals in zip(ratio.w, held_out.u, held_out.residuals, strict=True)
        ]
        terms = np.column_stack(
            [np.mean(by_split, axis=0), _mean_terms(source, held_out.h, models.benchmark)]
        )
        corrections.append(_correction(source, terms, ratio, models))
    return corrections


def _row_terms(
    sampling: Sampling, w: Array, u: Array, residuals: Array, centring: Centring
) -> Array:
    """Return one split's terms by row, of shape (rows, L + 1).

    The means of the first L columns are this source's column of D, and that of the last is σ̂².
    """
    as_target = sampling.reweighted(w)
    residuals = centring.centred(as_target, residuals)
    u = centring.centred(as_target, u)  # this leaves D as it is, and allows for the centring in S
    bias = _equations.bias_terms(w, u, residuals)
    sigma2 = _equations.noise_variance(w, residuals, sampling.shares)
    # σ̂² is a ratio of two means. To first order, its error is the mean of these deviations.
    deviations = w / sampling.mean(w) * (residuals**2 - sigma2)
    return np.column_stack([bias, sigma2 + deviations])


def _mean_terms(source: Source, h: Array, benchmark: Benchmark) -> Array:
    """Return a term for each row, whose mean is this source's part in the error of "mean"."""
    return source.y if benchmark.constant is None else (source.y - h) / benchmark.sensitivity


def _correction(
    source: Source, terms: Array, ratio: CrossFittedRatio, models: FoldModels
) -> SourceCorrection:
    """Build a source's correction from its terms by row.

    `terms` has shape (rows, L + 2). Its columns are for D, σ̂² and the outcome's mean.
    """
    sampling, fits = source.x.sampling, models.fits
    means = sampling.mean(terms[:, :-1])
    influence = sampling.influence(terms)
    covariance: Any = None  # it is not stored if its terms take less room
    if len(influence) >= influence.shape[1]:
        covariance = read_only(influence[:, :-1].T @ influence[:, :-1])
    return SourceCorrection(
        name=source.name,
        sources=tuple(fit.name for fit in fits),
        bias=read_only(means[:-1]),
        noise_variance=max(float(means[-1]), 0.0),
        covariance=covariance,
        n_clusters=sampling.count,
        ratio=ratio.name,
        effective_rows=float(np.mean([sampling.reweighted(w).effective_rows for w in ratio.w])),
        largest_ratio=float(ratio.w.max()),
        separable_folds=ratio.separable_folds,
        clipped_rows=ratio.clipped_rows,
        fingerprints=tuple(fit.fingerprint for fit in fits),
        benchmark=models.benchmark.constant,
        target_rows=None,
        target_means=None,
        ratios=read_only(ratio.w),
        ratio_models=ratio.models,
        mean_covariance=read_only(influence[:, -1] @ influence),
        terms=pd.DataFrame(influence, sampling.labels, copy=False),
        demean=models.centring.demean,
        built_in_ratio=ratio.is_built_in,
    )


def _require_clusters(fit: SourceFit, source: Source) -> None:
    if fit.clustered and not source.x.sampling.is_clustered:
        raise DrolValueError(
            f"Source {source.name!r} was fitted with `cluster`. Pass it to `correct_source` too, "
            "or the correction's variance would be too small."
        )


def _require_same_rows(fit: SourceFit, mse: float) -> None:
    """Refuse rows or folds that do not reproduce the fit's out-of-fold mean squared error.

    A message between sites holds no fold labels, so that error is the only check on the folds.
    """
    if fit.folds is not None and not isinstance(fit.model, LinearModel):
        return  # the folds are at hand, and a user's model need not predict the same twice
    rounding = 1e-12 * np.hypot(fit.y_mean, np.sqrt(fit.y_variance))
    if not np.isclose(np.sqrt(mse), np.sqrt(fit.mse), rtol=1e-7, atol=rounding):
        raise DrolValueError(
            f"The rows or folds of source {fit.name!r} are not those that its models were fitted "
            "on. Pass `correct_source` the x, y, `folds`, `cluster`, `sample_weight` and `seed` "
            "of `fit_source`."
        )
