"""Hold rows out, fit the candidates on the rest, and predict them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from drol_stats._data.arrays import rescaled
from drol_stats._data.folds import Plan
from drol_stats._data.options import are_labels
from drol_stats._data.reading import Data
from drol_stats._data.sources import Covariates, Source, by_source, stacked
from drol_stats._estimator.algorithm import nuisance_estimates
from drol_stats._estimator.estimate import Estimate, solve
from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.intercepts import known_mean, links_of
from drol_stats._estimator.pieces import SourceFit, final_models, require_same_splits
from drol_stats._estimator.ratios import CrossFittedRatio, Reweighting, cross_fit_ratios
from drol_stats._estimator.settings import (
    FOLD_OPTIONS,
    LEARNER_OPTIONS,
    MODEL_OPTIONS,
    NUISANCE_OPTIONS,
    RATIO_OPTIONS,
    Settings,
)
from drol_stats._estimator.source_models import PooledModels, fit_sources, pooled_model
from drol_stats._estimator.tiny_sources import plans_of
from drol_stats._messages import DrolError, DrolValueError
from drol_stats._models.predicting import Models
from drol_stats._parallel import Runner
from drol_stats._rows import Rows
from drol_stats._sampling import stacked_sampling
from drol_stats._selection.candidates import Candidate, sharing
from drol_stats._types import Array, Names, read_only
from drol_stats._weights.sets import region_of

# Fit many candidates to one set of training rows, and predict the rows that were held out.
#
# A candidate that cannot be fitted gives its error as a value, since the others may do without it.

Predictions: TypeAlias = dict[str, Array | DrolError]
_Made = TypeVar("_Made")
_PLAN_OPTIONS = (*FOLD_OPTIONS, "is_pooled")


class SourceColumns(NamedTuple):
    """The columns that stand for some source models. The mixture is by the sources' shares."""

    own: Array
    """f̂_l, for each row's own source l."""
    moved: Array
    """f̃_l, which is f̂_l without `demean`."""
    mixture: Array
    """Under `demean`, each fold's link is centred over all the rows of each source.

    In a source far from the others, the mixture's level differs from fold to fold. One intercept
    for the source would leave that in the deviance, although `demean` does not score it.
    """


@dataclass
class SharedFits:
    """What has been made from one set of rows, under which settings. The candidates share it."""

    made: dict[str, list[tuple[Settings, Any]]] = field(default_factory=dict)

    def once(
        self, kind: str, settings: Settings, options: Sequence[str], make: Callable[[], _Made]
    ) -> _Made:
        """Return what `make` does, unless it has been made under the same values of `options`."""
        for theirs, value in self.made.setdefault(kind, []):
            if settings.agrees_with(theirs, options):
                return value
        self.made[kind].append((settings, value := make()))
        return value

    def pooled_for(self, settings: Settings) -> PooledModels:
        return self.once("pooled", settings, (*LEARNER_OPTIONS, "has_own_intercepts"), PooledModels)

    def with_penalties_alone(self) -> "SharedFits":
        """Return a start for other rows, which takes the pooled penalties that were tuned here."""
        tuned = [(own, PooledModels(models.penalty)) for own, models in self.made.get("pooled", [])]
        return SharedFits({"pooled": tuned})

    def plans(self, data: Data, settings: Settings) -> list[Plan | None]:
        folds = with_folds_of(data, settings).folds
        make = partial(plans_of, data.sources, folds, settings)
        return self.once("plans", settings, _PLAN_OPTIONS, make)

    def fits(self, data: Data, settings: Settings) -> list[SourceFit]:
        plans, pooled = self.plans(data, settings), self.pooled_for(settings)
        make = partial(
            fit_sources, data.sources, plans, settings.needs_fold_models, settings, pooled
        )
        return self.once("models", settings, (*MODEL_OPTIONS, "needs_fold_models"), make)

    def nuisance(self, data: Data, settings: Settings) -> NuisanceEstimates:
        plans, fits = self.plans(data, settings), self.fits(data, settings)
        reweighting = Reweighting.of(data.sources, plans, data.target, settings.needs_frames)
        ratios: list[CrossFittedRatio] = []
        if settings.corrected:
            require_same_splits(fits)
            make = partial(cross_fit_ratios, reweighting, settings)
            ratios = self.once(f"ratios of {len(reweighting.plans)}", settings, RATIO_OPTIONS, make)
        return nuisance_estimates(data, reweighting, fits, ratios, settings)


