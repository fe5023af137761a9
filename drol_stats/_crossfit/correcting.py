"""Step 2, at each source: estimate the bias of everyone's models from held-out residuals."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._crossfit.benchmark import Benchmark
from drol_stats._crossfit.fitting import SourceFit, describe, task_seed
from drol_stats._errors import DrolValueError
from drol_stats._inputs.arrays import Columns
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._learners import plugins
from drol_stats._learners.linear import LinearModel, LinearRatio
from drol_stats._learners.outcome import predict_each
from drol_stats._learners.ratio import (
    HeldOutRatio,
    fit_ratio,
    given_log_ratio,
    needs_fitting,
    ratio_name,
)
from drol_stats._parallel import Runner
from drol_stats._rows import Moments, Rows
from drol_stats._types import Array, Names, read_only

_LARGEST_LOG_RATIO = 50.0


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
        (Σw)² / Σw² and the largest w, over the source's rows.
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
    _cluster_terms: pd.DataFrame | None = None  # by label; its cross product is `covariance`

    def __repr__(self) -> str:
        return (
            f"SourceCorrection({self.name!r}: {len(self.sources)} models, ratio {self.ratio}, "
            f"effective sample size {self.effective_rows:.0f})"
        )


def fit_ratios(
    sources: Sequence[Source],
    specs: Sequence[Any],
    splits: Sequence[Array],
    target: Rows | None,
    target_splits: Array | None,
    seed: int,
    runner: Runner,
) -> list[list[HeldOutRatio]]:
    """For each source, the ratio of each split and fold on that fold's rows.

    `target_splits` is given when the target is the pooled source rows, so that a fold's own rows
    can be held out of the target too.
    """
    tasks, counts = [], []
    for source, spec, labels in zip(sources, specs, splits, strict=True):
        counts.append(len(labels) * (labels.max() + 1) if needs_fitting(spec) else 0)
        for r, split in enumerate(labels if counts[-1] else ()):
            assert target is not None
            for a, training in enumerate(source.x.rows.training_sets(split)):
                others = target
                if target_splits is not None and split.max() > 0:
                    others = target.subset(np.flatnonzero(target_splits[r] != a))
                held_out = source.x.rows.subset(np.flatnonzero(split == a))
                # Dask sends an array to each worker once if it is an argument by itself.
                shared = (target.matrix, others.index, others.moments)
                context = (describe(source.name, a, "ratio"), source.x.columns)
                tasks.append(
                    (*shared, spec, training, held_out, *context, task_seed(seed, 2, r, a))
                )
    fitted = iter(runner.map(_fit, tasks, "Density ratios"))
    return [[next(fitted) for _ in range(count)] for count in counts]


def correct(
    source: Source,
    splits: Array,
    spec: Any,
    fitted_ratios: Sequence[HeldOutRatio],
    fits: Sequence[SourceFit],
    benchmark: Benchmark,
    target: Covariates | None,
    normalize: bool,
) -> SourceCorrection:
    """D_kl = mean over the rows of source l of ŵ_l · û_k · (f̂_l − y), all fitted out of fold."""
    names = tuple(fit.name for fit in fits)
    own = names.index(source.name)
    if fits[own]._clustered and source.x.cluster is None:
        raise DrolValueError(
            f"Source {source.name!r} was fitted with `cluster`. Pass it to `correct_source` too, "
            "or the correction's variance would be too small."
        )
    w = _ratios(source, splits, spec, fitted_ratios, normalize)
    h = benchmark.at(source.x, f"source {source.name!r}")
    terms, squares = np.zeros((len(source.y), len(fits))), np.zeros(splits.shape)
    for r, split in enumerate(splits):
        for a in range(split.max() + 1):
            held = np.flatnonzero(split == a)
            models = [fit.fold_models[r][a] for fit in fits]
            f = predict_each(models, source.x.rows.subset(held), [describe(k, a) for k in names])
            residual = f[:, own] - source.y[held]
            terms[held] += (w[r, held] * residual)[:, None] * (f - h[held, None]) / len(splits)
            squares[r, held] = residual**2
    _require_same_rows(fits[own], float(squares.mean()))

    share = w / w.mean(axis=1, keepdims=True)
    noise = np.mean(share * squares, axis=1)
    noise_terms = np.mean(share * (squares - noise[:, None]), axis=0)
    root = _covariance_root(np.column_stack([terms, noise_terms]), source.x.cluster)
    by_cluster = None
    if source.x.cluster is not None:
        by_cluster = pd.DataFrame(root, pd.Index(pd.unique(source.x.cluster), dtype=object))
    return SourceCorrection(
        name=source.name,
        sources=names,
        bias=read_only(terms.mean(axis=0)),
        noise_variance=float(noise.mean()),
        covariance=read_only(root.T @ root),
        n_clusters=len(root),
        ratio=ratio_name(spec),
        effective_rows=float(np.mean(len(source.y) / np.mean(share**2, axis=1))),
        largest_ratio=float(w.max()),
        separable_folds=sum(ratio.separable for ratio in fitted_ratios),
        clipped_rows=sum(ratio.clipped for ratio in fitted_ratios),
        fingerprints=tuple(fit.fingerprint for fit in fits),
        benchmark=benchmark.constant,
        target_rows=None if target is None else len(target.rows),
        target_means=None if target is None else target_means(target, benchmark),
        ratios=read_only(w),
        ratio_models=tuple(ratio.model for ratio in fitted_ratios if ratio.model is not None),
        _cluster_terms=by_cluster,
    )


def target_means(target: Covariates, benchmark: Benchmark) -> Array:
    return np.append(target.rows.moments.mean, benchmark.at(target, "the target").mean())


def covariance_of_mean(terms: Array, cluster: Array | None) -> Array:
    """The covariance of the column means of `terms`."""
    root = _covariance_root(terms, cluster)
    return root.T @ root


def _covariance_root(terms: Array, cluster: Array | None) -> Array:
    """One row per independent unit, in order of first appearance."""
    sums = terms - terms.mean(axis=0)
    if cluster is not None:
        sums = pd.DataFrame(sums).groupby(pd.factorize(cluster)[0]).sum().to_numpy()
    return sums * (np.sqrt(len(sums) / max(len(sums) - 1, 1)) / len(terms))


def _fit(
    matrix: Any,
    index: Array | None,
    moments: Moments,
    spec: Any,
    training: Rows,
    held_out: Rows,
    owner: str,
    columns: Columns,
    seed: int,
) -> HeldOutRatio:
    with plugins.blame(owner):
        return fit_ratio(spec, training, Rows(matrix, index, moments), held_out, columns, seed)


def _ratios(
    source: Source, splits: Array, spec: Any, fitted: Sequence[HeldOutRatio], normalize: bool
) -> Array:
    log_w = np.empty(splits.shape)
    with plugins.blame(describe(source.name, None, "ratio")):
        if needs_fitting(spec):
            for position, ratio in enumerate(fitted):
                r, a = divmod(position, int(splits.max()) + 1)
                log_w[r, splits[r] == a] = ratio.log_ratio
        else:
            log_w[:] = given_log_ratio(spec, source.x)
        largest = log_w.max(axis=1, keepdims=True)
        if normalize and np.isfinite(largest).all():
            w = np.exp(log_w - largest)
            return w / w.mean(axis=1, keepdims=True)
        if not np.all(np.abs(largest) < _LARGEST_LOG_RATIO):
            raise DrolValueError(
                f"the largest ratio is exp({largest.max():.0f}), so the source and the target do "
                "not overlap. Use correction='none'."
            )
    return np.exp(log_w)


def _require_same_rows(fit: SourceFit, mse: float) -> None:
    """Messages hold no fold labels, but the error that they report tells wrong folds from right."""
    if fit.folds is not None and not isinstance(fit.model, LinearModel):
        return  # the folds are at hand, and a user's model need not predict the same twice
    rounding = 1e-12 * np.hypot(fit.y_mean, np.sqrt(fit.y_variance))
    if not np.isclose(np.sqrt(mse), np.sqrt(fit.mse), rtol=1e-7, atol=rounding):
        raise DrolValueError(
            f"The rows or folds of source {fit.name!r} are not those that its models were fitted "
            "on. Pass `correct_source` the x, y, `folds`, `cluster` and `seed` of `fit_source`."
        )
