"""The search: choose the source models by how well they predict, and then compare the candidates.

The first question has all the rows behind it. Only the second is left to the worst source, whose
score is the noisiest there is. The candidates are a path of radii, or else the user's own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from drol_stats._data.sources import Source, binary_levels
from drol_stats._estimator.settings import NUISANCE_OPTIONS
from drol_stats._models.users import blame
from drol_stats._sampling import Sampling, stacked_sampling
from drol_stats._selection.candidates import (
    Candidate,
    models_of,
    needs_partial_pooling,
    path_candidates,
    pooled_baselines,
    sharing,
    source_model_candidates,
    with_scaled_lassos,
)
from drol_stats._selection.comparison import Comparison, compare
from drol_stats._selection.holding_out import Split
from drol_stats._selection.scores import Scores, averaged, deviances
from drol_stats._selection.validation import Validation, first_failure
from drol_stats._types import Array

_FEW_CLUSTERS = 200  # in the smallest source
_MOST_SPLITS = 4
_CLEAR = 2.0  # standard errors
_POSSIBLE = 0.5  # standard errors, under which a gain is not worth another split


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
    n_splits: int
    n_models: int


def along_radii(validation: Validation, fixed: Mapping[str, Any]) -> Searched:
    """Run the default search.

    If no radius is ahead, the fit to be used is the mixture by shares. So the source models are
    then chosen by that mixture's deviance alone.
    """
    common, data = validation.common, validation.data
    must_pool = needs_partial_pooling(data.sources, validation.cv, data.folds)
    tried = source_model_candidates(common, fixed, data.sources, must_pool)
    baselines = pooled_baselines(with_scaled_lassos(tried), common, data.sources)
    contest = _Contest.of(validation, tried, baselines)

    def along(models: Candidate | None) -> Searched:
        assert models is not None
        path = path_candidates(models, common, fixed)
        return contest.compared(path, {candidate.name: models.name for candidate in path})

    searched = along(contest.models)
    if searched.comparison.columns["ahead"].any() or contest.for_mixture is contest.models:
        return searched
    return along(contest.for_mixture)


def among(validation: Validation, candidates: Sequence[Candidate]) -> Searched:
    """Compare the user's own candidates. Their source models compete only to give ỹ."""
    common, data = validation.common, validation.data
    groups = sharing(candidates, NUISANCE_OPTIONS)
    with_link = [own for own, *_ in groups if not own.settings.family_of(data.names).is_linear]
    tried = [models_of(candidate) for candidate in with_link if common.demean]
    validation.tune_once(candidates)
    contest = _Contest.of(validation, tried, pooled_baselines(candidates, common, data.sources))
    families = {c.name: _family_name(group) for group in groups for c in group}
    searched = contest.compared(candidates, families)
    if failures := {
        c.name: searched.failures[c.name] for c in candidates if c.name in searched.failures
    }:
        raise first_failure(failures)
    return searched


