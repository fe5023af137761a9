"""The three steps of DRoL, one source at a time."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

from numpy.typing import ArrayLike

from drol_stats._api import agreement
from drol_stats._api.fit import DrolFit
from drol_stats._data import options
from drol_stats._data.folds import plan_folds
from drol_stats._data.new_rows import Reader, target_placement
from drol_stats._data.options import are_labels
from drol_stats._data.outcomes import TwoLevels, levels_for
from drol_stats._data.reading import Origin
from drol_stats._data.sources import as_source, as_target
from drol_stats._data.tables import plain_label
from drol_stats._estimator.correction import FoldModels, correct_sources
from drol_stats._estimator.estimate import solve
from drol_stats._estimator.gamma import gather
from drol_stats._estimator.held_data import HeldData
from drol_stats._estimator.overlap import measure_overlap, with_auc
from drol_stats._estimator.pieces import SourceCorrection, SourceFit, require_same_splits
from drol_stats._estimator.ratios import Reweighting, cross_fit_ratios
from drol_stats._estimator.settings import Settings
from drol_stats._estimator.source_models import fit_sources
from drol_stats._messages import DrolTypeError, DrolValueError, listing, public, report
from drol_stats._models.penalised import warn_of_trouble
from drol_stats._ratios.option import Ratio
from drol_stats._results.fitted import Fitted
from drol_stats._types import (
    BenchmarkRule,
    Correction,
    FamilyName,
    Learner,
    Loss,
    Matrix,
    PerSource,
    Progress,
    Seed,
)
from drol_stats._weights.sets import Prior


@public
def fit_source(
    x: Matrix,
    y: ArrayLike,
    name: Hashable = "source",
    *,
    learner: Learner = "auto",
    folds: int | ArrayLike = 5,
    cluster: ArrayLike | None = None,
    repeats: int = 1,
    refit: bool = True,
    cross_fit: bool = True,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
    demean: bool | None = None,
    borrow: bool = False,
    unpenalized: str | int | Sequence[str | int] | None = None,
    sample_weight: ArrayLike | None = None,
    family: FamilyName | None = None,
) -> SourceFit:
    r"""Step 1: fit one source's outcome models.

    Fits $\hat f^a$ on the rows outside each fold $a$, and $\hat f$ on all rows. Options that are
    not listed here are those of `drol_fit`, for one source; "auto" looks at this source alone.

    Parameters
    ----------
    x : matrix of shape (n, p)
        The covariates.
    y : vector of shape (n,)
        The outcome.
    name : hashable
        The source's name, different for each source.
    folds : int or vector of labels
        Sites that share clusters must pass labels that give each cluster the same fold at every
        site: call `make_folds` on their common list of clusters.
    cross_fit : bool
        False skips the fold models, which the plug-in does not need under the reward or regret.
    borrow : bool
        Must be False: one site cannot fit the pooled model.

    Returns
    -------
    SourceFit

    Examples
    --------
    >>> import drol_stats as ds
    >>> data = ds.datasets.dense_linear().sample(200, 500)
    >>> ds.fit_source(data.xs["s1"], data.ys["s1"], "s1")
    SourceFit('s1': ols on 200 rows and 5 columns, 5 folds)
    """
    if not isinstance(name, Hashable):
        raise DrolTypeError(f"`name` must be text or a number, not {type(name).__name__}.")
    settings = Settings(
        learner=learner, repeats=repeats, refit=refit, seed=options.as_seed(seed), n_jobs=n_jobs,
        progress=progress, demean=demean, unpenalized=unpenalized, family=family,
    )  # fmt: skip
    if options.flag_or(borrow, "borrow", "shared"):
        raise DrolValueError("`borrow` needs all sources' rows in one place, as in `drol_fit`.")
    if not options.flag(cross_fit, "cross_fit") and not refit:
        raise DrolValueError("refit=False averages the fold models, so it needs cross_fit=True.")
    levels = levels_for(y, settings.family_of((name,)))
    sources = [as_source(plain_label(name), x, y, cluster, weights=sample_weight, levels=levels)]
    folds = sources[0].x.of_given(folds)
    plans = plan_folds(sources, [folds] if are_labels(folds) else folds, repeats, settings.seed)
    (fit,) = fit_sources(sources, plans, cross_fit, settings)
    warn_of_trouble(fit.model, sources)
    return fit


@public
def correct_source(
    x: Matrix,
    y: ArrayLike,
    name: Hashable,
    sources: PerSource[SourceFit],
    x_target: Matrix | None = None,
    *,
    ratio: Ratio = "auto",
    benchmark: BenchmarkRule = None,
    normalize_ratio: bool = True,
    folds: int | ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
    demean: bool | None = None,
    sample_weight: ArrayLike | None = None,
    target_weight: ArrayLike | None = None,
    target_mean: float | None = None,
) -> SourceCorrection:
    r"""Step 2: estimate, from one source's rows, the bias of everyone's models.

    For this source $l$ and every source $k$, with $a$ the fold of row $i$,

    $$D_{kl} = \frac{1}{n_l} \sum_i \hat w_l^a(x_i)\, (\hat f_k^a - h)(x_i)\,
    (\hat f_l^a(x_i) - y_i).$$

    Options that are not listed here are those of `drol_fit`, for one source.

    Parameters
    ----------
    x, y, name, cluster, seed, sample_weight
        As given to `fit_source`.
    sources : list of SourceFit
        Every source's result of `fit_source`, this one's included.
    x_target : matrix of shape (N, p), optional
        Not needed if `ratio` is "none" or a `known_ratio`, unless `demean` is True.
    folds : vector of labels, optional
        Needed only if you gave `fit_source` your own labels and its result has since been through
        a message, which holds none. Random folds are drawn again from `seed` and `cluster`.
    demean : bool, optional
        The default is what `fit_source` was given, or else that of `drol_fit` under the reward.
    target_mean : float, optional
        Outside the Gaussian family the correction depends on it, and so records it.

    Returns
    -------
    SourceCorrection

    Examples
    --------
    >>> import drol_stats as ds
    >>> data = ds.datasets.dense_linear().sample(200, 500)
    >>> fits = [ds.fit_source(data.xs[s], data.ys[s], s) for s in data.xs]
    >>> ds.correct_source(data.xs["s1"], data.ys["s1"], "s1", fits, data.x_target).bias.shape
    (3,)
    """
    settings = Settings(
        ratio=ratio, benchmark=benchmark, normalize_ratio=normalize_ratio,
        seed=options.as_seed(seed), n_jobs=n_jobs, progress=progress, demean=demean,
        target_mean=target_mean,
    )  # fmt: skip
    fits = agreement.as_fits(sources)
    settings = agreement.with_recorded_options(settings, fits, None)
    require_same_splits(fits)
    this_fit = next((fit for fit in fits if fit.name == name), None)
    if this_fit is None:
        raise DrolValueError(
            f"`sources` lacks the models of source {name!r} itself; "
            f"it holds {listing(fit.name for fit in fits)}."
        )
    levels = None if this_fit.levels is None else TwoLevels(*this_fit.levels)
    columns, width = this_fit.columns, this_fit.n_columns
    source = as_source(
        this_fit.name, x, y, cluster, columns, width, weights=sample_weight, levels=levels
    )
    if len(source.y) != this_fit.n_rows:
        raise DrolValueError(
            f"`x` of source {name!r} has {len(source.y)} rows, but its models were fitted on "
            f"{this_fit.n_rows}."
        )
    if folds is None:
        folds = this_fit.n_folds if this_fit.folds is None else this_fit.folds
    given = [source.x.of_given(folds)] if are_labels(folds) else folds
    plans = plan_folds([source], given, len(this_fit.fold_models), settings.seed)
    if plans[0].n_folds != this_fit.n_folds:
        raise DrolValueError(
            f"`folds` of source {name!r} must be the {this_fit.n_folds} of `fit_source`."
        )
    target = as_target(x_target, columns, width, weights=target_weight)
    reweighting = Reweighting([source], plans, target)
    ratios = cross_fit_ratios(reweighting, settings)
    (made,) = correct_sources(
        [source], plans, ratios, FoldModels.at_one_site(fits, target, settings)
    )
    (auc,) = measure_overlap(reweighting, ratios, settings)
    made = with_auc(made, auc)
    return made if target is None else agreement.stamped(made, fits, target, settings)


@public
def aggregate(
    sources: PerSource[SourceFit],
    corrections: PerSource[SourceCorrection] | None,
    x_target: Matrix,
    *,
    loss: Loss = "reward",
    prior: Prior | None = None,
    benchmark: BenchmarkRule = None,
    correction: Correction | None = None,
    target_cluster: ArrayLike | None = None,
    seed: Seed = 0,
    demean: bool | None = None,
    target_weight: ArrayLike | None = None,
    target_mean: float | None = None,
) -> DrolFit:
    r"""Step 3: estimate Γ on the target's rows and find the weights.

    With corrections, $\hat\Gamma = \bar G - D - D^\top$; without, it is the Gram matrix of the
    models on the target. Options that are not listed here are those of `drol_fit`.

    Parameters
    ----------
    sources : list of SourceFit
        The results of `fit_source`.
    corrections : list of SourceCorrection, or None
        The results of `correct_source`, in any order; None for the plug-in.
    x_target : matrix of shape (N, p)
        The target's covariates.
    benchmark, target_weight
        As given to `correct_source`.
    demean, target_mean
        By default they are those that the corrections record. Without any, `demean` is what
        `fit_source` was given, or else the default of `drol_fit`.
    correction : str, optional
        "onestep" by default if there are corrections, and otherwise "none".

    Returns
    -------
    DrolFit

    Examples
    --------
    >>> import drol_stats as ds
    >>> data = ds.datasets.dense_linear().sample(200, 500)
    >>> fits = [ds.fit_source(data.xs[s], data.ys[s], s) for s in data.xs]
    >>> parts = [ds.correct_source(data.xs[s], data.ys[s], s, fits, data.x_target) for s in data.xs]
    >>> fit = ds.aggregate(fits, parts, data.x_target)
    >>> fit.weights.equals(ds.drol_fit(data.xs, data.ys, data.x_target).weights)
    True
    """
    if correction is None:
        correction = "none" if corrections is None else "onestep"
    settings = Settings(
        loss=loss, prior=prior, benchmark=benchmark, correction=correction,
        seed=options.as_seed(seed), demean=demean, target_mean=target_mean,
    )  # fmt: skip
    fits = agreement.as_fits(sources)
    settings = agreement.with_recorded_options(settings, fits, corrections)
    columns, width = fits[0].columns, fits[0].n_columns
    target = as_target(x_target, columns, width, target_cluster, target_weight)
    if target is None:
        raise DrolTypeError("`aggregate` needs `x_target`: the target's rows.")
    parts = []
    if corrections is not None:
        require_same_splits(fits)
        parts = agreement.as_corrections(corrections, fits, target, settings)
        fits, parts = agreement.completed(fits, parts)
    origin = Origin(
        "aggregate(sources, corrections, x_target",
        Reader(columns, width),
        target_placement(x_target, target),
        fitted_here=False,
        weightless={fit.name: fit.weightless_rows for fit in fits},
    )
    nuisance = replace(
        gather(fits, target, settings, with_folds=bool(parts)), corrections=tuple(parts)
    )
    fit = DrolFit(Fitted(solve(nuisance, settings), HeldData(), origin))
    report(fit._findings)
    return fit
