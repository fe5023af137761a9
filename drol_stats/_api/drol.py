"""DRoL in one call, from a formula or from arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from numpy.typing import ArrayLike

from drol_stats._api.fit import DrolFit
from drol_stats._api.updating import holding
from drol_stats._data import options
from drol_stats._data.reading import Arrays, Frames
from drol_stats._estimator.algorithm import run
from drol_stats._estimator.settings import Settings, suggested_family
from drol_stats._messages import callers_names, public, report
from drol_stats._ratios.option import Ratio
from drol_stats._types import (
    BenchmarkRule,
    Borrow,
    Correction,
    FamilyName,
    Learner,
    Loss,
    Matrix,
    PerSource,
    Progress,
    Seed,
    Table,
)
from drol_stats._weights.sets import Prior


@public
def drol(
    formula: str,
    data: Table,
    group: str,
    target: Table | None = None,
    *,
    loss: Loss = "reward",
    prior: Prior | None = None,
    benchmark: BenchmarkRule = None,
    learner: Learner | PerSource[Learner] = "auto",
    ratio: Ratio | PerSource[Ratio] = "auto",
    correction: Correction = "onestep",
    folds: int | str = 5,
    cluster: str | None = None,
    repeats: int = 1,
    refit: bool = True,
    normalize_ratio: bool = True,
    na_action: Literal["drop", "raise", "impute"] = "drop",
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
    demean: bool | None = None,
    borrow: Borrow = False,
    unpenalized: str | Sequence[str] | None = None,
    unseen: Literal["raise", "missing", "average"] = "raise",
    sample_weight: str | None = None,
    target_weight: str | None = None,
    target_mean: float | None = None,
    family: FamilyName | None = None,
) -> DrolFit:
    r"""Fit a distributionally robust model from a formula.

    Fits a model $\hat f_l$ to each source and returns $\sum_l \hat q_l \hat f_l$, with the
    weights that do best in the worst case on the target's covariates. Under the reward,
    $\hat q = \arg\min_{q \in H} q^\top \hat\Gamma q$, where $\Gamma_{kl} = E_Q[f_k f_l]$.

    Options that are not listed here are those of `drol_fit`.

    Parameters
    ----------
    formula : str
        As in R: ``"y ~ a + b:c + log(d) + poly(e, 2)"``. A dot stands for all columns but the
        outcome and the `group`, `folds`, `cluster` and weight columns. It sees the caller's
        functions.
    data : data frame
        The labelled rows of all sources: any frame, a dict of columns or a list of dicts.
    group : str
        The column that says which source a row is from. Sources are sorted by it.
    target : data frame, optional
        The target's covariates. Without it, the pooled source rows stand in.
    folds : int or str
        The number of folds, or a column of fold labels, such as 1 to K or letters.
    cluster : str, optional
        A column of cluster labels. The target's column of that name is used too, if it has one.
    na_action : "drop", "raise" or "impute"
        What to do with rows that lack a value that the fit needs. "impute" fills a missing number
        with its weighted mean in its own source, or in the target, and a missing level with the
        commonest one there. New rows take the target's values. A source that wholly lacks a column
        takes the other sources' slope for it. A row without an outcome, an offset, a weight or a
        label is still dropped. The summary counts dropped rows and filled cells. Intervals take
        the filled values as observed.
    unpenalized : term or list of terms, optional
        Terms that the built-in learners never shrink. A factor's name stands for all its columns.
    unseen : "raise", "missing" or "average"
        For a factor level that no source has, in the target or in new rows: an error; a missing
        value; or the mean of the known levels' columns in the sources. Such rows are counted.
    sample_weight, target_weight : str, optional
        Columns of observation weights, in `data` and in `target`. The default `target_weight` is
        the target's column with the name of `sample_weight`, if it has one.
    family : "gaussian", "binomial" or "poisson", optional
        With the built-in learners, counts with a logarithmic offset are Poisson by default.

    Returns
    -------
    DrolFit

    Notes
    -----
    **Formulas.** Comments after `#`, and the prefixes `base::`, `stats::` and `splines::`, are read
    as in R. A name after a minus that is no column gives a warning, or an error if a column that
    stays is spelt nearly so. An `offset()` is part of every model's linear predictor,
    so the target needs its columns. A constant benchmark is then the mean at an offset of 0, such
    as a rate per unit of exposure. A function or a model predicts the whole outcome.

    **Exposures.** In the Poisson family, e = exp(offset) is a weight. Rewards, Γ and effects are
    those of the rates y / e, with each row weighted by e. `predict` returns counts.

    **Limits,** checked before anything is built: 500 sources; 100,000 terms from one product or
    power; 500 million cells in computed columns; 5000 levels in a factor, or 500 if there are under
    two rows for each.

    **Unseen levels.** `unseen` holds for text, categoricals and computed factors. Under "average",
    interactions multiply the factor's mean columns by the row's other variables, and a variable
    computed from a factor takes its own mean. A value beyond the breaks of `cut` counts as unseen,
    except that under "raise", `predict` gives it NaN.

    **Labels.** Long integer codes and floats are matched however they are stored. So are two
    Unicode spellings of one text. A blank label is missing, and bytes are read as UTF-8. A factor
    that mixes numbers and text gives a warning, unless you write `C(name)`.

    Examples
    --------
    >>> import drol_stats as ds
    >>> labelled, unlabelled = ds.datasets.dense_linear().sample(500, 2000).frames()
    >>> fit = ds.drol("y ~ x0 + x1 * x2", data=labelled, group="source", target=unlabelled)
    >>> list(fit.coef.index)
    ['(Intercept)', 'x0', 'x1', 'x2', 'x1:x2']
    """
    settings = Settings(
        loss=loss, prior=prior, benchmark=benchmark, learner=learner, ratio=ratio,
        correction=correction, folds=folds, repeats=repeats, refit=refit,
        normalize_ratio=normalize_ratio, seed=options.as_seed(seed), n_jobs=n_jobs,
        progress=progress, demean=demean, borrow=borrow, unpenalized=unpenalized,
        target_mean=target_mean, family=family,
    )  # fmt: skip
    names = callers_names()
    inputs = Frames(
        formula,
        data,
        group,
        target,
        names,
        cluster,
        na_action,
        unseen,
        sample_weight,
        target_weight,
        **settings.for_reading,
    )
    read, origin = inputs.read(folds)
    settings = settings.with_defaults(suggested_family(read.sources[0].x.sampling))
    fit = DrolFit(holding(run(read, settings), inputs, read, origin))
    report(fit._findings)
    return fit


@public
def drol_fit(
    xs: PerSource[Matrix],
    ys: PerSource[ArrayLike],
    x_target: Matrix | None = None,
    *,
    loss: Loss = "reward",
    prior: Prior | None = None,
    benchmark: BenchmarkRule = None,
    learner: Learner | PerSource[Learner] = "auto",
    ratio: Ratio | PerSource[Ratio] = "auto",
    correction: Correction = "onestep",
    folds: int | PerSource[ArrayLike] = 5,
    cluster: PerSource[ArrayLike] | None = None,
    target_cluster: ArrayLike | None = None,
    repeats: int = 1,
    refit: bool = True,
    normalize_ratio: bool = True,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
    demean: bool | None = None,
    borrow: Borrow = False,
    unpenalized: str | int | Sequence[str | int] | None = None,
    sample_weight: PerSource[ArrayLike] | None = None,
    target_weight: ArrayLike | None = None,
    target_mean: float | None = None,
    family: FamilyName | None = None,
) -> DrolFit:
    r"""Fit a distributionally robust model from arrays.

    This is to `drol` as `lm.fit` is to `lm`, except that it adds the intercept itself. The default
    estimate is $\hat\Gamma = \bar G - D - D^\top$: the Gram matrix of the models on the target,
    less its cross-fitted bias. The paper's Algorithm 1 to the letter is ``folds=2, refit=False,
    normalize_ratio=False``.

    Parameters
    ----------
    xs : list or dict of matrices of shape (n_l, p)
        Each source's covariates: arrays, sparse matrices or data frames. A dict's keys name the
        sources; a list's are named 0, 1, and so on. Data frames are matched by column name.
    ys : list or dict of vectors of shape (n_l,)
        The outcomes of the same sources.
    x_target : matrix of shape (N, p), optional
        Without it, the pooled source rows stand in.
    loss : "reward", "squared_error" or "regret"
        See `reward_weights`, `squared_error_weights` and `regret_weights`.
    prior : Prior, optional
        The uncertainty set: the mixtures of the sources that the target may be. By default it is
        all of them.
    benchmark : None, float, "mean", callable or fitted model
        The model $h$ that the reward is measured against; None is zero, and "mean" is the mean
        of the pooled outcomes. A function is given the rows as you gave them.
    learner : str, estimator, callable, or dict by source
        "ols" or "glm" (the same unpenalised fit), "lasso" (scaled), "lasso_cv", "lasso_post" (the
        scaled one, refitted on its support), "ridge", "elastic_net", a scikit-learn estimator, or a
        function ``(x, y) -> model``. "auto" is unpenalised in each source with at least 5
        training rows per column. The other sources share whichever of "lasso", "ridge" and the
        unpenalised fit has the least held-out error. "glmnet" is glmnet's own cross-validated
        Lasso, and needs the extra `drol-stats[glmnet]`.
    ratio : str, estimator, callable, known_ratio, or dict by source
        "logistic", "logistic_l1", "quadratic", "none" (no shift), a scikit-learn classifier, or a
        function ``(x_source, x_target) -> model`` whose model predicts w. "auto" is "logistic" when
        every training set and the target have at least 20 rows per column and are not separable,
        and otherwise "logistic_l1". Both see only a shift of the means. "quadratic" adds squares
        and products to "auto", and so sees a change of spread or correlation too. "glmnet" is
        glmnet's own cross-validated logistic Lasso.
    correction : "onestep", "none" or "calibrated"
        "none" is the plug-in. "calibrated" corrects the source models themselves, within their
        span, and shrinks a correction that is mostly noise.
    folds : int, or list or dict of label vectors
        The number of folds K, or each source's labels, such as 1 to K or letters, which are
        numbered from 0 in sorted order. With K = 1, all rows are used both to fit and to correct.
    cluster : list or dict of label vectors, optional
        A cluster stays in one fold, in all sources that have its label. Variances allow for it.
    target_cluster : label vector, optional
        The clusters of the target's rows. They affect variances only.
    repeats : int
        Average Γ̂ over this many random splits.
    refit : bool
        Average models fitted on all of each source's rows, not the means of the fold models.
    normalize_ratio : bool
        Divide each source's cross-fitted ratios by their mean.
    seed : int or Generator
        Sets the folds and the learners' random states. Global random state is not touched.
    n_jobs : int, optional
        Workers across sources and folds, as in joblib.
    progress : bool or "auto"
        "auto" shows a bar on long work in a terminal or notebook.
    demean : bool, optional
        Give every source, and the target, an intercept of its own. Each model is moved, on the
        scale of the link, to one mean on the target, and Γ is their covariance there. That mean is
        `target_mean`, or else a guess: the average of the models' own, by the sources' shares.
        The default is True if `target_mean` is given. It is also True in a binomial or Poisson
        fit, under the reward and with no `benchmark`.
    borrow : bool, "shared" or "complete"
        Partial pooling: each source's model is the pooled one plus a source-specific deviation.
        With True, the learner fits the deviation to the source's residuals. With "shared", ridge
        does, with one penalty for all sources, which a mixed model's likelihood chooses. That
        suits many small sources. With "complete", every source has the pooled slopes.
    unpenalized : list of column names or positions, optional
        Columns that the built-in learners never shrink.
    sample_weight : list or dict of vectors, optional
        Sampling weights for each source's rows, which are rescaled to a mean of 1 within it. A row
        of weight zero is left out, and counted.
    target_weight : vector, optional
        Sampling weights for the target's rows, which are treated in the same way.
    target_mean : float, optional
        The target's mean outcome, if a census or a register gives it. It replaces the guess of
        `demean`, so that the predictions have this mean on the target. With an exposure, it is
        the mean count in a row, and not a rate.
    family : "gaussian", "binomial" or "poisson", optional
        The built-in learners then fit generalised linear models with the canonical link, and the
        robust model mixes their means. A binomial outcome is 0 and 1, a logical, or a factor whose
        second level is the event. Without a `family`, a classifier implies the binomial, and any
        other learner the Gaussian.

    Returns
    -------
    DrolFit

    Notes
    -----
    **Weights.** A source's share, where one is needed, is still that of its rows. Degrees of
    freedom use Kish's effective number of clusters, or of rows if there are no clusters.
    A learner that takes no `sample_weight` is refused. A function is called with that keyword, and
    a `ratio` function with `target_weight` too. A search over a pipeline scores with the weights
    only under scikit-learn's metadata routing.

    **A Series** that goes with some rows must have their index, in their order. A longer one that
    has all their labels is matched by index, unless the rows just count from 0. One with other
    labels is read by position, as is one that a function returned and that counts from 0. In a
    formula, one that has only some of the labels is refused.

    **An estimator** is cloned, and any random state left open is seeded. It is fitted on the first
    form that it accepts: the design matrix as an array (which a pipeline with a `ColumnTransformer`
    skips); the same with its column names; or, after `drol`, the formula's variables under their
    own names and types. So select columns by name: a position or a type refers to the design's
    numeric columns whenever those can be fitted. A splitter such as `GroupKFold` gets the clusters,
    unless it lies within another cross-validation. Under `demean`, a regressor made only of
    scikit-learn's parts is given a centred outcome, unless it transforms that or needs it positive.
    Any other learner gets the outcome in its own range. Under `borrow` it must also fit residuals.
    If it proves linear, the pooled model is fitted again on a dense copy of the columns, centred
    within each source.

    **Binomial and Poisson outcomes.** Rows with no event, or with events alone, get a constant
    model, for which one more row with an outcome of 0.5 is added. Under `demean`, such a source
    takes the other sources' mean slopes. Under `borrow` the pooled model has an intercept for each
    source. The deviations add to its linear predictor, and are fitted by
    the scaled Lasso unless the learner is ridge or the elastic net. A fitted classifier can be the
    `benchmark`, and is read by its classes.

    Examples
    --------
    >>> import drol_stats as ds
    >>> data = ds.datasets.sparse_linear(p=300).sample(200, 1000)
    >>> fit = ds.drol_fit(data.xs, data.ys, data.x_target)
    >>> set(fit.diagnostics["learner"]), set(fit.diagnostics["ratio"])
    ({'lasso'}, {'logistic_l1'})
    """
    settings = Settings(
        loss=loss, prior=prior, benchmark=benchmark, learner=learner, ratio=ratio,
        correction=correction, folds=folds, repeats=repeats, refit=refit,
        normalize_ratio=normalize_ratio, seed=options.as_seed(seed), n_jobs=n_jobs,
        progress=progress, demean=demean, borrow=borrow, unpenalized=unpenalized,
        target_mean=target_mean, family=family,
    )  # fmt: skip
    inputs = Arrays(xs, ys, x_target, cluster, target_cluster, sample_weight, target_weight)
    read, origin = inputs.read(folds)
    fit = DrolFit(holding(run(read, settings.with_defaults(None)), inputs, read, origin))
    report(fit._findings)
    return fit
