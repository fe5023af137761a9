"""Hold rows out, fit on the rest, and predict them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from drol_stats._api.pipeline import run
from drol_stats._crossfit.estimate import solve
from drol_stats._crossfit.gamma import Evidence
from drol_stats._crossfit.pooling import fit_pooled
from drol_stats._crossfit.settings import Settings
from drol_stats._data.reading import Data
from drol_stats._errors import DrolError, DrolValueError
from drol_stats._folds.assignment import are_labels, plan_folds
from drol_stats._inputs.observation_weights import rescaled
from drol_stats._inputs.sources import Covariates, Source, by_source
from drol_stats._learners.models import predict_one
from drol_stats._rows import Rows
from drol_stats._selection.candidates import Candidate
from drol_stats._types import Array, read_only


def folds_for(data: Data, settings: Settings) -> Any:
    """The user's labels, or else the number of folds in these settings."""
    return data.folds if are_labels(data.folds) else settings.folds


def _chosen_rows(data: Data, masks: Sequence[Array]) -> Data:
    """The rows that a mask for each source chooses, less the sources that have none."""
    kept = [s for s, mask in enumerate(masks) if mask.any()]
    folds = data.folds
    if are_labels(folds):
        given = by_source(folds, data.names, "folds")
        folds = [
            np.asarray(given[s])[..., masks[s]] if are_labels(given[s]) else given[s] for s in kept
        ]
    return Data([_take(data.sources[s], masks[s]) for s in kept], data.target, folds)


def _take(source: Source, mask: Array) -> Source:
    """A source with a matrix of its own, so that nothing of the other rows goes with it."""
    positions = np.flatnonzero(mask)
    view = source.x.rows.subset(positions)
    matrix = view.of(view.matrix)
    if isinstance(matrix, np.ndarray):
        matrix = read_only(np.asarray(matrix))
    rows = Rows(matrix, all_units=view.units.with_weights(rescaled(view.units.weights)))
    frame = None if source.x.frame is None else source.x.frame.take(view.index)
    x = replace(source.x.subset(positions, rows), frame=frame)
    return replace(source, x=x, y=read_only(source.y[positions]))


def row_folds(sources: Sequence[Source], cv: int, seed: int) -> list[Array]:
    """Each source's fold labels. A cluster has one fold in all the sources that have it."""
    try:
        return [plan.labels[0] for plan in plan_folds(sources, cv, 1, seed)]
    except DrolValueError as error:
        message = str(error).replace("`folds`", "`cv`").replace(", or pass your own labels", "")
        raise DrolValueError(message) from None


def predict_fold(
    data: Data, held: Sequence[Array], family: Sequence[Candidate]
) -> dict[str, Array | DrolError]:
    """Each candidate's predictions for the `held` rows, source after source, or why it has none."""
    training = _chosen_rows(data, [~mask for mask in held])
    new_rows = [source.x for source in _chosen_rows(data, held).sources]
    settings = {c.name: _inner(c.on(training.sources), data, training) for c in family}
    if family[0].pooled:
        return {name: _pooled(training, new_rows, options) for name, options in settings.items()}

    fits = _SharedFit(training, new_rows)
    return {
        name: fits.predict(settings[name])
        for name in sorted(settings, key=lambda name: _needs(settings[name]), reverse=True)
    }


def _pooled(
    training: Data, new_rows: Sequence[Covariates], settings: Settings
) -> Array | DrolError:
    try:
        model = fit_pooled(training.sources, settings.learners(training.names)[0], settings)
        return np.concatenate([predict_one(model, x, "`learner`") for x in new_rows])
    except DrolError as error:
        return error


def _needs(settings: Settings) -> tuple[bool, bool]:
    return settings.corrected, settings.needs_fold_models


class _SharedFit:
    """One fit for a family. Ask it first for the candidate that needs most.

    If that fit fails, one that needs less may still succeed.
    """

    def __init__(self, training: Data, new_rows: Sequence[Covariates]) -> None:
        self._training = training
        self._new_rows = new_rows
        self._evidence: Evidence | None = None
        self._refusals: dict[tuple[bool, bool], DrolError] = {}
        self._averaged_models: dict[bool, Array] = {}
        """On the new rows, with and without calibration."""

    def predict(self, settings: Settings) -> Array | DrolError:
        try:
            estimate = solve(self._gathered(settings), settings)
            is_calibrated = settings.correction == "calibrated"
            if is_calibrated not in self._averaged_models:
                values = np.vstack([estimate.at(x) for x in self._new_rows])
                self._averaged_models[is_calibrated] = values
        except DrolError as error:
            return error
        return estimate.mixed(self._averaged_models[is_calibrated])

    def _gathered(self, settings: Settings) -> Evidence:
        if self._evidence is None:
            if _needs(settings) in self._refusals:
                raise self._refusals[_needs(settings)]
            data, without_prior = self._training, replace(settings, prior=None)
            try:
                estimate = run(data.sources, data.target, folds_for(data, settings), without_prior)
            except DrolError as error:
                self._refusals[_needs(settings)] = error
                raise
            self._evidence = estimate.evidence
        return self._evidence


def _inner(settings: Settings, whole: Data, training: Data) -> Settings:
    """Quiet and serial, and without the options of a source that is held out.

    The sources' rows are scored, so the target's level has no part.
    """
    settings = replace(settings, n_jobs=1, progress=False, target_mean=None)
    if training.names == whole.names:
        return settings
    kept = [whole.names.index(name) for name in training.names]
    learners, ratios = settings.learners(whole.names), settings.ratios(whole.names)
    return replace(settings, learner=[learners[s] for s in kept], ratio=[ratios[s] for s in kept])
