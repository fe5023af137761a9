"""Change a fit's options, and refit only what the change needs."""

import copy
import pickle
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drol_stats._api.pipeline import cache_of, run
from drol_stats._crossfit.cache import Cache
from drol_stats._crossfit.estimate import Estimate, solve
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._crossfit.settings import OPTIONS, Settings, Stage, stages_of, suggested_family
from drol_stats._data.from_frames import Frames
from drol_stats._data.held_data import HeldData
from drol_stats._data.origin import Origin
from drol_stats._data.reading import Arrays, Data
from drol_stats._errors import DrolTypeError, DrolValueError, callers_names, listing, warn
from drol_stats._inputs import options
from drol_stats._inputs.formula.updating import names_in, updated_formula
from drol_stats._inputs.habits import pointer
from drol_stats._learners.plugins import is_estimator
from drol_stats._priors.sets import Ball


class Updated(NamedTuple):
    estimate: Estimate
    origin: Origin
    kept: HeldData


def updated(
    old: Estimate, origin: Origin, kept: HeldData, formula: str | None, changes: Mapping[str, Any]
) -> Updated:
    if formula is not None:
        changes = {**changes, "formula": formula}
    settings = _changed_settings(old.settings, changes, origin)
    changes = _with_whole_formula(changes, origin)
    unsettled, settings = settings, settings.with_defaults(suggested_family(old.nuisance.target))
    changed = _differences(old.settings, settings, changes)
    nuisance = old.nuisance
    if "target_mean" in changed and _can_move(nuisance, settings):
        nuisance, changed = nuisance.at_mean(settings.target_mean), changed - {"target_mean"}
    if not _needs_rows(old, settings, changed):
        return Updated(solve(nuisance, settings), origin, kept)
    purpose = f"Changing {listing(sorted(changed - {'names'}))}"
    if not kept.sources:
        raise DrolValueError(f"{purpose} needs the data, and `aggregate` never sees the rows.")
    of_data = {k: v for k, v in changes.items() if k not in OPTIONS or k == "folds"}
    if origin.reader.design and unsettled.for_reading != old.settings.changed().for_reading:
        of_data |= unsettled.for_reading
    lacks_frames = kept.inputs is None and settings.needs_frames and not kept.needs_frames
    inputs = kept.inputs
    if of_data or lacks_frames:
        inputs, data, origin = kept.read_again(old.settings.folds, of_data, purpose)
    else:
        data = kept.unchanged()
    settings = unsettled.with_defaults(suggested_family(data.sources[0].x.sampling))
    has_new_target = not changes.keys().isdisjoint(["target", "x_target"])
    if has_new_target and settings.target_mean is not None and "target_mean" not in changes:
        warn(f"`target_mean` is still {settings.target_mean}, as it was for the old target.")
    if "benchmark" not in changes:
        kept.require_same_benchmark(old.nuisance.benchmark)
    # A column with a new role leaves the dot, and its missing values drop rows.
    has_same_rows = "formula" not in changed and not kept.differing(data.sources)
    cache = cache_of(old) if has_same_rows else Cache()
    # An estimator or a function that is passed again may have changed inside.
    cache.forget(stages_of(changed))
    if not changed.isdisjoint([*Arrays.OF_TARGET, *Frames.OF_TARGET]):
        cache.forget([Stage.RATIOS])
    estimate = run(*data, settings, cache)
    return Updated(frozen(estimate), origin, held(inputs, data, origin, estimate))


def held(
    inputs: Frames | Arrays | None, data: Data, origin: Origin, estimate: Estimate
) -> HeldData:
    """Return the data as a fit holds them, with copies of what the user could add to or change."""
    inputs = None if inputs is None else inputs.detached(origin)
    data = data._replace(folds=copy.deepcopy(data.folds))
    return HeldData.of(inputs, data, estimate.nuisance.benchmark, estimate.settings.needs_frames)


def corrected_again(estimate: Estimate, kept: HeldData, **changes: Any) -> NuisanceEstimates:
    """Fit again with the one-step correction and these changes; return the nuisance estimates."""
    settings = replace(
        estimate.settings, correction="onestep", loss="reward", prior=None, **changes
    )
    return run(*kept.unchanged(), settings, cache_of(estimate)).nuisance


