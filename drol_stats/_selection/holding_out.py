"""Hold rows out, fit on the rest, and predict them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drol_stats._api.pipeline import run, split_sources
from drol_stats._crossfit.estimate import solve
from drol_stats._crossfit.pooling import fit_pooled
from drol_stats._crossfit.settings import Settings
from drol_stats._errors import DrolError, DrolValueError
from drol_stats._folds import are_labels
from drol_stats._inputs.observation_weights import rescaled
from drol_stats._inputs.sources import Covariates, Source, by_source
from drol_stats._learners.outcome import predict_each
from drol_stats._rows import Rows
from drol_stats._selection.candidates import Candidate
from drol_stats._types import Array, Names, read_only


@dataclass(frozen=True, eq=False)
class Problem:
    """The checked data. `folds` is the `folds` option, with a column's name read into labels."""

    sources: Sequence[Source]
    target: Covariates | None
    folds: Any

    @property
    def names(self) -> Names:
        return tuple(source.name for source in self.sources)

    def folds_for(self, settings: Settings) -> Any:
        return self.folds if are_labels(self.folds) else settings.folds

    def part(self, chosen: Sequence[Array]) -> "Problem":
        """The rows that a mask for each source chooses, less the sources that have none."""
        kept = [s for s, mask in enumerate(chosen) if mask.any()]
        folds = self.folds
        if are_labels(folds):
            labels = by_source(folds, self.names, "folds")
            folds = [
                np.asarray(labels[s])[..., chosen[s]] if are_labels(labels[s]) else labels[s]
                for s in kept
            ]
        return Problem([_take(self.sources[s], chosen[s]) for s in kept], self.target, folds)


def _take(source: Source, mask: Array) -> Source:
    """A source with a matrix of its own, so that nothing of the other rows goes with it."""
    x, positions = source.x, np.flatnonzero(mask)
    view = x.rows.subset(positions)
    matrix = view.of(view.matrix)
    rows = Rows(read_only(np.asarray(matrix)) if isinstance(matrix, np.ndarray) else matrix)
    rows = rows.weighted(rescaled(view.weights))
    frame = None if x.frame is None else x.frame.take(view.index)
    x = replace(x.subset(positions, rows), frame=frame)
    return replace(source, x=x, y=read_only(source.y[positions]))


def row_folds(sources: Sequence[Source], cv: int, seed: int) -> list[Array]:
    """Each source's fold labels. A cluster has one fold in all the sources that have it."""
    try:
        return [split[0] for split in split_sources(sources, cv, 1, seed)]
    except DrolValueError as error:
        message = str(error).replace("`folds`", "`cv`").replace(", or pass your own labels", "")
        raise DrolValueError(message) from None


def predict_fold(
    problem: Problem, held: Sequence[Array], family: Sequence[Candidate]
) -> dict[str, Array | DrolError]:
    """Each candidate's predictions for the `held` rows, source after source, or why it has none."""
    training = problem.part([~mask for mask in held])
    new = [source.x for source in problem.part(held).sources]
    settings = {c.name: _inner(c.on(training.sources), problem, training) for c in family}
    found: dict[str, Array | DrolError] = {}
    if family[0].pooled:
        ((name, own),) = settings.items()
        try:
            model = fit_pooled(training.sources, own.learners(training.names)[0], own)
            return {name: np.vstack([predict_each([model], x, ["`learner`"]) for x in new])[:, 0]}
        except DrolError as error:
            return {name: error}

    def need(name: str) -> tuple[bool, bool]:
        return settings[name].corrected, settings[name].needs_fold_models

    # The fit that needs most serves all. If it fails, one that needs less may still succeed.
    evidence, refused = None, {}
    averaged: dict[bool, Array] = {}
    for name in sorted(settings, key=need, reverse=True):
        own = settings[name]
        if evidence is None and need(name) not in refused:
            try:
                folds, bare = training.folds_for(own), replace(own, prior=None)
                evidence = run(training.sources, training.target, folds, bare).evidence
            except DrolError as error:
                refused[need(name)] = error
        if evidence is None:
            found[name] = refused[need(name)]
            continue
        try:
            estimate, calibrated = solve(evidence, own), own.correction == "calibrated"
            if calibrated not in averaged:
                averaged[calibrated] = np.vstack([estimate.at(x) for x in new])
            found[name] = averaged[calibrated] @ estimate.optimum.weights
        except DrolError as error:
            found[name] = error
    return found


def _inner(settings: Settings, whole: Problem, training: Problem) -> Settings:
    """Quiet and serial, and without the options of a source that is held out."""
    settings = replace(settings, n_jobs=1, progress=False)
    if training.names == whole.names:
        return settings
    kept = [whole.names.index(name) for name in training.names]
    learners, ratios = settings.learners(whole.names), settings.ratios(whole.names)
    return replace(settings, learner=[learners[s] for s in kept], ratio=[ratios[s] for s in kept])
