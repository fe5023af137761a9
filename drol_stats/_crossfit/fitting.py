"""Step 1, at each source: fit the outcome models."""

import hashlib
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drol_stats._crossfit.settings import Settings
from drol_stats._inputs.arrays import Columns
from drol_stats._inputs.sources import Covariates, Source, as_covariates
from drol_stats._learners import plugins
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.outcome import (
    average,
    fit_outcome,
    predict_each,
    settle_learner,
    simplest,
)
from drol_stats._types import Array, Learner, Matrix, Model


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


def task_seed(seed: int, *path: int) -> int:
    """A seed for one fit. It ignores the source, so that the order of sources does not matter."""
    return int(np.random.SeedSequence([seed, *path]).generate_state(1)[0] >> 1)


def pooled_mean(fits: Sequence[SourceFit]) -> float:
    return float(np.average([fit.y_mean for fit in fits], weights=[fit.n_rows for fit in fits]))


def fewest_training_rows(splits: Array) -> int:
    if splits.max() == 0:
        return splits.shape[1]
    return splits.shape[1] - max(int(np.bincount(split).max()) for split in splits)


def fit_sources(
    sources: Sequence[Source], splits: Sequence[Array], cross_fit: bool, settings: Settings
) -> list[SourceFit]:
    """Fit each source's fold models if `cross_fit`, and its model of all rows if that is needed."""
    fewest, width = min(map(fewest_training_rows, splits)), sources[0].x.rows.width
    given = settings.learners(tuple(source.name for source in sources))
    learners = [settle_learner(spec, fewest, width) for spec in given]
    used = [labels if cross_fit else None for labels in splits]
    tasks: dict[tuple[int, int, int] | int, tuple[Any, ...]] = {}
    for s, (source, learner, labels) in enumerate(zip(sources, learners, used, strict=True)):
        x, y, name = source.x.for_models(), source.y, source.name
        if labels is None or labels.max() == 0 or settings.refit:
            tasks[s] = (describe(name), learner, x, y, task_seed(settings.seed))
        for r, split in enumerate(() if labels is None or labels.max() == 0 else labels):
            for a, rest in enumerate(x.training_sets(split)):
                seed = task_seed(settings.seed, 1, r, a)
                tasks[s, r, a] = (describe(name, a), learner, rest, y[split != a], seed)
    fitted = settings.runner.map(_fit, list(tasks.values()), "Outcome models")
    models = dict(zip(tasks, fitted, strict=True))

    fits = []
    for s, (source, learner, labels) in enumerate(zip(sources, learners, used, strict=True)):
        by_fold = tuple(
            tuple(models[(s, r, a) if split.max() else s] for a in range(split.max() + 1))
            for r, split in enumerate(() if labels is None else labels)
        )
        model = models[s] if s in models else average([m for split in by_fold for m in split])
        fits.append(
            SourceFit(
                name=source.name,
                learner=plugins.name_of(learner),
                model=model,
                fold_models=by_fold,
                refit=s in models,
                columns=source.x.columns,
                n_rows=len(source.y),
                n_columns=source.x.rows.width,
                y_mean=float(source.y.mean()),
                y_variance=float(source.y.var()),
                mse=np.nan if labels is None else _out_of_fold_mse(source, by_fold, labels),
                folds=labels,
                fingerprint=fingerprint([model, *(m for split in by_fold for m in split)]),
                clustered=source.x.cluster is not None,
            )
        )
    return fits


def fingerprint(models: Sequence[Model]) -> str:
    """A digest of linear models' numbers. Other models get a token of their own."""
    digest = hashlib.sha256()
    for model in models:
        if not isinstance(model, LinearModel):
            return uuid.uuid4().hex
        digest.update((np.append(model.intercept, model.coef) + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


def _fit(owner: str, learner: Learner, x: Covariates, y: Array, seed: int) -> Model:
    with plugins.blame(owner):
        return simplest(fit_outcome(learner, x, y, seed), x.rows.width)


def _out_of_fold_mse(source: Source, models: Sequence[Sequence[Model]], splits: Array) -> float:
    total = 0.0
    for split, by_fold in zip(splits, models, strict=True):
        for a, model in enumerate(by_fold):
            held = np.flatnonzero(split == a)
            fitted = predict_each([model], source.x.subset(held), [describe(source.name, a)])
            total += float(np.sum((fitted[:, 0] - source.y[held]) ** 2))
    return total / splits.size
