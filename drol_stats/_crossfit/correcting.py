"""Step 2, at each source: estimate the bias of everyone's models from held-out residuals."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drol_stats._crossfit.benchmark import Benchmark
from drol_stats._crossfit.fitting import SourceFit, describe, task_seed
from drol_stats._crossfit.overlap import (
    NEAR_LIMIT,
    Auc,
    TargetParts,
    area,
    direction_scores,
    held_out_labels,
)
from drol_stats._errors import DrolError, DrolValueError
from drol_stats._inputs.arrays import Columns
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._learners import plugins
from drol_stats._learners.linear import LinearModel, LinearRatio
from drol_stats._learners.outcome import predict_each
from drol_stats._learners.ratio import (
    HeldOutRatio,
    Scores,
    fit_ratio,
    forgiving,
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
    auc, auc_error : float
        The chance that a target row ranks above a held-out row of the source, and its standard
        error: 0.5 if they look alike, and 1 if they do not overlap. NaN if no ratio was fitted,
        or if read from a version 1 message.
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
    auc: float = np.nan
    auc_error: float = np.nan

    def __repr__(self) -> str:
        return (
            f"SourceCorrection({self.name!r}: {len(self.sources)} models, ratio {self.ratio}, "
            f"effective sample size {self.effective_rows:.0f})"
        )


class FittedRatios(NamedTuple):
    """One source's ratios, by split and fold, and its overlap with the target."""

    folds: Sequence[HeldOutRatio] = ()
    auc: Auc = Auc()


def fit_ratios(
    sources: Sequence[Source],
    specs: Sequence[Any],
    splits: Sequence[Array],
    target: Rows | None,
    target_splits: Array | None,
    seed: int,
    runner: Runner,
    target_cluster: Array | None = None,
) -> list[FittedRatios]:
    """For each source, the ratio of each split and fold on that fold's rows.

    `target_splits` is given when the target is the pooled source rows, so that a fold's own rows
    can be held out of the target too. `target_cluster` serves only the AUC.
    """
    chosen = [k for k, spec in enumerate(specs) if needs_fitting(spec)]
    results = [FittedRatios()] * len(sources)
    if not chosen:
        return results
    assert target is not None
    own_seed = task_seed(seed, 3)
    held = [held_out_labels(s.x, own[0], own_seed) for s, own in zip(sources, splits, strict=True)]
    pooled = target_splits is not None
    if pooled and all(s.x.cluster is not None for s in sources):
        target_cluster = np.concatenate([np.asarray(s.x.cluster, dtype=object) for s in sources])
    whole = TargetParts.of(target, target_cluster, np.hstack(held) if pooled else None, own_seed)
    starts = np.cumsum([0, *map(len, held)])

    tasks, parts, aucs = [], {}, {}
    for k in chosen:
        source = sources[k]
        own = whole.without(starts[k], starts[k + 1], own_seed) if pooled else whole
        aucs[k] = Auc()
        if held[k].max() > 0 and len(own.means) > 1:
            along = list(direction_scores(source.x.rows, held[k], own))
            aucs[k] = area(along, held[k], source.x.cluster, own)
        parts[k] = replace(own, sampled=None)  # one copy of a sample at a time
        for r, split in enumerate(splits[k]):
            for a, training in enumerate(source.x.rows.training_sets(split)):
                others = target
                if target_splits is not None and split.max() > 0:
                    others = target.subset(np.flatnonzero(target_splits[r] != a))
                held_out = source.x.rows.subset(np.flatnonzero(split == a))
                scored = own.scored_rows(a).index if r == 0 else None
                # Dask sends an array to each worker once if it is an argument by itself.
                shared = (target.matrix, others.index, others.moments, scored)
                context = (describe(source.name, a, "ratio"), source.x.columns)
                tasks.append(
                    (*shared, specs[k], training, held_out, *context, task_seed(seed, 2, r, a))
                )
    fitted = iter(runner.map(_fit, tasks, "Density ratios"))

    for k in chosen:
        source, split, auc = sources[k], splits[k][0], aucs[k]
        count = int(split.max()) + 1
        folds = [next(fitted) for _ in range(len(splits[k]) * count)]
        ranked = area([ratio.scores for ratio in folds[:count]], split, source.x.cluster, parts[k])
        # A ratio flatters the rows that trained it. Refit only if that could decide the warning.
        if ranked.value > NEAR_LIMIT and not (pooled and count > 1):
            ranked = (
                Auc()
                if auc.poor
                else _refitted_auc(source, specs[k], held[k], parts[k], seed, runner)
            )
        results[k] = FittedRatios(
            folds, ranked if np.isnan(auc.value) or ranked.least >= auc.least else auc
        )
    return results


def _refitted_auc(
    source: Source, spec: Any, labels: Array, target: TargetParts, seed: int, runner: Runner
) -> Auc:
    """The AUC of ratios that saw neither the source rows nor the target rows that they rank."""
    if labels.max() == 0 or len(target.means) == 1:
        return Auc()
    tasks = []
    for a, training in enumerate(source.x.rows.training_sets(labels)):
        others = target.rows.training_sets(target.labels)[a % len(target.means)]
        held_out = source.x.rows.subset(np.flatnonzero(labels == a))
        shared = (others.matrix, others.index, others.moments, target.scored_rows(a).index)
        context = (describe(source.name, a, "ratio"), source.x.columns, task_seed(seed, 3, a))
        tasks.append((*shared, forgiving(spec), training, held_out, *context))
    return area(list(runner.map(_rank, tasks, "Overlap")), labels, source.x.cluster, target)


def correct(
    source: Source,
    splits: Array,
    spec: Any,
    fitted_ratios: FittedRatios,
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
    w = _ratios(source, splits, spec, fitted_ratios.folds, normalize)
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
        separable_folds=sum(ratio.separable for ratio in fitted_ratios.folds),
        clipped_rows=sum(ratio.clipped for ratio in fitted_ratios.folds),
        fingerprints=tuple(fit.fingerprint for fit in fits),
        benchmark=benchmark.constant,
        target_rows=None if target is None else len(target.rows),
        target_means=None if target is None else target_means(target, benchmark),
        ratios=read_only(w),
        ratio_models=tuple(ratio.model for ratio in fitted_ratios.folds if ratio.model is not None),
        _cluster_terms=by_cluster,
        auc=fitted_ratios.auc.value,
        auc_error=fitted_ratios.auc.error,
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
    scored: Array | None,
    spec: Any,
    training: Rows,
    held_out: Rows,
    owner: str,
    columns: Columns,
    seed: int,
) -> HeldOutRatio:
    with plugins.blame(owner):
        ranked = None if scored is None else Rows(matrix, scored)
        target = Rows(matrix, index, moments)
        return fit_ratio(spec, training, target, held_out, columns, seed, ranked)


def _rank(*task: Any) -> Scores | None:
    """A refit that fails, as a classifier can on fewer rows, costs only its part of the AUC."""
    try:
        return _fit(*task).scores
    except DrolError:
        return None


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
