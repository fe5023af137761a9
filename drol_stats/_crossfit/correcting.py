"""Step 2, at each source: estimate the bias of everyone's models from held-out residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from drol_stats import _equations
from drol_stats._crossfit.benchmark import Benchmark, as_benchmark
from drol_stats._crossfit.gamma import Evidence
from drol_stats._crossfit.ratios import CrossFittedRatio
from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_correction import SourceCorrection
from drol_stats._crossfit.source_fit import SourceFit, models_by_fold, pooled_mean
from drol_stats._errors import DrolValueError
from drol_stats._folds.plan import Fold, Plan
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.models import Models
from drol_stats._types import Array, Names, read_only
from drol_stats._units import Units


class OutOfFold(NamedTuple):
    """On one source's rows, by the models that were fitted without each row's fold."""

    u: Array
    """û_k, of shape (splits, rows, L)."""
    residuals: Array
    """f̂_l − y for the source's own model, of shape (splits, rows)."""
    h: Array
    """The benchmark, of shape (rows,)."""


@dataclass(frozen=True, eq=False)
class FoldModels:
    """Every source's models, by fold."""

    names: Names
    models: Mapping[Fold, Models]
    benchmark: Benchmark
    levels: Mapping[Fold, Array]
    """What is taken from each f̂ − h to give û: under `demean` its mean on the target, or else 0."""

    @classmethod
    def of(
        cls, fits: Sequence[SourceFit], target: Covariates | None, settings: Settings
    ) -> "FoldModels":
        models = models_by_fold(fits)
        benchmark = as_benchmark(settings.benchmark, pooled_mean(fits))
        levels = dict.fromkeys(models, np.zeros(len(fits)))
        if settings.demean:
            if target is None:
                raise DrolValueError(
                    "`demean` centres the models on the target, so it needs `x_target`."
                )
            h = benchmark.at(target, "the target")[:, None]
            levels = {fold: target.units.mean(f.predict(target) - h) for fold, f in models.items()}
        return cls(tuple(fit.name for fit in fits), models, benchmark, levels)

    @classmethod
    def gathered(cls, evidence: Evidence) -> "FoldModels":
        """The same, from what the target has already found."""
        models = models_by_fold(evidence.fits)
        levels = dict(zip(models, evidence.levels_by_fold, strict=True))
        return cls(evidence.names, models, evidence.benchmark, levels)

    def out_of_fold(self, source: Source, plan: Plan) -> OutOfFold:
        position = self.names.index(source.name)
        h = self.benchmark.at(source.x, f"source {source.name!r}")
        u, residuals = {}, {}
        for fold in plan.folds:
            rows = plan.held_out(fold)
            f = self.models[fold].predict(source.x.subset(rows))
            u[fold] = f - h[rows, None] - self.levels[fold]
            residuals[fold] = f[:, position] - source.y[rows]
        return OutOfFold(plan.assemble(u), plan.assemble(residuals), h)


def correct_sources(
    sources: Sequence[Source],
    plans: Sequence[Plan],
    ratios: Sequence[CrossFittedRatio],
    fits: Sequence[SourceFit],
    target: Covariates | None,
    settings: Settings,
) -> list[SourceCorrection]:
    """Each of `sources` corrects the models of all the `fits`."""
    models = FoldModels.of(fits, target, settings)
    corrections = []
    for source, plan, ratio in zip(sources, plans, ratios, strict=True):
        fit = fits[models.names.index(source.name)]
        _require_clusters(fit, source)
        held_out = models.out_of_fold(source, plan)
        _require_same_rows(fit, float(source.x.units.mean(held_out.residuals.T**2).mean()))
        by_split = [
            _row_terms(source.x.units, w, u, residuals, settings.demean)
            for w, u, residuals in zip(ratio.w, held_out.u, held_out.residuals, strict=True)
        ]
        terms = np.mean(by_split, axis=0)
        corrections.append(_correction(source, terms, ratio, fits, models.benchmark, settings))
    return corrections


def _row_terms(units: Units, w: Array, u: Array, residuals: Array, demean: bool) -> Array:
    """For one split, L + 1 columns whose means are this source's column of D, and its σ̂²."""
    if demean:
        as_target = units.reweighted(w)
        residuals = as_target.centred(residuals)
        u = as_target.centred(u)  # this leaves D as it is, and allows for the centring in S
    bias = _equations.bias_terms(w, u, residuals)
    sigma2 = _equations.noise_variance(w, residuals, units.shares)
    # σ̂² is a ratio of two means. To first order, its error is the mean of these deviations.
    deviations = w / units.mean(w) * (residuals**2 - sigma2)
    return np.column_stack([bias, sigma2 + deviations])


def _correction(
    source: Source,
    terms: Array,
    ratio: CrossFittedRatio,
    fits: Sequence[SourceFit],
    benchmark: Benchmark,
    settings: Settings,
) -> SourceCorrection:
    units = source.x.units
    means = units.mean(terms)
    influence = units.influence(np.column_stack([terms, source.y]))
    covariance = influence.T @ influence
    return SourceCorrection(
        name=source.name,
        sources=tuple(fit.name for fit in fits),
        bias=read_only(means[:-1]),
        noise_variance=max(float(means[-1]), 0.0),
        covariance=read_only(covariance[:-1, :-1].copy()),
        n_clusters=units.count,
        ratio=ratio.name,
        effective_rows=float(np.mean([units.reweighted(w).effective_rows for w in ratio.w])),
        largest_ratio=float(ratio.w.max()),
        separable_folds=ratio.separable_folds,
        clipped_rows=ratio.clipped_rows,
        fingerprints=tuple(fit.fingerprint for fit in fits),
        benchmark=benchmark.constant,
        target_rows=None,
        target_means=None,
        ratios=read_only(ratio.w),
        ratio_models=ratio.models,
        mean_covariance=read_only(covariance[-1].copy()),
        terms=pd.DataFrame(influence, units.labels),
        demean=settings.demean,
        auc=ratio.auc.value,
        auc_error=ratio.auc.error,
        scores=ratio.auc.scores,
    )


def _require_clusters(fit: SourceFit, source: Source) -> None:
    if fit.clustered and not source.x.units.is_clustered:
        raise DrolValueError(
            f"Source {source.name!r} was fitted with `cluster`. Pass it to `correct_source` too, "
            "or the correction's variance would be too small."
        )


def _require_same_rows(fit: SourceFit, mse: float) -> None:
    """Messages hold no fold labels, but the error that they report tells wrong folds from right."""
    if fit.folds is not None and not isinstance(fit.model, LinearModel):
        return  # the folds are at hand, and a user's model need not predict the same twice
    rounding = 1e-12 * np.hypot(fit.y_mean, np.sqrt(fit.y_variance))
    if not np.isclose(np.sqrt(mse), np.sqrt(fit.mse), rtol=1e-7, atol=rounding):
        raise DrolValueError(
            f"The rows or folds of source {fit.name!r} are not those that its models were fitted "
            "on. Pass `correct_source` the x, y, `folds`, `cluster`, `sample_weight` and `seed` "
            "of `fit_source`."
        )
