"""Change a fit's options, and refit only what the change needs."""

import copy
import pickle
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._data import options
from drol_stats._data.formula.terms import names_in, updated_formula
from drol_stats._data.reading import Arrays, Data, Frames, Origin
from drol_stats._estimator.algorithm import run
from drol_stats._estimator.estimate import Estimate, solve
from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.held_data import HeldData
from drol_stats._estimator.settings import (
    MODEL_OPTIONS,
    OPTIONS,
    RATIO_OPTIONS,
    WEIGHT_OPTIONS,
    Settings,
    suggested_family,
)
from drol_stats._messages import (
    DrolTypeError,
    DrolValueError,
    callers_names,
    listing,
    pointer,
    warn,
)
from drol_stats._models.users import is_estimator
from drol_stats._results.fitted import Fitted


def updated(fit: Fitted, formula: str | None, changes: Mapping[str, Any]) -> Fitted:
    """Solve again if only the last step changes, and otherwise fit again."""
    old, held, origin = fit.estimate, fit.data, fit.origin
    if formula is not None:
        changes = {**changes, "formula": formula}
    unsettled = _changed_settings(old.settings, changes, origin)
    changes = _with_whole_formula(changes, origin)
    settings = unsettled.with_defaults(suggested_family(old.nuisance.target))
    changed, nuisance = _differences(old.settings, settings, changes), old.nuisance
    if "target_mean" in changed and _can_move(nuisance, settings):
        nuisance, changed = nuisance.at_mean(settings.target_mean), changed - {"target_mean"}
    uncorrected = settings.corrected and not nuisance.corrections
    unsplit = settings.needs_fold_models and not all(own.fold_models for own in nuisance.fits)
    if changed <= {*WEIGHT_OPTIONS, "n_jobs", "progress"} and not (uncorrected or unsplit):
        return Fitted(solve(nuisance, settings), held, origin)

    purpose = f"Changing {listing(sorted(changed - {'names'}))}"
    if not held.sources:
        raise DrolValueError(f"{purpose} needs the data, and `aggregate` never sees the rows.")
    of_data = {k: v for k, v in changes.items() if k not in OPTIONS or k == "folds"}
    if origin.reader.design and unsettled.for_reading != old.settings.changed().for_reading:
        of_data |= unsettled.for_reading
    inputs = held.inputs
    if of_data or (inputs is None and settings.needs_frames and not held.needs_frames):
        inputs, data, origin = held.read_again(old.settings.folds, of_data, purpose)
    else:
        data = held.unchanged()
    settings = unsettled.with_defaults(suggested_family(data.sources[0].x.sampling))
    has_new_target = not changes.keys().isdisjoint(["target", "x_target"])
    if has_new_target and settings.target_mean is not None and "target_mean" not in changes:
        warn(
            "old-target-mean",
            f"`target_mean` is still {settings.target_mean}, as it was for the old target.",
        )
    if "benchmark" not in changes:
        held.require_same_benchmark(nuisance.benchmark)

    # A column with a new role leaves the dot, and its missing values drop rows.
    has_same_rows = "formula" not in changed and not held.differing(data.sources)
    has_same_models = has_same_rows and changed.isdisjoint(MODEL_OPTIONS)
    of_ratios = *RATIO_OPTIONS, *Arrays.OF_TARGET, *Frames.OF_TARGET
    ratios = nuisance.corrections if has_same_rows and changed.isdisjoint(of_ratios) else ()
    estimate = run(data, settings, nuisance.fits if has_same_models else (), ratios)
    return holding(estimate, inputs, data, origin)


def holding(
    estimate: Estimate, inputs: Frames | Arrays | None, data: Data, origin: Origin
) -> Fitted:
    """Join an estimate to its data, with copies of what the user could later change in place."""
    settings, nuisance = estimate.settings, estimate.nuisance
    inputs = None if inputs is None else inputs.detached(origin)
    data = data._replace(folds=copy.deepcopy(data.folds))
    held = HeldData.of(inputs, data, nuisance.benchmark, settings.needs_frames)
    names = ("learner", "ratio", "folds", "unpenalized")
    copies = {name: _copy(getattr(settings, name)) for name in names}
    if nuisance.benchmark.rule is not None:
        # `HeldData` detects later changes to a function, or to a model that cannot be copied.
        with suppress(TypeError, RuntimeError, copy.Error, pickle.PickleError):
            copies["benchmark"] = rule = copy.deepcopy(nuisance.benchmark.rule)
            nuisance = replace(nuisance, benchmark=replace(nuisance.benchmark, rule=rule))
    estimate = replace(estimate, nuisance=nuisance, settings=replace(settings, **copies))
    return Fitted(estimate, held, origin)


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
