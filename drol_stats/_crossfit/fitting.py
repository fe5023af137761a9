"""Step 1, at each source: fit the outcome models."""

import hashlib
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drol_stats._inputs.arrays import Columns, as_rows
from drol_stats._inputs.sources import Source
from drol_stats._learners import plugins
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.outcome import average, fit_outcome, predict_each
from drol_stats._parallel import Runner
from drol_stats._rows import Rows
from drol_stats._types import Array, Model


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
    _clustered: bool = False

    @property
    def n_folds(self) -> int:
        """K, or 0 without fold models."""
        return len(self.fold_models[0]) if self.fold_models else 0

    def predict(self, x: Any) -> Array:
        """The source model's predictions. A table's columns are matched by name."""
        rows, _ = as_rows(x, "`x`", self.columns, self.n_columns)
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
    sources: Sequence[Source],
    learners: Sequence[Any],
    splits: Sequence[Array | None],
    refit: bool,
    seed: int,
    runner: Runner,
) -> list[SourceFit]:
    """Fit each source's fold models and, if `refit` or there is no split, its model of all rows."""
    tasks: dict[tuple[int, int, int] | int, tuple[Any, ...]] = {}
    for s, (source, learner, labels) in enumerate(zip(sources, learners, splits, strict=True)):
        if labels is None or labels.max() == 0 or refit:
            tasks[s] = _task(source, learner, source.x.rows, None, task_seed(seed))
        for r, split in enumerate(() if labels is None or labels.max() == 0 else labels):
            for a, rows in enumerate(source.x.rows.training_sets(split)):
                tasks[s, r, a] = _task(source, learner, rows, a, task_seed(seed, 1, r, a))
    models = dict(zip(tasks, runner.map(_fit, list(tasks.values()), "Outcome models"), strict=True))

    fits = []
    for s, (source, learner, labels) in enumerate(zip(sources, learners, splits, strict=True)):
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
                _clustered=source.x.cluster is not None,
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


def _task(source: Source, learner: Any, rows: Rows, fold: int | None, seed: int) -> tuple[Any, ...]:
    kept = slice(None) if rows.index is None else rows.index
    cluster = None if source.x.cluster is None else source.x.cluster[kept]
    return (
        describe(source.name, fold),
        learner,
        rows,
        source.y[kept],
        cluster,
        source.x.columns,
        seed,
    )


def _fit(
    owner: str,
    learner: Any,
    rows: Rows,
    y: Array,
    cluster: Array | None,
    columns: Columns,
    seed: int,
) -> Model:
    with plugins.blame(owner):
        return fit_outcome(learner, rows, y, cluster, columns, seed)


def _out_of_fold_mse(source: Source, models: Sequence[Sequence[Model]], splits: Array) -> float:
    total = 0.0
    for split, by_fold in zip(splits, models, strict=True):
        for a, model in enumerate(by_fold):
            held = np.flatnonzero(split == a)
            fitted = predict_each([model], source.x.rows.subset(held), [describe(source.name, a)])
            total += float(np.sum((fitted[:, 0] - source.y[held]) ** 2))
    return total / splits.size
