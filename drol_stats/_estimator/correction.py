"""Step 2, at each source: estimate the bias of everyone's models from held-out residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drol_stats import _equations
from drol_stats._data.folds import Fold, Plan
from drol_stats._data.sources import Covariates, Source
from drol_stats._estimator.benchmark import Benchmark, benchmark_of
from drol_stats._estimator.gamma import NuisanceEstimates, gather
from drol_stats._estimator.intercepts import CommonMean, Residuals, links_of
from drol_stats._estimator.pieces import SourceCorrection, SourceFit, models_by_fold, out_of_fold
from drol_stats._estimator.ratios import CrossFittedRatio
from drol_stats._estimator.settings import Settings
from drol_stats._families import FAMILIES
from drol_stats._messages import DrolValueError
from drol_stats._models.linear import LinearModel
from drol_stats._models.predicting import Models
from drol_stats._sampling import Sampling
from drol_stats._types import Array, Names, read_only


class OutOfFold(NamedTuple):
    """Predictions on one source's rows, by the models that were fitted without each row's fold."""

    u: Array
    """û_k for every source k, of shape (splits, rows, L)."""
    residuals: list[Residuals]
    """Those of the source's own model, in each split."""
    h: Array
    """The benchmark, of shape (rows,)."""


@dataclass(frozen=True, eq=False)
class FoldModels:
    """Every source's models, by fold."""

    fits: Sequence[SourceFit]
    benchmark: Benchmark
    on_target: NuisanceEstimates | None
    """Under `demean`, the models on the target, which decide how they are moved."""

    @classmethod
    def gathered(cls, nuisance: NuisanceEstimates) -> "FoldModels":
        return cls(nuisance.fits, nuisance.benchmark, nuisance if nuisance.common_mean else None)

    @property
    def common_mean(self) -> CommonMean | None:
        return None if self.on_target is None else self.on_target.common_mean

    @classmethod
    def at_one_site(
        cls, fits: Sequence[SourceFit], target: Covariates | None, settings: Settings
    ) -> "FoldModels":
        """Collect the fold models at one site. They are run on the target only under `demean`."""
        if not settings.demean:
            return cls(fits, benchmark_of(settings.benchmark, fits), None)
        if target is None:
            raise DrolValueError(
                "`demean`, which is the default in the binomial and Poisson families, moves the "
                "models to one mean on the target. So it needs `x_target`."
            )
        return cls.gathered(gather(fits, target, settings, with_folds=True))

    def position_of(self, source: Source) -> int:
        return self._names.index(source.name)

    def out_of_fold(self, source: Source, plan: Plan) -> OutOfFold:
        h = self.benchmark.at(source.x, f"source {source.name!r}")
        own, mean, y = self.position_of(source), self.common_mean, source.y
        if mean is None or self.on_target is None:
            f = out_of_fold(self._by_fold, source.x, plan)
            return OutOfFold(f - h[:, None], [Residuals.unmoved(y, each[:, own]) for each in f], h)
        links = plan.assemble(
            {
                fold: links_of(
                    self.fits,
                    self._by_fold[fold],
                    source.x.subset(plan.held_out(fold)),
                    mean.family,
                )
                for fold in plan.folds
            }
        )
        shifts = mean.shifts[1:].reshape(plan.n_splits, plan.n_folds, -1)
        moved = mean.moved(links, shifts[np.arange(plan.n_splits)[:, None], plan.labels])
        family = self.on_target.family
        pairs = zip(family.mean(links[..., own]), moved[..., own], strict=True)
        residuals = [Residuals.of(family, y, *pair) for pair in pairs]
        return OutOfFold(moved - (h + self.on_target.centre)[:, None], residuals, h)

    def squared_noise(self, source: Source, residuals: Residuals, sampling: Sampling) -> Array:
        """Return each row's term of σ̂²: its squared residual, on the scale of the moved model."""
        if self.on_target is None:
            return residuals.real**2
        unit = self.on_target.unit_variances[self.position_of(source)]
        if self.on_target.family.has_event:
            return np.full(len(source.y), unit)
        return unit * residuals.pearson(sampling)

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
        squares = np.mean([residuals.real**2 for residuals in held_out.residuals], axis=0)
        _require_same_rows(fit, float(source.x.sampling.mean(squares)))
        by_split = [
            _row_terms(source, w, u, residuals, held_out.h, models)
            for w, u, residuals in zip(ratio.w, held_out.u, held_out.residuals, strict=True)
        ]
        corrections.append(_correction(source, np.mean(by_split, axis=0), ratio, models))
    return corrections


