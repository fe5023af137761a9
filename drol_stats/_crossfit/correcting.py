"""Step 2, at each source: estimate the bias of everyone's models from held-out residuals."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drol_stats._crossfit.benchmark import Benchmark, as_benchmark
from drol_stats._crossfit.fitting import SourceFit, describe, pooled_mean
from drol_stats._crossfit.overlap import Auc
from drol_stats._crossfit.ratios import CrossFitted, cross_fit_ratios
from drol_stats._crossfit.settings import Settings
from drol_stats._errors import DrolValueError
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._learners.linear import LinearModel, LinearRatio
from drol_stats._learners.outcome import predict_each
from drol_stats._types import Array, Names, read_only


@dataclass(frozen=True, eq=False, repr=False)
class SourceCorrection:
    """One source's estimate of the bias in Γ, from `correct_source`.

    Attributes
    ----------
    name : hashable
    sources : tuple
        The sources whose models were corrected; this is the order of `bias`.
    bias : ndarray of shape (L,)
        This source's column of D.
    noise_variance : float
        The ratio-weighted mean of the squared out-of-fold residuals.
    covariance : ndarray of shape (L + 1, L + 1)
        The estimated covariance of `bias` and, last, `noise_variance`.
    n_clusters : int
        The number of independent units behind that covariance.
    ratio : str
        How the density ratio was found.
    effective_rows, largest_ratio : float
        (Σw)² / Σw², with any observation weights in w too, and the largest ratio.
    separable_folds, clipped_rows : int
        Folds that fell back on the penalised ratio, and rows with a probability of 0 or 1.
    fingerprints : tuple of str
        Which models were corrected.
    benchmark : float or None
        The benchmark, if it is a constant.
    target_rows : int or None
    target_means : ndarray or None
        The means of the target's columns and, last, of the benchmark on it; None if no target
        was given.
    ratios : ndarray of shape (repeats, n_rows) or None
        The cross-fitted w of each row. They are never written to a message.
    ratio_models : tuple of LinearRatio
        The fitted ratios, by split and fold, if they are linear. Never written to a message.
    auc, auc_error : float
        The chance that a target row ranks above a held-out row of the source, and its standard
        error: 0.5 if they look alike, and 1 if they do not overlap. NaN if no ratio was fitted,
        or if read from a version 1 message.
    mean_covariance : ndarray of shape (L + 2,) or None
        The covariance of the outcome's mean with `bias`, `noise_variance` and itself. None if read
        from a version 1 message.
    terms : DataFrame or None
        A row per cluster, or per row, whose cross product holds both covariances. Never written to
        a message.
    demean : bool
    """

    name: Hashable
    sources: Names
    bias: Array
    noise_variance: float
    covariance: Array
    n_clusters: int
    ratio: str
    effective_rows: float
    largest_ratio: float
    separable_folds: int
    clipped_rows: int
    fingerprints: tuple[str, ...]
    benchmark: float | None
    target_rows: int | None
    target_means: Array | None
    ratios: Array | None = None
    ratio_models: tuple[LinearRatio, ...] = ()
    auc: float = np.nan
    auc_error: float = np.nan
    mean_covariance: Array | None = None
    terms: pd.DataFrame | None = None
    demean: bool = False

    def __repr__(self) -> str:
        return (
            f"SourceCorrection({self.name!r}: {len(self.sources)} models, ratio {self.ratio}, "
            f"effective sample size {self.effective_rows:.0f})"
        )


def correct_sources(
    sources: Sequence[Source],
    splits: Sequence[Array],
    fits: Sequence[SourceFit],
    target: Covariates | None,
    pooled: bool,
    settings: Settings,
    known: Sequence[SourceCorrection] = (),
) -> list[SourceCorrection]:
    """Each of `sources` corrects all the `fits`. A `pooled` target is those sources' own rows.

    The ratios of `known` corrections are used again.
    """
    benchmark, centres = as_benchmark(settings.benchmark, pooled_mean(fits)), None
    if settings.demean:
        if target is None:
            raise DrolValueError(
                "`demean` centres the models on the target, so it needs `x_target`."
            )
        centres = _centres(fits, benchmark, target)
    ratios = [
        CrossFitted(
            c.ratios, c.ratio, c.ratio_models, c.separable_folds, c.clipped_rows,
            Auc(c.auc, c.auc_error),
        )
        for c in known
        if c.ratios is not None
    ] or cross_fit_ratios(sources, splits, target, pooled, settings)  # fmt: skip
    return [
        _correct(*own, fits, benchmark, centres)
        for own in zip(sources, splits, ratios, strict=True)
    ]


def _centres(fits: Sequence[SourceFit], benchmark: Benchmark, target: Covariates) -> Array:
    """E_Q[f̂ − h], by split, fold and source."""
    h, weights = benchmark.at(target, "the target")[:, None], target.rows.weights
    centres = np.empty((len(fits[0].fold_models), fits[0].n_folds, len(fits)))
    for r, a in np.ndindex(centres.shape[:2]):
        centres[r, a] = np.average(_fold_predictions(fits, r, a, target) - h, 0, weights)
    return centres


def _fold_predictions(fits: Sequence[SourceFit], r: int, a: int, x: Covariates) -> Array:
    owners = [describe(fit.name, a) for fit in fits]
    return predict_each([fit.fold_models[r][a] for fit in fits], x, owners)


def _correct(
    source: Source,
    splits: Array,
    ratios: CrossFitted,
    fits: Sequence[SourceFit],
    benchmark: Benchmark,
    centres: Array | None,
) -> SourceCorrection:
    """D_kl = mean over the rows of source l of ŵ_l · û_k · (f̂_l − y), all fitted out of fold."""
    names = tuple(fit.name for fit in fits)
    own = names.index(source.name)
    if fits[own].clustered and source.x.cluster is None:
        raise DrolValueError(
            f"Source {source.name!r} was fitted with `cluster`. Pass it to `correct_source` too, "
            "or the correction's variance would be too small."
        )
    w, h = ratios.w, benchmark.at(source.x, f"source {source.name!r}")
    u, residuals = np.empty((*splits.shape, len(fits))), np.empty(splits.shape)
    for r, a in np.ndindex(len(splits), splits.max() + 1):
        held = np.flatnonzero(splits[r] == a)
        f = _fold_predictions(fits, r, a, source.x.subset(held))
        residuals[r, held] = f[:, own] - source.y[held]
        u[r, held] = f - h[held, None] - (0 if centres is None else centres[r, a])
    _require_same_rows(fits[own], float(np.average(residuals**2, 1, source.x.rows.weights).mean()))

    weights, cluster = source.x.rows.weights, source.x.cluster
    share = w / np.average(w, 1, weights, keepdims=True)
    if centres is not None:
        residuals -= np.average(share * residuals, 1, weights, keepdims=True)
        u -= np.average(share[..., None] * u, 1, weights, keepdims=True)  # for the variance alone
    terms, squares = np.mean((w * residuals)[..., None] * u, axis=0), residuals**2
    noise = np.average(share * squares, 1, weights)
    noise_terms = np.mean(share * (squares - noise[:, None]), axis=0)
    root = unit_terms(np.column_stack([terms, noise_terms, source.y]), cluster, weights)
    covariance, overall = (
        root.T @ root,
        share if weights is None else share * weights / weights.mean(),
    )
    return SourceCorrection(
        name=source.name,
        sources=names,
        bias=read_only(np.average(terms, 0, weights)),
        noise_variance=float(noise.mean()),
        covariance=read_only(covariance[:-1, :-1].copy()),
        n_clusters=len(root),
        ratio=ratios.name,
        effective_rows=float(np.mean(len(source.y) / np.mean(overall**2, axis=1))),
        largest_ratio=float(w.max()),
        separable_folds=ratios.separable_folds,
        clipped_rows=ratios.clipped_rows,
        fingerprints=tuple(fit.fingerprint for fit in fits),
        benchmark=benchmark.constant,
        target_rows=None,
        target_means=None,
        ratios=read_only(w),
        ratio_models=ratios.models,
        mean_covariance=read_only(covariance[-1].copy()),
        terms=pd.DataFrame(root, None if cluster is None else pd.Index(pd.unique(cluster), object)),
        demean=centres is not None,
        auc=ratios.auc.value,
        auc_error=ratios.auc.error,
    )


def unit_terms(terms: Array, cluster: Array | None, weights: Array | None) -> Array:
    """A root of the column means' covariance: a row per unit, in order of first appearance."""
    sums = terms - np.average(terms, 0, weights)
    if weights is not None:
        sums *= (weights / weights.mean())[:, None]
    if cluster is not None:
        sums = pd.DataFrame(sums).groupby(pd.factorize(cluster)[0]).sum().to_numpy()
    return sums * (np.sqrt(len(sums) / max(len(sums) - 1, 1)) / len(terms))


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
