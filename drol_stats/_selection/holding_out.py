"""Hold rows out, fit on the rest, and predict them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from drol_stats._crossfit.outcome_models import PooledModels
from drol_stats._crossfit.settings import NUISANCE_OPTIONS, Settings
from drol_stats._data.reading import Data
from drol_stats._errors import DrolError
from drol_stats._folds.assignment import are_labels
from drol_stats._inputs.observation_weights import rescaled
from drol_stats._inputs.sources import Source, by_source, stacked
from drol_stats._parallel import Runner
from drol_stats._rows import Rows
from drol_stats._selection.candidates import Candidate, sharing
from drol_stats._selection.inner_fits import InnerFits, Predictions, SharedFits, SourceColumns
from drol_stats._types import Array, read_only

NEVER = -1


def _chosen_rows(data: Data, masks: Sequence[Array]) -> Data:
    """Return the rows that each source's mask selects, leaving out the sources that have none."""
    kept = [s for s, mask in enumerate(masks) if mask.any()]
    folds = data.folds
    if are_labels(folds):
        given = by_source(folds, data.names, "folds")
        folds = [
            np.asarray(given[s])[..., masks[s]] if are_labels(given[s]) else given[s] for s in kept
        ]
    return Data([_take(data.sources[s], masks[s]) for s in kept], data.target, folds)


def _take(source: Source, mask: Array) -> Source:
    """Copy the selected rows into a new source, which holds no reference to the other rows."""
    positions = np.flatnonzero(mask)
    view = source.x.rows.subset(positions)
    matrix = view.of(view.matrix)
    if isinstance(matrix, np.ndarray):
        matrix = read_only(np.asarray(matrix))
    sampling = view.sampling
    if sampling.exposure is None:  # the weights of rates have one unit in all the sources
        sampling = sampling.with_weights(rescaled(sampling.weights))
    rows = Rows(matrix, all_sampling=sampling, decompositions={})
    frame = None if source.x.frame is None else source.x.frame.take(view.index)
    x = replace(source.x.subset(positions, rows), frame=frame)
    return replace(source, x=x, y=read_only(source.y[positions]))


@dataclass(frozen=True, eq=False)
class Split:
    """One division of the rows into folds, with what has been fitted outside each of them."""

    folds: Sequence[Array]
    """Each source's labels. They are `NEVER` in a source that is too small to be held out."""
    names: Mapping[int, str]
    """The folds' names, by label."""
    shared: dict[int, SharedFits] = field(default_factory=dict)
    """The models that later candidates can use again, by fold."""

    @property
    def scored_folds(self) -> list[Array]:
        return [labels for labels in self.folds if labels[0] != NEVER]


def held_out_predictions(
    data: Data,
    split: Split,
    candidates: Sequence[Candidate],
    runner: Runner,
    all_rows: SharedFits,
    mean: float | None,
) -> tuple[dict[str, Array], dict[str, str]]:
    """Return the candidates' held-out predictions for the scored rows, and their failures.

    Both are dicts by name. The second says why a candidate that has no predictions failed. Every
    fold takes the penalties that were tuned on `all_rows`.

    If a `mean` is given, `demean` moves every model to it.
    """
    if not any(candidate.settings.needs_frames for candidate in candidates):  # they subset slowly
        sources = [replace(source, x=source.x.for_models()) for source in data.sources]
        data = Data(sources, data.target and data.target.for_models(), data.folds)
    tasks = []
    for a in split.names:
        tuned = [(settings, PooledModels(own.penalty)) for settings, own in all_rows.pooled]
        shared = split.shared.get(a) or SharedFits(tuned)
        tasks.append((data, [labels == a for labels in split.folds], candidates, shared, mean))
    results = runner.map(_predict_fold, tasks, "Cross-validation")

    fold = np.concatenate(split.scored_folds)
    predictions = {
        c.name: np.empty((len(fold), len(SourceColumns._fields)) if c.by_source else len(fold))
        for c in candidates
    }
    failures: dict[str, str] = {}
    for a, (result, shared) in zip(split.names, results, strict=True):
        split.shared[a] = shared
        for name, values in result.items():
            if isinstance(values, DrolError):
                failures.setdefault(name, f"with {split.names[a]} held out, {values}")
            else:
                predictions[name][fold == a] = values
    return {name: values for name, values in predictions.items() if name not in failures}, failures


def _predict_fold(
    data: Data,
    held: Sequence[Array],
    group: Sequence[Candidate],
    shared: SharedFits,
    mean: float | None,
) -> tuple[Predictions, SharedFits]:
    """Predict the `held` rows, source after source. A worker sends its fits back too."""
    training = _chosen_rows(data, [~mask for mask in held])
    settings = {c.name: _inner(c.on(training.sources), data, training, mean) for c in group}
    sources = _chosen_rows(data, held).sources
    fits = InnerFits(training, stacked([source.x for source in sources]), data.names, shared)
    predictions: Predictions = {}
    for family in sharing([c for c in group if not (c.pooled or c.by_source)], NUISANCE_OPTIONS):
        predictions |= fits.predict_family({c.name: settings[c.name] for c in family})
    for candidate in group:
        if candidate.by_source:
            owners = tuple(source.name for source in sources for _ in source.y)
            whole = [s for s, mask in zip(data.sources, held, strict=True) if mask.any()]
            own = settings[candidate.name]
            predictions[candidate.name] = fits.predict_by_source(own, owners, whole)
        elif candidate.pooled:
            predictions[candidate.name] = fits.predict_pooled(settings[candidate.name])
    return predictions, shared


def _inner(settings: Settings, whole: Data, training: Data, mean: float | None) -> Settings:
    """Return the settings for a fit within one fold of the cross-validation.

    That fit is quiet and serial, and drops the learner and ratio of a source that is held out.
    """
    settings = replace(settings, n_jobs=1, progress=False)
    if mean is not None and settings.demean:
        parts = [training.target] if training.target else [s.x for s in training.sources]
        exposure = np.average([x.sampling.mean_exposure for x in parts], weights=[*map(len, parts)])
        settings = replace(settings, target_mean=mean * float(exposure))
    kept = [whole.names.index(name) for name in training.names]
    for option in ("learner", "ratio"):
        if isinstance(given := getattr(settings, option), Mapping | list | tuple):
            each = by_source(given, whole.names, option)
            settings = replace(settings, **{option: [each[s] for s in kept]})  # type: ignore[arg-type]
    return settings