def with_folds_of(data: Data, settings: Settings) -> Data:
    """A candidate may have its own number of folds, unless the user gave fold labels."""
    return data if are_labels(data.folds) else data._replace(folds=settings.folds)


@dataclass(frozen=True, eq=False)
class InnerFits:
    training: Data
    held_out: Covariates
    all_names: Names
    """The sources of the whole data, of which one may be held out."""
    shared: SharedFits
    on_target: SharedFits = field(default_factory=SharedFits)
    """The nuisance estimates, which are too large to be kept beyond this fold's turn."""

    def _nuisance(self, settings: Settings) -> NuisanceEstimates:
        make = partial(self.shared.nuisance, self.training, settings)
        options = (*NUISANCE_OPTIONS, "corrected", "needs_fold_models")
        return self.on_target.once("nuisance", settings, options, make)

    def predict_family(self, family: Mapping[str, Settings]) -> Predictions:
        """Predict the held-out rows for candidates that differ only in the options of the weights.

        All of them use the nuisance estimates of the candidate that needs most. If fitting those
        fails, a candidate that needs less may still succeed.
        """
        names = sorted(family, key=lambda name: _needs(family[name]), reverse=True)
        predictions: Predictions = {}
        while names:
            settings = family[names[0]]
            try:
                nuisance = self._nuisance(settings)
            except DrolError as error:
                predictions |= {n: error for n in names if _needs(family[n]) == _needs(settings)}
                names = [name for name in names if name not in predictions]
            else:
                return predictions | self._predict_each(nuisance, {n: family[n] for n in names})
        return predictions

    def predict_by_source(
        self, settings: Settings, sources: Sequence[Source], whole: Sequence[Source]
    ) -> Array | DrolError:
        """Return the columns of `SourceColumns`, for the held-out rows of these `sources`.

        Where a source is held out whole, the mixture stands in for its model. `whole` has those
        sources with all their rows, or is empty if the mixture's level does not matter.
        """
        sizes = [len(source.y) for source in sources]
        try:
            nuisance = self._nuisance(settings)
            family, mean, models = (
                nuisance.family,
                nuisance.common_mean,
                final_models(nuisance.fits),
            )
            if mean is None:
                fitted = moved = models.predict(self.held_out)
            else:
                links = links_of(nuisance.fits, models, self.held_out, family)
                fitted, moved = family.mean(links), mean.moved(links)
            mixture = levelled = moved @ nuisance.row_shares
            if mean is not None and whole:
                levels = [_level(nuisance, source.x) for source in whole]
                levelled = family.mean(family.link_of(mixture) - np.repeat(levels, sizes))
        except DrolError as error:
            return error
        position = {name: s for s, name in enumerate(nuisance.names)}
        own = np.repeat([position.get(source.name, -1) for source in sources], sizes)
        columns = (np.where(own < 0, mixture, f[np.arange(len(own)), own]) for f in (fitted, moved))
        return np.column_stack([*columns, levelled])

    def predict_pooled(self, settings: Settings) -> Array | DrolError:
        """Predict as a fit with borrow="complete" would, whose sources all have one moved model."""
        learner, sources = settings.learners(self.training.names)[0], self.training.sources
        try:
            model = pooled_model(sources, learner, settings, self.shared.pooled_for(settings))
            models, family = Models([model], ["`learner`"]), learner.family
            if settings.target_mean is None:
                return models.predict(self.held_out)[:, 0]
            parts = [self.training.target] if self.training.target else [s.x for s in sources]
            target = stacked_sampling([x.sampling for x in parts])
            links = np.concatenate([models.links(x, family)[:, 0] for x in parts])
            shift = family.shifts_to(
                known_mean(family, settings.target_mean, target), links, target
            )
            return family.mean(models.links(self.held_out, family)[:, 0] + shift)
        except DrolError as error:
            return error

    def _predict_each(
        self, nuisance: NuisanceEstimates, family: Mapping[str, Settings]
    ) -> Predictions:
        """Solve for each candidate's weights, and predict the held-out rows.

        Candidates with the same correction share their averaged models and their Γ̂.
        """
        models: dict[str, Array] = {}
        ties_matter: dict[str, bool] = {}
        predictions: Predictions = {}
        for name, settings in family.items():
            correction = settings.correction
            try:
                estimate = self._solved(nuisance, settings, ties_matter.get(correction, True))
                if correction not in models:
                    models[correction] = estimate.at(self.held_out)
                    ties_matter[correction] = _ties_matter(estimate, models[correction])
                predictions[name] = estimate.mixed(models[correction])
            except DrolError as error:
                predictions[name] = error
        return predictions

    def _solved(self, nuisance: NuisanceEstimates, settings: Settings, ties: bool) -> Estimate:
        """Solve for the weights on the training sources.

        If the uncertainty set refers to a held-out source, a mixture of the others stands in for
        it, in proportion to their rows. The set then keeps its meaning.
        """
        names = nuisance.names
        if names == self.all_names or _prior_applies(settings, names):
            return solve(nuisance, settings, ties)
        estimate = solve(nuisance, replace(settings, prior=None), ties=False)
        own = dict(zip(names, np.eye(len(names)), strict=True))
        mixtures = np.column_stack([own.get(name, nuisance.row_shares) for name in self.all_names])
        problem = estimate.problem.of_mixtures(mixtures)
        best = problem.solved(region_of(settings.prior, self.all_names, problem.geometry))
        return replace(estimate, optimum=best._replace(weights=mixtures @ best.weights))