def _row_terms(
    source: Source, w: Array, u: Array, residuals: Residuals, h: Array, models: FoldModels
) -> Array:
    """Return one split's terms by row, of shape (rows, L + 2).

    The means of the first L columns are this source's column of D, and that of the next is σ̂². The
    last is for the error of an estimated mean: that of `demean`, or else of benchmark="mean".
    """
    sampling = source.x.sampling
    as_target = sampling.reweighted(w)
    bias = _equations.bias_terms(w, residuals.centred(as_target, u), -residuals.moved(as_target))
    squares = models.squared_noise(source, residuals, as_target)
    sigma2 = _equations.noise_variance(w, squares, sampling.shares)

    def of_ratio(values: Array, mean: float) -> Array:
        """A ŵ-weighted mean is a ratio. To first order, its error is that of these terms' mean."""
        return mean + w / sampling.mean(w) * (values - mean)

    benchmark = models.benchmark
    if residuals.is_moved:
        of_mean = of_ratio(residuals.real, as_target.mean(residuals.real))
    else:
        of_mean = source.y if benchmark.constant is None else (source.y - h) / benchmark.sensitivity
    return np.column_stack([bias, of_ratio(squares, sigma2), of_mean])


def _correction(
    source: Source, terms: Array, ratio: CrossFittedRatio, models: FoldModels
) -> SourceCorrection:
    """Build a source's correction from its terms by row.

    `terms` has shape (rows, L + 2). Its columns are for D, σ̂² and the outcome's mean.
    """
    sampling, fits = source.x.sampling, models.fits
    means, common_mean = sampling.mean(terms), models.common_mean
    influence = sampling.influence(terms)
    # A binary outcome's σ̂² has no sampling error here. Its rounding must not steer the draws of Γ.
    influence[:, np.ptp(terms, axis=0) <= 1e-12 * np.abs(means)] = 0
    covariance: Any = None  # it is not stored if its terms take less room
    if len(influence) >= influence.shape[1]:
        covariance = read_only(influence[:, :-1].T @ influence[:, :-1])
    return SourceCorrection(
        name=source.name,
        sources=tuple(fit.name for fit in fits),
        bias=read_only(means[:-2]),
        noise_variance=max(float(means[-2]), 0.0),
        covariance=covariance,
        n_clusters=sampling.count,
        ratio=ratio.name,
        effective_clusters=sampling.effective_count,
        effective_rows=float(
            np.mean([sampling.without_exposure.reweighted(w).effective_rows for w in ratio.w])
        ),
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
        demean=common_mean is not None,
        common_mean=None if common_mean is None else common_mean.value,
        is_mean_known=common_mean is not None and common_mean.is_known,
        mean_residual=0.0 if common_mean is None else float(means[-1]),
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
    is_ours = isinstance(fit.model, LinearModel) and (
        fit.built_in or FAMILIES[fit.family].is_linear
    )
    if not is_ours and (fit.folds is not None or not fit.built_in):
        return  # the folds are at hand, and a user's model need not predict the same twice
    rounding = 1e-12 * np.hypot(fit.y_mean, np.sqrt(fit.y_variance))
    if not np.isclose(np.sqrt(mse), np.sqrt(fit.mse), rtol=1e-7, atol=rounding):
        raise DrolValueError(
            f"The rows or folds of source {fit.name!r} are not those that its models were fitted "
            "on. Pass `correct_source` the x, y, `folds`, `cluster`, `sample_weight` and `seed` "
            "of `fit_source`."
        )
