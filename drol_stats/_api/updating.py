"""Change a fit's options, and refit only what the change needs."""

import copy
import pickle
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._api.pipeline import Known, run
from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.gamma import Evidence
from drol_stats._crossfit.ratios import CrossFittedRatio
from drol_stats._crossfit.settings import Settings
from drol_stats._data.kept_rows import KeptRows
from drol_stats._data.origin import Origin
from drol_stats._data.reading import Arrays, Data, Frames
from drol_stats._errors import DrolTypeError, callers_names, listing, warn
from drol_stats._inputs import options
from drol_stats._inputs.formula.updating import names_in, updated_formula
from drol_stats._inputs.habits import pointer
from drol_stats._learners.plugins import is_estimator

SETTINGS = tuple(field.name for field in fields(Settings))
_SOLVER_ONLY = {"loss", "prior", "correction", "target_mean", "n_jobs", "progress"}
_OF_ROWS = {"cluster", "sample_weight", "seed"}
_OF_MODELS = _OF_ROWS | {"learner", "borrow", "unpenalized"}
_OF_RATIOS = _OF_ROWS | {"ratio", "normalize_ratio"}


def frozen(estimate: Estimate) -> Estimate:
    """With copies of the options that the user could go on to change in place."""
    names = ("learner", "ratio", "folds", "unpenalized")
    copies = {name: _copy(getattr(estimate.settings, name)) for name in names}
    evidence = estimate.evidence
    if evidence.benchmark.rule is not None:
        copies["benchmark"] = _snapshot(evidence.benchmark.rule)
        evidence = evidence.with_benchmark(replace(evidence.benchmark, rule=copies["benchmark"]))
    return replace(estimate, evidence=evidence, settings=replace(estimate.settings, **copies))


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
    """A function is its own copy, and some models have none. `KeptRows` guards against those."""
    try:
        return copy.deepcopy(model)
    except (TypeError, RuntimeError, copy.Error, pickle.PickleError):
        return model


def changed_settings(old: Settings, changes: Mapping[str, Any], origin: Origin) -> Settings:
    of_data = Arrays.OF_TARGET if origin.reader.design is None else ("formula", *Frames.OF_TARGET)
    allowed = [*SETTINGS, "cluster", "sample_weight", *of_data]
    for name in changes:
        if name not in allowed:
            advice = pointer(name, allowed) or options.suggestion(name, allowed)
            raise DrolTypeError(
                f"`update` has no option {name!r} for this fit.{advice or ' For that, fit again.'}"
            )
    settings = {name: value for name, value in changes.items() if name in SETTINGS}
    settings["seed"] = options.as_seed(settings.get("seed", old.seed))
    return replace(old, **settings)


def with_whole_formula(changes: Mapping[str, Any], origin: Origin) -> Mapping[str, Any]:
    """A new formula's dots are filled in, and the caller's names that it uses are added."""
    design = origin.reader.design
    if "formula" not in changes or design is None:
        return changes
    columns = {*design.formula.outcome.columns, *design.formula.used}
    formula = updated_formula(design.formula, changes["formula"], columns)
    caller = callers_names()
    names = {word: caller[word] for word in names_in(changes["formula"], columns) if word in caller}
    return {**changes, "formula": formula, "names": names}


def differences(old: Settings, new: Settings, changes: Mapping[str, Any]) -> set[str]:
    """Only plain values are known to be the same. An object or a column may have changed inside."""
    return {
        name
        for name, value in changes.items()
        if name not in SETTINGS
        or (name == "folds" and isinstance(value, str))
        or not (_is_plain(value) and options.same(getattr(old, name), getattr(new, name)))
    }


def _is_plain(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return all(map(_is_plain, value.values() if isinstance(value, Mapping) else value))
    return value is None or isinstance(value, str | Number | np.bool_)


def needs_rows(estimate: Estimate, settings: Settings, changed: set[str]) -> bool:
    evidence = estimate.evidence
    uncorrected = settings.corrected and not evidence.corrections
    unsplit = settings.needs_fold_models and not all(fit.fold_models for fit in evidence.fits)
    return uncorrected or unsplit or not changed <= _SOLVER_ONLY


def refit(
    estimate: Estimate, kept: KeptRows, new: Settings, changes: Mapping[str, Any]
) -> tuple[Estimate, Frames | Arrays, Data, Origin]:
    """The new estimate, and what it was read from."""
    changed = differences(estimate.settings, new, changes)
    of_data = {k: v for k, v in changes.items() if k not in SETTINGS or k == "folds"}
    purpose = f"Changing {listing(sorted(changed - {'names'}))}"
    inputs, data, origin = kept.read_again(estimate.settings.folds, of_data, purpose)
    if inputs.TARGET in changes and new.target_mean is not None and "target_mean" not in changes:
        warn(f"`target_mean` is still {new.target_mean}, as it was for the old target.")
    if "benchmark" not in changes:
        kept.require_same_benchmark(estimate.evidence.benchmark)
    # A column with a new role leaves the dot, and its missing values drop rows.
    known = Known()
    if "formula" not in changed and not kept.differing(data.sources):
        known = known_under(estimate, new, changed, not changed.isdisjoint(inputs.OF_TARGET))
    return run(*data, new, known), inputs, data, origin


def evidence_under(estimate: Estimate, kept: KeptRows, purpose: str, **changes: Any) -> Evidence:
    """That of the corrected fit with these options changed. All that still holds is used again."""
    settings = replace(
        estimate.settings, correction="onestep", loss="reward", prior=None, **changes
    )
    _, data, _ = kept.read_again(settings.folds, {}, purpose)
    return run(*data, settings, known_under(estimate, settings, set(changes), False)).evidence


def known_under(
    estimate: Estimate, new: Settings, changed: set[str], has_new_target: bool
) -> Known:
    """What still holds of an estimate on the same rows, once these options have `changed`."""
    evidence = estimate.evidence
    # Only a user's learner sees whether its outcome is centred.
    recentred = "demean" in changed and not all(
        isinstance(spec, str) for spec in new.learners(evidence.names)
    )
    keeps_models = not (changed & _OF_MODELS or recentred)
    keeps_ratios = not (has_new_target or changed & _OF_RATIOS)
    ratios = [CrossFittedRatio.of(correction) for correction in evidence.corrections]
    return Known(
        evidence.fits if keeps_models else (),
        ratios if keeps_ratios else (),
        [fit.folds for fit in evidence.fits],
    )
