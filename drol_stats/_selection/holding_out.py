"""Hold rows out, fit on the rest, and predict them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from drol_stats._api.pipeline import cached_ratios
from drol_stats._crossfit.benchmark import as_benchmark
from drol_stats._crossfit.cache import Cache, Results
from drol_stats._crossfit.settings import Settings, Stage, each_of
from drol_stats._data.reading import Data
from drol_stats._errors import DrolError, DrolValueError
from drol_stats._folds.assignment import are_labels, plan_folds
from drol_stats._inputs.observation_weights import rescaled
from drol_stats._inputs.sources import Source, by_source, stacked
from drol_stats._parallel import Runner
from drol_stats._rows import Rows
from drol_stats._selection.candidates import NUISANCE_STAGES, Candidate, sharing
from drol_stats._selection.inner_fits import InnerFits, Predictions, reweighting_of
from drol_stats._types import Array, read_only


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
    sampling = view.sampling.with_weights(rescaled(view.sampling.weights))
    rows = Rows(matrix, all_sampling=sampling, decompositions={})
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


def held_out_predictions(
    data: Data,
    folds: Sequence[Array],
    fold_names: Sequence[str],
    candidates: Sequence[Candidate],
    runner: Runner,
) -> tuple[dict[str, Array], dict[str, str]]:
    """Return the candidates' held-out predictions for the stacked rows, and their failures.

    Both are dicts by name. The second says why a candidate that has no predictions failed.
    """
    if not any(_reads_frames(candidate.settings) for candidate in candidates):
        data = _without_frames(data)
    fold = np.concatenate(folds)
    masks = [[labels == a for labels in folds] for a in range(fold.max() + 1)]
    ratios = _shared_ratios(data, masks, candidates, runner)
    keys = list(product(range(len(masks)), sharing(candidates, [Stage.POOLED_MODELS, Stage.FOLDS])))
    tasks = [(data, masks[a], group, ratios[a]) for a, group in keys]
    predictions = {candidate.name: np.empty(len(fold)) for candidate in candidates}
    failures: dict[str, str] = {}
    results = runner.map(_predict_fold, tasks, "Cross-validation")
    for (a, _), result in zip(keys, results, strict=True):
        for name, values in result.items():
            if isinstance(values, DrolError):
                failures.setdefault(name, f"with {fold_names[a]} held out, {values}")
            else:
                predictions[name][fold == a] = values
    return {name: values for name, values in predictions.items() if name not in failures}, failures


def _reads_frames(settings: Settings) -> bool:
    """Whether a user's benchmark or ratio may read the data frame, which is slow to subset."""
    has_rule = as_benchmark(settings.benchmark, 0.0).rule is not None
    return has_rule or not all(isinstance(spec, str) for spec in each_of(settings.ratio))


def _without_frames(data: Data) -> Data:
    sources = [replace(source, x=source.x.for_models()) for source in data.sources]
    return Data(sources, None if data.target is None else data.target.for_models(), data.folds)


def _shared_ratios(
    data: Data, masks: Sequence[Sequence[Array]], candidates: Sequence[Candidate], runner: Runner
) -> list[dict[str, Results]]:
    """Fit the corrected candidates' density ratios, and return them by fold and candidate.

    They do not depend on the learner, so they are fitted before the candidates go to workers.
    """
    corrected = [c for c in candidates if c.settings.corrected and not c.pooled]
    groups = sharing(corrected, [Stage.RATIOS, Stage.FOLDS])
    tasks = [(data, held, [group[0].settings for group in groups]) for held in masks]
    return [
        {c.name: ratios for group, ratios in zip(groups, found, strict=True) for c in group}
        for found in runner.map(_fit_ratios, tasks, "Density ratios")
    ]


def _fit_ratios(data: Data, held: Sequence[Array], each: Sequence[Settings]) -> list[Results]:
    training, found = _training(data, held), []
    for given in each:
        settings, cache = _inner(given, data, training), Cache()
        with suppress(DrolError):  # each candidate that needs these ratios will meet the error
            cached_ratios(reweighting_of(training, settings), settings, cache)
        found.append(cache.results(Stage.RATIOS, settings))
    return found


def _predict_fold(
    data: Data, held: Sequence[Array], group: Sequence[Candidate], ratios: Mapping[str, Results]
) -> Predictions:
    """Each candidate's predictions for the `held` rows, source after source, or why it has none."""
    training, cache = _training(data, held), Cache()
    settings = {c.name: _inner(c.on(training.sources), data, training) for c in group}
    for name in settings.keys() & ratios.keys():
        cache.results(Stage.RATIOS, settings[name]).update(ratios[name])
    held_out = stacked([source.x for source in _chosen_rows(data, held).sources])
    fits = InnerFits(training, held_out, data.names, cache)
    predictions: Predictions = {}
    for family in sharing([c for c in group if not c.pooled], NUISANCE_STAGES):
        predictions |= fits.predict_family({c.name: settings[c.name] for c in family})
    for baseline in (c for c in group if c.pooled):
        predictions[baseline.name] = fits.predict_pooled(settings[baseline.name])
    return predictions


def _training(data: Data, held: Sequence[Array]) -> Data:
    return _chosen_rows(data, [~mask for mask in held])


def _inner(settings: Settings, whole: Data, training: Data) -> Settings:
    """Return the settings for a fit within one fold of the cross-validation.

    That fit is quiet and serial, and drops the learner and ratio of a source that is held out.

    The sources' rows are scored, so `target_mean` is dropped too.
    """
    settings = replace(settings, n_jobs=1, progress=False, target_mean=None)
    if training.names == whole.names:
        return settings
    kept = [whole.names.index(name) for name in training.names]
    learners, ratios = settings.learners(whole.names), settings.ratios(whole.names)
    return replace(
        settings, learner=[learners[s].spec for s in kept], ratio=[ratios[s] for s in kept]
    )