@dataclass(frozen=True, eq=False)
class _Contest:
    """The chosen source models and the baselines, with their predictions under each split."""

    validation: Validation
    models: Candidate | None
    """The source models with the least sum of both deviances; None if none were tried."""
    for_mixture: Candidate | None
    n_models: int
    baselines: Sequence[Candidate]
    failures: dict[str, str]
    splits: list[Split]
    known: list[dict[str, Array]] = field(default_factory=list)

    @classmethod
    def of(
        cls, validation: Validation, tried: Sequence[Candidate], baselines: Sequence[Candidate]
    ) -> "_Contest":
        split, names = validation.split(0), validation.data.names
        validation.tune_once([*tried, *baselines])
        if len(tried) < 2:
            only = tried[0] if tried else None
            return cls(validation, only, only, len(tried), baselines, {}, [split])
        predictions, failures = validation.predictions(split, tried)
        if not predictions:
            raise first_failure(failures)
        tried, demean = [m for m in tried if m.name in predictions], bool(validation.common.demean)
        found = [
            deviances(validation.scored, predictions[m.name], m.settings.family_of(names), demean)
            for m in tried
        ]
        sampling = stacked_sampling([source.x.sampling for source in validation.scored])
        best = tried[int(np.argmin([sampling.mean(own + mixture) for own, mixture in found]))]
        for_mixture = _best_mixture(tried, [each.mixture for each in found], sampling)
        return cls(validation, best, for_mixture, len(tried), baselines, failures, [split])

    @cached_property
    def moving(self) -> Candidate | None:
        """The source models that give ỹ, or None if centring the residuals does as much."""
        if self.models is None or not self.validation.common.demean:
            return None
        is_linear = self.models.settings.family_of(self.validation.data.names).is_linear
        return None if is_linear else self.models

    @cached_property
    def mean(self) -> float | None:
        """The one mean at which all the models are scored."""
        if self.moving is None:
            return None
        with blame(f"Candidate {self.moving.name!r} could not be fitted"):
            return self.validation.common_mean(self.moving)

    def compared(self, candidates: Sequence[Candidate], families: Mapping[str, str]) -> Searched:
        """Score the candidates against the baselines, on more splits while the verdict is close."""
        validation, seed = self.validation, self.validation.common.seed
        first, failures = self._predictions(0, [*candidates, *self.baselines])
        fitted = [c for c in [*candidates, *self.baselines] if c.name in first]
        is_pooled = np.array([candidate.pooled for candidate in fitted], dtype=bool)
        lacks_outcomes = self.moving is not None and self.moving.name in failures
        if is_pooled.all() or not is_pooled.any() or lacks_outcomes:
            raise first_failure(failures)

        scores = [validation.scores(self.splits[0], fitted, first, self.moving)]
        found = compare(scores[0], is_pooled, seed)
        while len(scores) < len(self.splits) or (
            len(scores) < _most_splits(validation) and _is_close(found, is_pooled)
        ):
            again, failed = self._predictions(len(scores), fitted)
            if failed:  # the splits so far must do
                break
            scores.append(validation.scores(self.splits[len(scores)], fitted, again, self.moving))
            found = compare(averaged(scores), is_pooled, seed)
        return Searched(
            fitted, families, self.splits[0], first, averaged(scores), found,
            self.failures | failures, len(scores), self.n_models,
        )  # fmt: skip

    def _predictions(
        self, repeat: int, candidates: Sequence[Candidate]
    ) -> tuple[dict[str, Array], dict[str, str]]:
        """Predict under one split. The baselines and the models for ỹ are predicted only once."""
        if repeat == len(self.splits):
            self.splits.append(self.validation.split(repeat))
        if repeat == len(self.known):
            self.known.append({})
        known, moving = self.known[repeat], [self.moving] if self.moving else []
        wanted = [c for c in [*candidates, *moving] if c.name not in known]
        found, failures = self.validation.predictions(self.splits[repeat], wanted, self.mean)
        known |= {c.name: found[c.name] for c in [*self.baselines, *moving] if c.name in found}
        return known | found, failures


def _best_mixture(
    tried: Sequence[Candidate], deviances: Sequence[Array], sampling: Sampling
) -> Candidate:
    """Return the best of the ridge models, unless another kind's mixture clearly predicts better.

    A Lasso's fit varies far more from sample to sample, and so often wins a close contest by luck.
    """
    order = np.argsort([sampling.mean(own) for own in deviances], kind="stable").tolist()
    best = order[0]
    ridge = next((k for k in order if tried[k].options.get("learner") == "ridge"), best)
    excess = deviances[ridge] - deviances[best]
    is_clear = sampling.mean(excess) > _CLEAR * np.linalg.norm(sampling.influence(excess))
    return tried[best if is_clear else ridge]


def _family_name(group: Sequence[Candidate]) -> str:
    """Name a group by the parts that all its names share, such as "ridge, borrow".

    If they share none, the group is named after its first candidate.
    """
    parts = [candidate.name.split(", ") for candidate in group]
    shared = ", ".join(part for part in parts[0] if all(part in others for others in parts))
    return shared or (group[0].name + " and its updates")


def _most_splits(validation: Validation) -> int:
    is_small = min(map(_information, validation.scored)) < _FEW_CLUSTERS
    return _MOST_SPLITS if is_small and validation.hold_out == "rows" else 1


def _information(source: Source) -> float:
    """Return the effective number of clusters, or for a binary outcome twice the rarer class's."""
    sampling = source.x.sampling.without_exposure
    if binary_levels([source]) is None:
        return sampling.effective_count
    prevalence = sampling.mean(source.y)
    return 2 * min(prevalence, 1 - prevalence) * sampling.effective_count


def _is_close(found: Comparison, is_pooled: Array) -> bool:
    """Whether another split could change the verdict."""
    names = "shrunken_gain", "worst_lower", "worst_se"
    gains, lower, errors = (found.columns[name][~is_pooled] for name in names)
    could_gain = (gains > np.maximum(found.negligible, _POSSIBLE * errors)) | (lower > 0)
    return bool(could_gain.any() and not np.any(lower > errors))
