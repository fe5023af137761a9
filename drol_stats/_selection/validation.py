"""The cross-validation of one data set: its splits, and the scores of candidates on each."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from drol_stats._data.folds import plan_folds
from drol_stats._data.options import are_labels
from drol_stats._data.reading import Data
from drol_stats._data.sources import Source
from drol_stats._estimator.settings import Settings
from drol_stats._estimator.source_models import pooled_model
from drol_stats._families import common_family
from drol_stats._messages import DrolError, DrolValueError, listing, warn
from drol_stats._sampling import Sampling
from drol_stats._seeds import REPEATED_SPLITS, task_seed
from drol_stats._selection.candidates import Candidate
from drol_stats._selection.holding_out import NEVER, SharedFits, Split, held_out_predictions
from drol_stats._selection.scores import (
    Scores,
    held_out_benchmark,
    score,
    scoring_weights,
    with_moved_outcomes,
)
from drol_stats._types import Array, read_only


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
            found = _row_split(self.data, self.scored, self.cv, seed)
        else:
            found = _source_split(self.data, self.scored)
        if self.common.demean and not repeat:
            _check_for_demean(self.scored, found.scored_folds)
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
            folds = _folds_for_ratios(self.scored, self.cv, self.common.seed)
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


# Divide the rows into the folds that are held out, and say which sources are too small for it.


def scored_sources(data: Data, hold_out: str, cv: int, common: Settings) -> list[Source]:
    """Return the sources that are large enough to be held out, and have slopes of their own.

    If too few are large enough, the small ones are returned too, so that the error about their
    sizes follows.
    """
    least = 2 if hold_out == "rows" else 3
    if len(data.sources) < least:
        raise DrolValueError(
            f"hold_out={hold_out!r} needs at least {least} sources, so that each fit has two to "
            f"weigh; the data have {len(data.sources)}."
        )
    clusters, rows = cv, 2 * cv  # under `demean` a score is a variance within each fold
    if hold_out == "sources":
        clusters, rows = 1 if are_labels(data.folds) else data.folds, 2
    family, rows = common.family_of(data.names), rows * bool(common.demean)
    with_slopes = [s for s in data.sources if not (common.demean and family.is_degenerate(s.y))]
    with_slopes = with_slopes or list(data.sources)
    large = [s for s in with_slopes if s.x.sampling.count >= clusters and len(s.y) >= rows]
    return large if len(large) >= least else with_slopes


def _row_split(data: Data, scored: Sequence[Source], cv: int, seed: int) -> Split:
    folds = _with_never(data, scored, _row_folds(scored, cv, seed))
    return Split(folds, {a: f"fold {a}" for a in range(cv)})


def _source_split(data: Data, scored: Sequence[Source]) -> Split:
    labels = [data.names.index(source.name) for source in scored]
    folds = [np.full(len(source.y), s) for s, source in zip(labels, scored, strict=True)]
    names = {s: f"source {data.names[s]!r}" for s in labels}
    return Split(_with_never(data, scored, folds), names)


def _with_never(data: Data, scored: Sequence[Source], folds: Sequence[Array]) -> list[Array]:
    by_name = {source.name: labels for source, labels in zip(scored, folds, strict=True)}
    return [read_only(by_name.get(s.name, np.full(len(s.y), NEVER))) for s in data.sources]


def _row_folds(sources: Sequence[Source], cv: int, seed: int) -> list[Array]:
    """Each source's fold labels. A cluster has one fold in all the sources that have it."""
    return [plan.labels[0] for plan in plan_folds(sources, cv, 1, seed, "cv")]


def _folds_for_ratios(sources: Sequence[Source], cv: int, seed: int) -> list[Array]:
    """Return folds of rows for the scoring ratios, for use when whole sources are held out.

    A source with fewer than `cv` clusters gets fewer folds, since its ratios need only two.
    """
    if min(source.x.sampling.count for source in sources) >= cv:
        return _row_folds(sources, cv, seed)
    return [_row_folds([s], min(cv, s.x.sampling.count), seed)[0] for s in sources]


def _check_for_demean(sources: Sequence[Source], folds: Sequence[Array]) -> None:
    """Refuse folds of one row, and warn of folds of one cluster.

    Scores are centred within folds, which would then remove that cluster's own mean.
    """
    if small := _under_two_a_fold({source.name: len(source.y) for source in sources}, folds):
        most_folds = min(small.values()) // 2
        fewer_folds = f"set `cv` to {most_folds}, or " if most_folds > 1 else ""
        raise DrolValueError(
            "With `demean` a score is a variance, but there are under two rows for each fold in "
            f"source {listing(small, len(small))}. To go on, {fewer_folds}merge the small sources "
            "into one, or leave them out."
        )
    if small := _under_two_a_fold({s.name: s.x.sampling.count for s in sources}, folds):
        most_folds = min(small.values()) // 2
        fewer_folds = f"Set `cv` to {most_folds}, or merge" if most_folds > 1 else "Merge"
        warn(
            "one-cluster-folds",
            f"Some folds hold only one cluster of source {listing(small)}. With `demean`, their "
            "scores miss what differs between clusters, so the verdict may overlook a conflict in "
            f"covariates that are constant within them. {fewer_folds} the small sources.",
        )


def _under_two_a_fold(
    counts: Mapping[Hashable, int], folds: Sequence[Array]
) -> dict[Hashable, int]:
    """Return those `counts` of rows or clusters, by source, that are under two for each fold."""
    return {
        name: count
        for (name, count), labels in zip(counts.items(), folds, strict=True)
        if count < 2 * len(np.unique(labels))
    }
