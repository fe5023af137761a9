"""The default search: choose the source models by how well they predict, and then the radius.

The first question has all the rows behind it. Only the second is left to the worst source, whose
score is the noisiest there is.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from drol_stats._inputs.sources import Source, binary_levels
from drol_stats._sampling import stacked_sampling
from drol_stats._selection import defaults
from drol_stats._selection.candidates import Candidate
from drol_stats._selection.comparison import Comparison, compare
from drol_stats._selection.holding_out import Split
from drol_stats._selection.pooled_baselines import pooled_baselines
from drol_stats._selection.scores import averaged, squared_errors
from drol_stats._selection.validation import Searched, Validation, first_failure
from drol_stats._types import Array

_FEW_CLUSTERS = 200  # in the smallest source
_MOST_SPLITS = 4
_POSSIBLE = 0.5  # standard errors, under which a gain is not worth another split


def two_steps(validation: Validation, fixed: Mapping[str, Any]) -> Searched:
    common, data = validation.common, validation.data
    must_pool = defaults.needs_partial_pooling(data.sources, validation.cv, data.folds)
    tried = defaults.source_model_candidates(common, fixed, data.sources, must_pool)
    baselines = pooled_baselines(defaults.with_scaled_lassos(tried), common, data.sources)

    split = validation.split(0, keeps=True)
    validation.tune_once(tried + baselines)
    competing = tried if len(tried) > 1 else []
    predictions, failures = validation.predictions(split, competing + baselines)
    baselines = [baseline for baseline in baselines if baseline.name in predictions]
    fitted = [models for models in tried if models.name not in failures]
    if not (fitted and baselines):
        raise first_failure(failures)
    models = _best_models(validation, split, fitted, predictions) if competing else tried[0]

    path = defaults.path_candidates(models, common, fixed)
    of_path, failed = validation.predictions(split, path)
    path = [candidate for candidate in path if candidate.name in of_path]
    if not path:
        raise first_failure(failed)
    predictions, failures, candidates = predictions | of_path, failures | failed, path + baselines

    is_pooled = np.array([candidate.pooled for candidate in candidates])
    scores = [validation.scores(split, candidates, predictions)]
    found = compare(scores[0], is_pooled, common.seed, is_path=True)
    while len(scores) < _most_splits(validation) and _is_close(found, is_pooled):
        another = validation.split(len(scores))
        again, failed = validation.predictions(another, candidates)
        if failed:
            raise first_failure(failed)
        scores.append(validation.scores(another, candidates, again))
        found = compare(averaged(scores), is_pooled, common.seed, is_path=True)
    families = {candidate.name: models.name for candidate in path}
    return Searched(
        candidates,
        families,
        split,
        predictions,
        averaged(scores),
        found,
        failures,
        len(scores),
        len(fitted),
    )


def _best_models(
    validation: Validation,
    split: Split,
    tried: Sequence[Candidate],
    predictions: Mapping[str, Array],
) -> Candidate:
    """Choose by two squared errors over all rows: of a row's own source's model, and the mixture's.

    For an outcome of 0 and 1, linear models must beat the best logistic ones by a standard error.
    """
    sources, centring = validation.scored, validation.common.centring
    errors = np.column_stack(
        [
            squared_errors(sources, predictions[each.name], split.scored_folds, centring).sum(
                axis=1
            )
            for each in tried
        ]
    )
    sampling = stacked_sampling([source.x.sampling for source in sources])
    means = sampling.mean(errors)
    best = int(means.argmin())
    is_logistic = [each.settings.family_of(validation.data.names).has_event for each in tried]
    if any(is_logistic):
        logistic = int(np.where(is_logistic, means, np.inf).argmin())
        noise = np.linalg.norm(sampling.influence(errors[:, logistic] - errors[:, best]))
        best = logistic if means[logistic] - means[best] <= noise else best
    return tried[best]


def _most_splits(validation: Validation) -> int:
    is_small = min(map(_information, validation.scored)) < _FEW_CLUSTERS
    return _MOST_SPLITS if is_small and validation.hold_out == "rows" else 1


def _information(source: Source) -> float:
    """Return the effective number of clusters, or for a binary outcome twice the rarer class's."""
    sampling = source.x.sampling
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