def unmoved(estimate: Estimate, kept: HeldData) -> Estimate:
    """Return the same models at their own means, corrected, with their shares as fixed weights."""
    settings = replace(
        estimate.settings,
        loss="reward",
        prior=Ball(estimate.nuisance.row_shares, 0),
        benchmark=None,
        correction="onestep",
        demean=False,
        target_mean=None,
    )
    cache = cache_of(replace(estimate, settings=settings))
    return run(*kept.unchanged(), settings, cache)


def frozen(estimate: Estimate) -> Estimate:
    """Return the estimate with copies of the options that the user could later change in place."""
    names = ("learner", "ratio", "folds", "unpenalized")
    copies = {name: _copy(getattr(estimate.settings, name)) for name in names}
    nuisance = estimate.nuisance
    if nuisance.benchmark.rule is not None:
        copies["benchmark"] = _snapshot(nuisance.benchmark.rule)
        nuisance = nuisance.annotated(
            benchmark=replace(nuisance.benchmark, rule=copies["benchmark"])
        )
    return replace(estimate, nuisance=nuisance, settings=replace(estimate.settings, **copies))


def _copy(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _copy(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copy(item) for item in value]
    if is_estimator(value):
        from sklearn.base import clone

        return clone(value)
    if isinstance(value, partial):
        return partial(value.func, *value.args, **value.keywords)
    return value.copy() if isinstance(value, np.ndarray | pd.Series) else value


def _snapshot(model: Any) -> Any:
    """Return a deep copy of a benchmark, or the benchmark itself if it cannot be copied.

    A function is not copied either. `HeldData` detects later changes to such benchmarks.
    """
    try:
        return copy.deepcopy(model)
    except (TypeError, RuntimeError, copy.Error, pickle.PickleError):
        return model


def _changed_settings(old: Settings, changes: Mapping[str, Any], origin: Origin) -> Settings:
    of_data = Arrays.OF_TARGET if origin.reader.design is None else ("formula", *Frames.OF_TARGET)
    allowed = [*OPTIONS, "cluster", "sample_weight", *of_data]
    for name in changes:
        if name not in allowed:
            advice = pointer(name, allowed) or options.suggestion(name, allowed)
            raise DrolTypeError(
                f"`update` has no option {name!r} for this fit.{advice or ' For that, fit again.'}"
            )
    settings = {name: value for name, value in changes.items() if name in OPTIONS}
    settings["seed"] = options.as_seed(settings.get("seed", old.seed))
    return old.changed(**settings)


def _with_whole_formula(changes: Mapping[str, Any], origin: Origin) -> Mapping[str, Any]:
    """Return the changes with a new formula's dots filled in, and the caller's names it uses."""
    design = origin.reader.design
    if "formula" not in changes or design is None:
        return changes
    columns = {*design.formula.outcome.columns, *design.formula.used}
    formula = updated_formula(design.formula, changes["formula"], columns)
    caller = callers_names()
    names = {word: caller[word] for word in names_in(changes["formula"], columns) if word in caller}
    return {**changes, "formula": formula, "names": names}


def _differences(old: Settings, new: Settings, changes: Mapping[str, Any]) -> set[str]:
    """Return the names of the options that may have changed.

    Only plain values are known to be the same. An object or a column may have changed inside.
    """
    names = {
        name
        for name, value in changes.items()
        if name not in OPTIONS
        or (name == "folds" and isinstance(value, str))
        or not (_is_plain(value) and options.same(getattr(old, name), getattr(new, name)))
    }
    return names - {"demean"} if bool(old.demean) == bool(new.demean) else names | {"demean"}


def _can_move(nuisance: NuisanceEstimates, settings: Settings) -> bool:
    """Whether the models can get another mean without the rows. D may depend on that mean."""
    is_moved = nuisance.common_mean is not None and settings.demean
    return bool(is_moved and not (nuisance.has_moved_slopes and nuisance.corrections))


def _is_plain(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return all(map(_is_plain, value.values() if isinstance(value, Mapping) else value))
    return value is None or isinstance(value, str | Number | np.bool_)


def _needs_rows(estimate: Estimate, settings: Settings, changed: set[str]) -> bool:
    nuisance = estimate.nuisance
    uncorrected = settings.corrected and not nuisance.corrections
    unsplit = settings.needs_fold_models and not all(fit.fold_models for fit in nuisance.fits)
    changes_only_weights = changed <= set(OPTIONS) and stages_of(changed) <= {Stage.WEIGHTS}
    return uncorrected or unsplit or not changes_only_weights
