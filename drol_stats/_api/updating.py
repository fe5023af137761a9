"""Change a fit's options, and refit only what the change needs."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._api.pipeline import Known, run
from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.ratios import CrossFittedRatio
from drol_stats._crossfit.settings import Settings
from drol_stats._data.kept_rows import KeptRows
from drol_stats._data.origin import Origin
from drol_stats._data.reading import Arrays, Data, Frames
from drol_stats._errors import DrolTypeError, listing
from drol_stats._inputs import options
from drol_stats._learners.plugins import is_estimator

SETTINGS = tuple(field.name for field in fields(Settings))
_SOLVER_ONLY = {"loss", "prior", "correction", "n_jobs", "progress"}
_OF_ROWS = {"cluster", "sample_weight", "seed"}
_OF_MODELS = _OF_ROWS | {"learner", "borrow", "unpenalized"}
_OF_SPLITS = _OF_ROWS | {"folds", "repeats"}


def frozen(estimate: Estimate) -> Estimate:
    """With copies of the options that the user could go on to change in place."""
    names = ("learner", "ratio", "folds", "unpenalized")
    copies = {name: _copy(getattr(estimate.settings, name)) for name in names}
    return replace(estimate, settings=replace(estimate.settings, **copies))


def _copy(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _copy(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copy(item) for item in value]
    if is_estimator(value):
        from sklearn.base import clone

        return clone(value)
    return value.copy() if isinstance(value, np.ndarray | pd.Series) else value


def changed_settings(old: Settings, changes: Mapping[str, Any], origin: Origin) -> Settings:
    kind = Arrays if origin.reader.design is None else Frames
    allowed = [*SETTINGS, "cluster", "sample_weight", *kind.OF_TARGET]
    for name in changes:
        if name not in allowed:
            advice = options.suggestion(name, allowed) or " For other sources or terms, fit again."
            raise DrolTypeError(f"`update` has no option {name!r} for this fit.{advice}")
    settings = {name: value for name, value in changes.items() if name in SETTINGS}
    settings["seed"] = options.as_seed(settings.get("seed", old.seed))
    return replace(old, **settings)


def differences(old: Settings, new: Settings, changes: Mapping[str, Any]) -> set[str]:
    """A column's name counts as a change, since the column may be new."""
    return {
        name
        for name, value in changes.items()
        if name not in SETTINGS
        or (name == "folds" and isinstance(value, str))
        or not options.same(getattr(old, name), getattr(new, name))
    }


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
    purpose = f"Changing {listing(sorted(changed))}"
    inputs, data, origin = kept.read_again(estimate.settings.folds, of_data, purpose)
    # A column with a new role leaves the dot, and its missing values drop rows.
    known = Known()
    if not kept.differing(data.sources):
        known = _known(estimate, new, changed, not changed.isdisjoint(inputs.OF_TARGET))
    return run(*data, new, known), inputs, data, origin


def _known(estimate: Estimate, new: Settings, changed: set[str], has_new_target: bool) -> Known:
    evidence = estimate.evidence
    # Only a user's learner sees whether its outcome is centred.
    recentred = "demean" in changed and not all(
        isinstance(spec, str) for spec in new.learners(evidence.names)
    )
    keeps_models = not (changed & _OF_MODELS or recentred)
    keeps_ratios = not (has_new_target or changed & (_OF_SPLITS | {"ratio", "normalize_ratio"}))
    fits = evidence.fits if keeps_models else ()
    if changed & _OF_SPLITS:
        fits = tuple(replace(fit, fold_models=()) for fit in fits)
    ratios = [CrossFittedRatio.of(correction) for correction in evidence.corrections]
    return Known(fits, ratios if keeps_ratios else ())
