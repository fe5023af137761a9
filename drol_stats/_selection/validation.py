"""The cross-validation of one data set: its splits, and the scores of candidates on each."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drol_stats._crossfit.cache import Cache
from drol_stats._crossfit.outcome_models import tune_pooled_penalty
from drol_stats._crossfit.settings import Settings
from drol_stats._data.reading import Data
from drol_stats._errors import DrolError, DrolValueError
from drol_stats._families import common_family
from drol_stats._inputs.sources import Source
from drol_stats._sampling import Sampling
from drol_stats._seeds import REPEATED_SPLITS, task_seed
from drol_stats._selection import splits
from drol_stats._selection.candidates import Candidate
from drol_stats._selection.comparison import Comparison
from drol_stats._selection.holding_out import Split, held_out_predictions
from drol_stats._selection.scores import Scores, held_out_benchmark, score, scoring_weights
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Validation:
    data: Data
    scored: Sequence[Source]
    """The sources that are large enough to be held out."""
    hold_out: str
    cv: int
    common: Settings
    balances: bool
    """Whether the scores are weighted by `_balanced`, in place of the call's own `ratio`."""
    all_rows: Cache = field(default_factory=Cache)
    """The models that have been fitted to all the rows."""
    penalties: Cache = field(default_factory=Cache)

    def tune_once(self, candidates: Sequence[Candidate]) -> None:
        """Cross-validate these candidates' pooled penalties on all rows, and not in every fold.

        That flatters a pooled model and the source models built on it alike, and only a little.
        """
        for candidate in candidates:
            if candidate.pooled or candidate.settings.borrow:
                settings = replace(candidate.settings, progress=False)
                if candidate.pooled:
                    settings = replace(settings, borrow=False)
                with suppress(DrolError):  # the candidate will meet the error in its folds
                    tune_pooled_penalty(self.data.sources, settings, self.all_rows, self.penalties)

    def split(self, repeat: int, keeps: bool = False) -> Split:
        """Draw a split. If it `keeps` its models, later candidates can use them again."""
        seed = task_seed(self.common.seed, REPEATED_SPLITS, repeat) if repeat else self.common.seed
        if self.hold_out == "rows":
            found = splits.row_split(self.data, self.scored, self.cv, seed, keeps)
        else:
            found = splits.source_split(self.data, self.scored, keeps)
        if self.common.demean and not repeat:
            splits.check_for_demean(self.scored, found.scored_folds)
        return found

    def predictions(
        self, split: Split, candidates: Sequence[Candidate]
    ) -> tuple[dict[str, Array], dict[str, str]]:
        return held_out_predictions(
            self.data, split, candidates, self.common.runner, self.penalties
        )

    def scores(
        self, split: Split, candidates: Sequence[Candidate], predictions: Mapping[str, Array]
    ) -> Scores:
        common, folds, names = self.common, split.scored_folds, self.data.names
        sampling = self._weighted_rows(folds)
        family = common_family(c.settings.family_of(names) for c in candidates if not c.pooled)
        benchmark = held_out_benchmark(self.scored, np.concatenate(folds), common, family)
        stacked = np.column_stack([benchmark, *(predictions[c.name] for c in candidates)])
        return score(self.scored, stacked, folds, sampling, common.centring, common.seed)

    def _weighted_rows(self, folds: Sequence[Array]) -> list[Sampling]:
        if self.data.target is None:
            return [source.x.sampling for source in self.scored]
        if self.balances:
            return self._balanced
        if self.hold_out == "sources":
            folds = splits.folds_for_ratios(self.scored, self.cv, self.common.seed)
        return scoring_weights(self.scored, folds, self.data, self.common)

    @cached_property
    def _balanced(self) -> list[Sampling]:
        """Weight each source's rows by a quadratic ratio that is fitted to all of them.

        A linear ratio matches only the means, and so scores a source with another spread on its own
        covariates. The ratio sees no outcome, and so needs no folds, whose noise would let the seed
        decide the verdict.
        """
        one_fold = [np.zeros(len(source.y), dtype=int) for source in self.scored]
        settings = replace(self.common, ratio="quadratic")
        return scoring_weights(self.scored, one_fold, self.data, settings)


class Searched(NamedTuple):
    candidates: list[Candidate]
    """Those that could be fitted, with the pooled baselines last."""
    families: Mapping[str, str]
    """The name of each candidate's source models."""
    split: Split
    predictions: Mapping[str, Array]
    """The held-out predictions under that split, which is the first."""
    scores: Scores
    comparison: Comparison
    failures: dict[str, str]
    n_splits: int = 1
    n_models: int = 1


def first_failure(failures: Mapping[str, str]) -> DrolValueError:
    name, reason = next(iter(failures.items()))
    return DrolValueError(f"Candidate {name!r} could not be fitted: {reason}")
