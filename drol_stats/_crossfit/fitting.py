"""Step 1, at each source: fit the outcome models."""

import hashlib
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from drol_stats._crossfit.settings import Settings, task_seed
from drol_stats._crossfit.sparsity import Missed, missed_signal
from drol_stats._errors import DrolValueError
from drol_stats._inputs.arrays import Columns
from drol_stats._inputs.sources import Covariates, Source, as_covariates
from drol_stats._learners import plugins
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.outcome import (
    Training,
    average,
    combined,
    fit_outcomes,
    in_lockstep,
    predict_each,
    settle_learner,
    simplest,
)
from drol_stats._types import Array, Learner, Matrix, Model

_Sets = dict[tuple[int, int] | None, tuple[Covariates, Array, int]]
"""Rows, outcomes and a seed, by split and fold. None stands for all rows."""


@dataclass(frozen=True, eq=False, repr=False)
class SourceFit:
    """One source's fitted models, from `fit_source`. It holds no rows.

    Attributes
    ----------
    name : hashable
    learner : str
    model : model
        The model that is averaged: the fit on all rows, or the mean of the fold models.
    fold_models : tuple of tuple of model
        ``fold_models[r][a]`` was fitted without fold a of split r. Empty if there is no split.
    refit : bool
        Whether `model` is the fit on all rows.
    columns : tuple of str or None
        The column names, if the covariates were a table.
    n_rows, n_columns : int
    y_mean, y_variance : float
    mse : float
        The mean squared out-of-fold residual; NaN without fold models.
    folds : ndarray of shape (repeats, n_rows) or None
        The fold labels. They are never written to a message.
    fingerprint : str
        Identifies these models, so that a correction can be matched to them.
    clustered : bool
        Whether the rows had clusters, which `correct_source` must then be given too.
    residual_variance : float
        `mse`, with the residuals centred.
    borrowed : bool
        Whether the models hold a part that was fitted to all sources.
    missed_share, dense_score : float
        For the scaled Lasso, and otherwise NaN: the share of its residuals' variance that the
        columns could still explain; and the evidence for that, in standard errors, without the few
        columns that explain most.
    kish_rows : float or None
        The effective size under the observation weights, (Σw)² / Σw²; None without any.
    weightless_rows : int
        Rows of the arrays that were left out for a weight of zero. `n_rows` does not count them.
    """

    name: Hashable
    learner: str
    model: Model
    fold_models: tuple[tuple[Model, ...], ...]
    refit: bool
    columns: Columns
    n_rows: int
    n_columns: int
    y_mean: float
    y_variance: float
    mse: float
    folds: Array | None
    fingerprint: str
    clustered: bool = False
    residual_variance: float = np.nan
    borrowed: bool = False
    missed_share: float = np.nan
    dense_score: float = np.nan
    kish_rows: float | None = None
    weightless_rows: int = 0

    @property
    def n_folds(self) -> int:
        """K, or 0 without fold models."""
        return len(self.fold_models[0]) if self.fold_models else 0

    def predict(self, x: Matrix) -> Array:
        """The source model's predictions. A table's columns are matched by name."""
        rows = as_covariates(x, "`x`", self.columns, self.n_columns)
        return predict_each([self.model], rows, [describe(self.name)])[:, 0]

    def __repr__(self) -> str:
        return (
            f"SourceFit({self.name!r}: {self.learner} on {self.n_rows} rows and "
            f"{self.n_columns} columns, {self.n_folds} folds)"
        )


def describe(name: Hashable, fold: int | None = None, what: str = "learner") -> str:
    """The start of an error about one model."""
    return f"`{what}` failed for source {name!r}, " + (
        "all rows" if fold is None else f"fold {fold}"
    )


def pooled_mean(fits: Sequence[SourceFit]) -> float:
    return float(np.average([fit.y_mean for fit in fits], weights=[fit.n_rows for fit in fits]))


def fewest_training_rows(sources: Sequence[Source], splits: Sequence[Array]) -> float:
    """The least effective size of any training set."""
    return min(
        source.x.rows.subset(np.flatnonzero((split != a) | (split.max() == 0))).effective_size
        for source, own in zip(sources, splits, strict=True)
        for split in own
        for a in range(split.max() + 1)
    )


