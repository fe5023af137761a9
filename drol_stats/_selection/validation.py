"""The cross-validation of one data set: its splits, and the scores of candidates on each."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from drol_stats._crossfit.outcome_models import pooled_model
from drol_stats._crossfit.settings import Settings
from drol_stats._data.reading import Data
from drol_stats._errors import DrolError, DrolValueError
from drol_stats._families import common_family
from drol_stats._inputs.sources import Source
from drol_stats._sampling import Sampling
from drol_stats._seeds import REPEATED_SPLITS, task_seed
from drol_stats._selection import splits
from drol_stats._selection.candidates import Candidate
from drol_stats._selection.holding_out import Split, held_out_predictions
from drol_stats._selection.inner_fits import SharedFits
from drol_stats._selection.outcomes import with_moved_outcomes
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
    all_rows: SharedFits = field(default_factory=SharedFits)
    """The models that have been fitted to all the rows."""

    def tune_once(self, candidates: Sequence[Candidate]) -> None:
        """Cross-validate these candidates' pooled penalties on all rows, and not in every fold.

        That flatters a pooled model and the source models built on it alike, and only a little.
        A source that is held out whole must not have tuned them.
        """
        for candidate in candidates if self.hold_out == "rows" else ():
            settings = replace(candidate.settings, progress=False)
            learner = settings.learners(self.data.names)[0]
            if settings.borrow and learner.properties.is_cross_validated:
                shared = self.all_rows.pooled_for(settings)
                with suppress(DrolError):  # the candidate will meet the error in its folds
                    model = pooled_model(self.data.sources, learner, settings, shared)
                    shared.penalty = getattr(model, "penalty", None)

    def split(self, repeat: int) -> Split:
        seed = task_seed(self.common.seed, REPEATED_SPLITS, repeat) if repeat else self.common.seed
        if self.hold_out == "rows":
            found = splits.row_split(self.data, self.scored, self.cv, seed)
        else:
            found = splits.source_split(self.data, self.scored)
        if self.common.demean and not repeat:
            splits.check_for_demean(self.scored, found.scored_folds)
        return found

    def predictions(
        self, split: Split, candidates: Sequence[Candidate], mean: float | None = None
    ) -> tuple[dict[str, Array], dict[str, str]]:
        runner = self.common.runner
        return held_out_predictions(self.data, split, candidates, runner, self.all_rows, mean)

    def common_mean(self, models: Candidate) -> float:
        """Return the mean m to which `demean` moves these source models, fitted to all rows."""
        found = self.all_rows.nuisance(self.data, replace(models.settings, progress=False))
        assert found.common_mean is not None
        return found.common_mean.value

    def scores(
        self,
        split: Split,
        candidates: Sequence[Candidate],
        predictions: Mapping[str, Array],
        moving: Candidate | None,
    ) -> Scores:
        """Score the candidates against y, or against the ỹ of the `moving` source models."""
        common, folds, names = self.common, split.scored_folds, self.data.names
        sources, sampling = self.scored, self._weighted_rows(folds)
        family = common_family(c.settings.family_of(names) for c in candidates if not c.pooled)
        benchmark = held_out_benchmark(sources, np.concatenate(folds), common, family)
        if moving is not None:
            sources = with_moved_outcomes(
                sources, predictions[moving.name], moving.settings.family_of(names), sampling,
                were_unseen=self.hold_out == "sources",
            )  # fmt: skip
        stacked = np.column_stack([benchmark, *(predictions[c.name] for c in candidates)])
        return score(sources, stacked, folds, sampling, bool(common.demean), common.seed)

    def _weighted_rows(self, folds: Sequence[Array]) -> list[Sampling]:
        if self.data.target is None:
            return [source.x.sampling for source in self.scored]
        if isinstance(self.common.ratio, str) and self.common.ratio == "auto":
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


def first_failure(failures: Mapping[str, str]) -> DrolValueError:
    name, reason = next(iter(failures.items()))
    return DrolValueError(f"Candidate {name!r} could not be fitted: {reason}")
