"""The baseline methods that the paper compares DRoL with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from drol_stats._api.baseline import Baseline
from drol_stats._api.regressions import fit_lasso
from drol_stats._data import options
from drol_stats._data.outcomes import levels_for
from drol_stats._data.sources import (
    Source,
    as_covariates,
    as_source,
    as_sources,
    binary_levels,
    warn_of_weightless,
    weighted,
)
from drol_stats._estimator.benchmark import as_benchmark
from drol_stats._estimator.pieces import failure_of
from drol_stats._estimator.settings import Settings
from drol_stats._estimator.source_models import PooledModels, pooled_model
from drol_stats._messages import DrolTypeError, DrolValueError, public, warn
from drol_stats._models.learners import OutcomeLearner
from drol_stats._models.penalised import warn_of_trouble
from drol_stats._models.users import blame
from drol_stats._ratios.option import (
    Ratio,
    RatioTask,
    fit_ratios,
    given_log_ratio,
    needs_fitting,
    settle_ratio,
)
from drol_stats._sampling import stacked_sampling, stacked_weights
from drol_stats._seeds import task_seed
from drol_stats._types import (
    Array,
    BenchmarkRule,
    FamilyName,
    Learner,
    Matrix,
    Model,
    PerSource,
    Seed,
)
from drol_stats.baselines._group_dro import train_group_dro


@public
def pooled(
    xs: PerSource[Matrix],
    ys: PerSource[ArrayLike],
    *,
    learner: Learner = "auto",
    seed: Seed = 0,
    demean: bool = False,
    unpenalized: str | int | Sequence[str | int] | None = None,
    cluster: PerSource[ArrayLike] | None = None,
    sample_weight: PerSource[ArrayLike] | None = None,
    family: FamilyName | None = None,
) -> Baseline:
    r"""Fit one model to all the sources' rows: empirical risk minimisation.

    It minimises $\sum_l \sum_i (y_{li} - f(x_{li}))^2$. The arguments are those of `drol_fit`.
    With `demean`, each source has an intercept of its own, and predictions use their mean.

    Examples
    --------
    >>> import drol_stats as ds
    >>> data = ds.datasets.dense_linear().sample(200, 500)
    >>> ds.baselines.pooled(data.xs, data.ys).predict(data.x_target).shape
    (500,)
    """
    settings = Settings(
        learner=learner,
        seed=options.as_seed(seed),
        demean=demean,
        unpenalized=unpenalized,
        family=family,
    )
    return _fit(
        "pooled",
        _sources(xs, ys, cluster, sample_weight),
        _one_learner("pooled", settings),
        settings,
    )


@public
def importance_weighted(
    xs: PerSource[Matrix],
    ys: PerSource[ArrayLike],
    x_target: Matrix,
    *,
    learner: Learner = "auto",
    ratio: Ratio | PerSource[Ratio] = "auto",
    seed: Seed = 0,
    demean: bool = False,
    unpenalized: str | int | Sequence[str | int] | None = None,
    cluster: PerSource[ArrayLike] | None = None,
    sample_weight: PerSource[ArrayLike] | None = None,
    target_weight: ArrayLike | None = None,
    family: FamilyName | None = None,
) -> Baseline:
    r"""Pool the sources, weighting each row by its source's density ratio.

    It minimises $\sum_l \sum_i \hat w_l(x_{li}) (y_{li} - f(x_{li}))^2$. Each ratio is
    fitted on all of a source's rows. The arguments are those of `drol_fit`, but the learner must
    take `sample_weight`; a function is called as ``learner(x, y, sample_weight=w)``.

    Examples
    --------
    >>> import drol_stats as ds
    >>> data = ds.datasets.dense_linear().sample(200, 500)
    >>> ds.baselines.importance_weighted(data.xs, data.ys, data.x_target).coef.shape
    (6,)
    """
    sources, seed = _sources(xs, ys, cluster, sample_weight), options.as_seed(seed)
    settings = Settings(
        learner=learner,
        ratio=ratio,
        seed=seed,
        demean=demean,
        unpenalized=unpenalized,
        family=family,
    )
    first = sources[0].x
    target = as_covariates(x_target, "`x_target`", first.columns, first.rows.width)
    target = weighted(target, target_weight, "`target_weight`")
    warn_of_weightless(target)
    sizes = [source.x.sampling.effective_rows for source in sources]
    fewest = min(target.sampling.effective_rows, *sizes)
    specs = settings.ratios(tuple(source.name for source in sources))
    log_ratios, strained = [], []
    for source, spec in zip(sources, specs, strict=True):
        spec, x = settle_ratio(spec, fewest, first.rows.width), source.x.for_models()
        with blame(failure_of(source.name, option="ratio")):
            if needs_fitting(spec):
                (fitted,) = fit_ratios(spec, [RatioTask(x, target, x, task_seed(seed))])
                log_ratios.append(fitted.log_ratio)
                strained += [source.name] if fitted.separable or fitted.clipped else []
            else:
                log_ratios.append(given_log_ratio(spec, source.x))
    if not np.isfinite(np.concatenate(log_ratios).max()):
        raise DrolValueError("`ratio` is zero for every row.")
    if strained:
        warn(
            "ratio-separation",
            f"Some rows of sources {strained} can be told from the target's with certainty, so "
            "their ratios were penalised or clipped.",
        )
    w = softmax(np.concatenate(log_ratios)) * sum(map(len, log_ratios)) + 1e-300
    if (given := stacked_weights([source.x.sampling for source in sources])) is not None:
        w *= given / np.mean(w * given)
    by_source = np.split(w, np.cumsum([*map(len, log_ratios)])[:-1])
    reweighted = [
        replace(source, x=source.x.with_weights(weights))
        for source, weights in zip(sources, by_source, strict=True)
    ]
    given_learner = _one_learner("importance-weighted", settings)
    is_plain = given_learner.family.is_linear and not demean
    if learner == "lasso_cv" and is_plain and unpenalized is None and cluster is None:
        given_learner = replace(given_learner, spec=partial(_mirrored_lasso, seed=task_seed(seed)))
    # "auto" counts the rows, however uneven the ratios are.
    settled = given_learner.if_ample(sum(sizes), first.rows.width)
    return _fit("importance-weighted", reweighted, settled, settings)


@public
def group_dro(
    xs: PerSource[Matrix],
    ys: PerSource[ArrayLike],
    *,
    benchmark: BenchmarkRule = None,
    hidden: Sequence[int] = (64, 32),
    steps: int = 600,
    batch_size: int = 256,
    learning_rate: float = 0.01,
    group_rate: float = 0.2,
    seed: Seed = 0,
    demean: bool = False,
    sample_weight: PerSource[ArrayLike] | None = None,
) -> Baseline:
    r"""Train a neural network for the worst source's reward: Group DRO.

    It maximises $\min_l \frac{1}{n_l} \sum_i (y_{li} - h)^2 - (y_{li} - f(x_{li}))^2$. Each step
    multiplies source $l$'s weight by $\exp(-\eta \cdot \text{reward}_l)$, renormalises, and takes
    an Adam step on the weighted squared error. A fifth of each source is held out, and the network
    with the best worst-source reward on it is kept. It does not use the target's covariates.

    Parameters
    ----------
    xs, ys, benchmark, seed, demean, sample_weight
        As in `drol_fit`.
    hidden : sequence of int
        The widths of the hidden ReLU layers.
    steps : int
        The number of Adam steps.
    batch_size : int
        Rows per step, shared equally among the sources.
    learning_rate : float
        Adam's step size.
    group_rate : float
        The step size η of the sources' weights, for rewards in units of the mean of (y − h)².

    Returns
    -------
    Baseline

    Examples
    --------
    >>> import drol_stats as ds
    >>> data = ds.datasets.dense_linear().sample(200, 500)
    >>> ds.baselines.group_dro(data.xs, data.ys, steps=20)
    Baseline(Group DRO)
    """
    sources = _sources(xs, ys, None, sample_weight)
    for source in sources:
        if len(source.y) < 5:
            raise DrolValueError(f"Group DRO needs 5 rows per source; {source.name!r} has fewer.")
    sampling = stacked_sampling([source.x.sampling for source in sources])
    mean = sampling.mean(np.concatenate([source.y for source in sources]))
    h = as_benchmark(benchmark, float(mean), levels=binary_levels(sources))
    if not isinstance(hidden, list | tuple):
        raise DrolTypeError("`hidden` must be a tuple of layer widths, such as (64, 32).")
    with blame("Group DRO failed"):
        network = train_group_dro(
            [source.x.rows.columns(np.arange(source.x.rows.width)) for source in sources],
            [source.y for source in sources],
            [h.at(source.x, f"source {source.name!r}") for source in sources],
            tuple(options.whole_number(width, "hidden") for width in hidden),
            options.whole_number(steps, "steps"),
            options.whole_number(batch_size, "batch_size"),
            options.number(learning_rate, "learning_rate", least=1e-12),
            options.number(group_rate, "group_rate", least=0),
            task_seed(options.as_seed(seed)),
            options.flag(demean, "demean"),
            sampling,
        )
    return Baseline("Group DRO", network, sources)


@public
def target_only(
    x: Matrix,
    y: ArrayLike,
    *,
    learner: Learner = "auto",
    seed: Seed = 0,
    sample_weight: ArrayLike | None = None,
    family: FamilyName | None = None,
) -> Baseline:
    r"""Fit a model to a few labelled target rows alone, minimising $\sum_i (y_i - f(x_i))^2$.

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.baselines.target_only([0, 1, 2, 3, 4], [1, 3, 5, 7, 9]).coef.round(6).tolist()
    [1.0, 2.0]
    """
    settings = Settings(learner=learner, seed=options.as_seed(seed), family=family)
    one_learner = _one_learner("target only", settings)
    levels = levels_for(y, one_learner.family)
    source = as_source("target", x, y, weights=sample_weight, levels=levels)
    warn_of_weightless(source.x)
    return _fit("target only", [source], one_learner, settings)


def _sources(xs: Any, ys: Any, cluster: Any, weights: Any) -> list[Source]:
    sources = as_sources(xs, ys, cluster, weights)
    warn_of_weightless(*(source.x for source in sources))
    return sources


def _one_learner(method: str, settings: Settings) -> OutcomeLearner:
    if isinstance(settings.learner, Mapping | list | tuple):
        raise DrolTypeError(f"The {method} model has one `learner`, not one for each source.")
    return settings.learners((method,))[0]


def _fit(
    method: str, sources: Sequence[Source], learner: OutcomeLearner, settings: Settings
) -> Baseline:
    model = pooled_model(sources, learner, replace(settings, borrow="complete"), PooledModels())
    warn_of_trouble(model, sources)
    return Baseline(method, model, sources)


def _mirrored_lasso(x: Any, y: Array, sample_weight: Array, seed: int) -> Model:
    """Cross-validate on rows that are centred once, scaled by √w, and joined by their negatives.

    glmnet's weights would centre each fold anew. That can pick a neighbouring penalty, and
    published fits of `importance_weighted` must keep theirs.
    """
    both = np.column_stack([y, x.toarray() if hasattr(x, "toarray") else x])
    mean = np.average(both, 0, sample_weight)
    half = (both - mean) * np.sqrt(sample_weight)[:, None]
    mirrored, pairs = np.vstack([half, -half]), np.tile(np.arange(len(y)), 2)
    model = fit_lasso(mirrored[:, 1:], mirrored[:, 0], "cv", cluster=pairs, seed=seed)
    return replace(model, intercept=mean[0] - mean[1:] @ model.coef)