def fit_sources(
    sources: Sequence[Source],
    splits: Sequence[Array],
    cross_fit: bool,
    settings: Settings,
    known: Sequence[SourceFit] = (),
) -> list[SourceFit]:
    """Fit each source's fold models if `cross_fit`, and its model of all rows if that is needed.

    The models of `known` fits are used again, unless "auto" now means another learner.
    """
    fewest, width = fewest_training_rows(sources, splits), sources[0].x.rows.width
    given = settings.learners(tuple(source.name for source in sources))
    learners = [settle_learner(spec, fewest, width) for spec in given]
    factors, centred = settings.factors(sources[0].x), settings.demean or settings.borrow
    sets = [
        _training_sets(s, own if cross_fit else None, settings)
        for s, own in zip(sources, splits, strict=True)
    ]
    models = {
        (s, key): model
        for s, fit in enumerate(known)
        if fit.learner == plugins.name_of(learners[s])
        for key, model in _by_key(fit).items()
    }
    left = [{k: v for k, v in own.items() if (s, k) not in models} for s, own in enumerate(sets)]
    shared = _borrowed(left, learners, factors, settings) if settings.borrow else {}
    batches = [
        (s, keys)
        for s, own in enumerate(left)
        for keys in ([list(own)] if own and in_lockstep(learners[s]) else [[key] for key in own])
    ]
    tasks = [
        (
            [describe(sources[s].name, key and key[1]) for key in keys],
            learners[s],
            [shared.get(key) for key in keys],
            [
                Training([x], y, seed, factors, centred)
                for x, y, seed in map(left[s].__getitem__, keys)
            ],
        )
        for s, keys in batches
    ]
    for (s, keys), fitted in zip(
        batches, settings.runner.map(_fit, tasks, "Outcome models"), strict=True
    ):
        models |= {(s, key): model for key, model in zip(keys, fitted, strict=True)}

    fits = []
    for s, (source, labels) in enumerate(zip(sources, splits, strict=True)):
        by_fold = tuple(
            tuple(models[s, (r, a) if split.max() else None] for a in range(split.max() + 1))
            for r, split in enumerate(labels if cross_fit else ())
        )
        each = [model for split in by_fold for model in split]
        model = models[s, None] if None in sets[s] else average(each)
        errors, weights = out_of_fold(source, by_fold, labels) - source.y, source.x.rows.weights
        centred_errors = errors - np.average(errors, 1, weights, keepdims=True)
        y_mean = float(np.average(source.y, 0, weights))
        missed = Missed()
        if learners[s] == "lasso" and isinstance(model, LinearModel):
            missed = missed_signal(source, np.flatnonzero(model.coef), task_seed(settings.seed, 4))
        fits.append(
            SourceFit(
                name=source.name,
                learner=plugins.name_of(learners[s]),
                model=model,
                fold_models=by_fold,
                refit=None in sets[s],
                columns=source.x.columns,
                n_rows=len(source.y),
                n_columns=width,
                y_mean=y_mean,
                y_variance=float(np.average((source.y - y_mean) ** 2, 0, weights)),
                mse=float(np.average(errors**2, 1, weights).mean()),
                folds=labels if cross_fit else None,
                fingerprint=fingerprint([model, *each]),
                clustered=source.x.cluster is not None,
                residual_variance=float(np.average(centred_errors**2, 1, weights).mean()),
                borrowed=settings.borrow,
                missed_share=missed.share,
                dense_score=missed.dense_score,
                kish_rows=None if weights is None else source.x.rows.effective_size,
                weightless_rows=source.x.weightless,
            )
        )
    return fits


def _by_key(fit: SourceFit) -> dict[tuple[int, int] | None, Model]:
    found: dict[tuple[int, int] | None, Model] = {None: fit.model} if fit.refit else {}
    for r, split in enumerate(fit.fold_models if fit.n_folds > 1 else ()):
        found |= {(r, a): model for a, model in enumerate(split)}
    return found


def _training_sets(source: Source, splits: Array | None, settings: Settings) -> _Sets:
    x, sets = source.x.for_models(), _Sets()
    if splits is None or splits.max() == 0 or settings.refit:
        sets[None] = (x, source.y, task_seed(settings.seed))
    for r, split in enumerate(() if splits is None or splits.max() == 0 else splits):
        for a, rest in enumerate(x.training_sets(split)):
            sets[r, a] = (rest, source.y[split != a], task_seed(settings.seed, 1, r, a))
    return sets


def _borrowed(
    sets: Sequence[_Sets], learners: Sequence[Learner], factors: Array | None, settings: Settings
) -> dict[tuple[int, int] | None, Model]:
    """ĝ for each fold, from the rows that every source has outside that fold."""
    if any(spec != learners[0] for spec in learners) or any(set(s) != set(sets[0]) for s in sets):
        raise DrolValueError(
            "`borrow` needs one `learner` and one number of `folds` for all sources."
        )
    tasks = []
    for key in sets[0]:
        parts, ys, seeds = zip(*(own[key] for own in sets), strict=True)
        owner = "`learner` failed for the pooled model" + (f", fold {key[1]}" if key else "")
        training = Training(parts, np.concatenate(ys), seeds[0], factors, centred=True)
        tasks.append(([owner], learners[0], [None], [training]))
    fitted = settings.runner.map(_fit, tasks, "Pooled models")
    return {key: model for key, (model,) in zip(sets[0], fitted, strict=True)}


def fingerprint(models: Sequence[Model]) -> str:
    """A digest of linear models' numbers. Other models get a token of their own."""
    digest = hashlib.sha256()
    for model in models:
        if not isinstance(model, LinearModel):
            return uuid.uuid4().hex
        digest.update((np.append(model.intercept, model.coef) + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


def _fit(
    owners: Sequence[str],
    learner: Learner,
    shared: Sequence[Model | None],
    sets: Sequence[Training],
) -> list[Model]:
    """For each set, the learner, or else the `shared` model plus the learner on its residuals."""
    sets = [
        t if g is None else replace(t, y=t.y - predict_each([g], t.parts[0], [owner])[:, 0])
        for t, g, owner in zip(sets, shared, owners, strict=True)
    ]
    fitted = plugins.together(partial(fit_outcomes, learner), sets, owners)
    own = [simplest(model, sets[0].parts[0].rows.width) for model in fitted]
    return [m if g is None else combined([g, m], [1, 1]) for m, g in zip(own, shared, strict=True)]


def out_of_fold(source: Source, models: Sequence[Sequence[Model]], splits: Array) -> Array:
    """The predictions of shape (repeats, rows); NaN without fold models."""
    fitted = np.full(splits.shape, np.nan)
    for r, by_fold in enumerate(models):
        for a, model in enumerate(by_fold):
            held = np.flatnonzero(splits[r] == a)
            fitted[r, held] = predict_each(
                [model], source.x.subset(held), [describe(source.name, a)]
            )[:, 0]
    return fitted