def _level(nuisance: NuisanceEstimates, x: Covariates) -> float:
    """Return the mean of the mixture's link on these rows."""
    return float(x.sampling.mean(nuisance.family.link_of(nuisance.at(x) @ nuisance.row_shares)))


def _needs(settings: Settings) -> tuple[bool, bool]:
    return settings.corrected, settings.needs_fold_models


def _prior_applies(settings: Settings, names: Names) -> bool:
    try:
        settings.check_prior(names)
    except DrolValueError:
        return False
    return True


def _ties_matter(estimate: Estimate, models: Array) -> bool:
    """Whether weights that tie under Γ̂ predict differently here. Breaking ties is slow."""
    differences = models @ estimate.problem.geometry.flat.T
    return bool(np.abs(differences).max(initial=0) > 1e-9 * np.ptp(models))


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
    decompositions: dict[bytes, Any] = {}
    return Data(
        [_take(data.sources[s], masks[s], decompositions) for s in kept], data.target, folds
    )


def _take(source: Source, mask: Array, decompositions: dict[bytes, Any]) -> Source:
    """Copy the selected rows into a new source, which holds no reference to the other rows."""
    positions = np.flatnonzero(mask)
    view = source.x.rows.subset(positions)
    matrix = view.of(view.matrix)
    if isinstance(matrix, np.ndarray):
        matrix = read_only(np.asarray(matrix))
    sampling = view.sampling
    if sampling.exposure is None:  # the weights of rates have one unit in all the sources
        sampling = sampling.with_weights(rescaled(sampling.weights))
    rows = Rows(matrix, all_sampling=sampling, decompositions=decompositions)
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
        shared = split.shared.get(a) or all_rows.with_penalties_alone()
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
            whole = [s for s, mask in zip(data.sources, held, strict=True) if mask.any()]
            own = settings[candidate.name]
            predictions[candidate.name] = fits.predict_by_source(
                own, sources, whole * (mean is None)
            )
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
    for option in ("learner", "ratio"):
        if isinstance(given := getattr(settings, option), Mapping | list | tuple):
            each = dict(zip(whole.names, by_source(given, whole.names, option), strict=True))
            settings = replace(settings, **{option: [each[s] for s in training.names]})  # type: ignore[arg-type]
    return settings
