"""A source's plan of folds: which rows train which model, and with which seed."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from drol_stats._inputs.sources import Covariates
from drol_stats._sampling import Sampling
from drol_stats._seeds import OUTCOME_FOLDS, RATIO_FOLDS, task_seed
from drol_stats._types import Array


@dataclass(frozen=True)
class Fold:
    """One fold of one random split. As a key, it stands for the model fitted without that fold."""

    split: int
    number: int

    def __str__(self) -> str:
        return f"fold {self.number}"

    def outcome_seed(self, seed: int) -> int:
        return task_seed(seed, OUTCOME_FOLDS, self.split, self.number)

    def ratio_seed(self, seed: int) -> int:
        return task_seed(seed, RATIO_FOLDS, self.split, self.number)


@dataclass(frozen=True)
class AllRows:
    """The key of the model that is fitted on all rows."""

    def __str__(self) -> str:
        return "all rows"

    def outcome_seed(self, seed: int) -> int:
        return task_seed(seed)


ALL_ROWS = AllRows()
ModelKey: TypeAlias = Fold | AllRows


@dataclass(frozen=True, eq=False)
class Plan:
    """One source's assignment of rows to folds, in each random split.

    With a single fold there is no sample splitting: all rows train, and all are held out.
    """

    labels: Array
    """Each row's fold, from 0, of shape (splits, rows)."""

    @cached_property
    def n_folds(self) -> int:
        return int(self.labels.max()) + 1

    @property
    def n_splits(self) -> int:
        return len(self.labels)

    @property
    def holds_out(self) -> bool:
        return self.n_folds > 1

    @property
    def folds(self) -> list[Fold]:
        return [fold for split in range(self.n_splits) for fold in self.folds_of(split)]

    def folds_of(self, split: int) -> list[Fold]:
        return [Fold(split, number) for number in range(self.n_folds)]

    def held_out(self, fold: Fold) -> Array:
        """The positions of the rows that the fold's models are scored on."""
        return np.flatnonzero(self.labels[fold.split] == fold.number)

    def training(self, key: ModelKey) -> Array:
        """The positions of the rows that a model is fitted on."""
        if isinstance(key, Fold) and self.holds_out:
            return np.flatnonzero(self.labels[key.split] != key.number)
        return np.arange(self.labels.shape[1])

    def training_rows(self, x: Covariates) -> dict[Fold, Covariates]:
        """Return each fold's training rows of `x`. Those of a split share their column moments."""
        return {
            Fold(split, number): rows
            for split, labels in enumerate(self.labels)
            for number, rows in enumerate(x.training_sets(labels))
        }

    def model_for(self, fold: Fold) -> ModelKey:
        """The outcome model that predicts the fold's rows."""
        return fold if self.holds_out else ALL_ROWS

    def models_needed(self, cross_fit: bool, refit: bool) -> list[ModelKey]:
        if not (cross_fit and self.holds_out):
            return [ALL_ROWS]
        return [ALL_ROWS, *self.folds] if refit else [*self.folds]

    def assemble(self, by_fold: dict[Fold, Array]) -> Array:
        """Gather each fold's held-out values in one array of shape (splits, rows, ...)."""
        first = next(iter(by_fold.values()))
        whole = np.empty((*self.labels.shape, *first.shape[1:]))
        for fold, values in by_fold.items():
            whole[fold.split, self.held_out(fold)] = values
        return whole


def fewest_training_rows(sampling: Sampling, plan: Plan) -> float:
    """The least effective size of any training set."""
    return min(sampling.subset(plan.training(fold)).effective_rows for fold in plan.folds)
