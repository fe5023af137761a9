"""Change a fit's options, and refit only what the change needs."""

import weakref
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._api.pipeline import Known, run
from drol_stats._api.reading import Arrays, Data, Frames, shallow
from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.settings import Settings
from drol_stats._errors import DrolTypeError, DrolValueError, listing
from drol_stats._inputs import options
from drol_stats._learners.plugins import is_estimator
from drol_stats._results.kept_rows import KeptRows
from drol_stats._results.origin import Origin
from drol_stats._rows import Moments

SETTINGS = tuple(field.name for field in fields(Settings))
_SOLVER_ONLY = {"loss", "prior", "correction", "n_jobs", "progress"}
_OF_ROWS = {"cluster", "sample_weight", "seed"}
_OF_MODELS = _OF_ROWS | {"learner", "borrow", "unpenalized"}
_OF_SPLITS = _OF_ROWS | {"folds", "repeats"}
_NAMES_A_COLUMN = {
    "sample_weight": "data",
    "cluster": "data",
    "folds": "data",
    "target_weight": "target",
}
_HELD_TARGET_BYTES = 2**25


@dataclass(frozen=True, eq=False)
class Held:
    """The data as the user gave them. A large target stays only while the user keeps it."""

    inputs: Frames | Arrays
    weak: Any
    target: Moments | None
    frames: Mapping[str, Any]
    """Weak references to the user's own frames, which may gain a column of weights or labels."""

    @classmethod
    def of(cls, inputs: Frames | Arrays, data: Data, origin: Origin) -> "Held":
        given, weak, target = getattr(inputs, inputs.TARGET), None, data.target
        large = target is not None and target.rows.nbytes > _HELD_TARGET_BYTES
        if large and type(given).__weakrefoffset__:
            given, weak = None, weakref.ref(given)
        own = replace(inputs.detached(origin), **{inputs.TARGET: shallow(given)})
        frames = {
            name: weakref.ref(frame)
            for name in ("data", "target")
            if isinstance(frame := getattr(inputs, name, None), pd.DataFrame)
        }
        return cls(own, weak, None if target is None else target.rows.moments, frames)


def frozen(settings: Settings) -> Settings:
    """With copies of the options that the user could go on to change in place."""
    names = ("learner", "ratio", "folds", "unpenalized")
    return replace(settings, **{name: _copy(getattr(settings, name)) for name in names})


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
    own = {name: value for name, value in changes.items() if name in SETTINGS}
    own["seed"] = options.as_seed(own.get("seed", old.seed))
    return replace(old, **own)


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
    estimate: Estimate,
    origin: Origin,
    held: Held | None,
    kept: KeptRows,
    new: Settings,
    changes: Mapping[str, Any],
) -> tuple[Estimate, Frames | Arrays, Data, Origin]:
    """The new estimate, and what it was read from; or an error that says why the rows are gone."""
    changed = differences(estimate.settings, new, changes)
    if held is None:
        why = "a pickle or a copy of a fit leaves them out" if origin.fitted_here else ""
        raise DrolValueError(
            f"Changing {listing(sorted(changed))} needs the data, and "
            f"{why or '`aggregate` never sees the rows'}. Fit again."
        )
    own = {name: value for name, value in changes.items() if name not in SETTINGS}
    inputs, of_target = _as_fitted(held, own), own.keys() & set(held.inputs.OF_TARGET)
    data, origin = inputs.read(estimate.settings.folds)
    kept.require_same(data.sources)
    if held.target is not None and data.target is not None and inputs.TARGET not in own:
        now, then = data.target.rows.moments, held.target
        if not np.allclose(
            [now.mean, now.scale], [then.mean, then.scale], 1e-12, 1e-12 * then.scale
        ):
            raise DrolValueError("The target's covariates have changed since the fit. Fit again.")
    if own or "folds" in changes:
        inputs = _with_columns(replace(inputs, **own), held, changes)
        data, origin = inputs.read(new.folds)
    # A column with a new role leaves the dot, and its missing values drop rows.
    known = (
        Known() if kept.changed(data.sources) else _known(estimate, new, changed, bool(of_target))
    )
    return run(*data, new, known), inputs, data, origin


def _as_fitted(held: Held, own: Mapping[str, Any]) -> Frames | Arrays:
    """The inputs of the fit. A new target stands in for one that is gone."""
    inputs, name = held.inputs, held.inputs.TARGET
    vectors = ("target_weight", "target_cluster") if isinstance(inputs, Arrays) else ()
    for vector in vectors if name in own else ():
        if getattr(inputs, vector) is not None and vector not in own:
            raise DrolValueError(f"`{vector}` is for the old target. Pass the new one's, or None.")
    if held.weak is None:
        return inputs
    if name in own:
        return replace(inputs, **{key: own[key] for key in (name, *vectors) if key in own})
    if (target := held.weak()) is None:
        raise DrolValueError(
            "This change needs the target's rows. A fit does not keep a large target alive, and "
            f"yours is gone. Pass it too, as `{name}`."
        )
    return replace(inputs, **{name: target})


def _with_columns(
    inputs: Frames | Arrays, held: Held, changes: Mapping[str, Any]
) -> Frames | Arrays:
    """A column that a change names is read from the user's frame as it is now."""
    for option, argument in _NAMES_A_COLUMN.items():
        column, frame = changes.get(option), getattr(inputs, argument, None)
        if (
            isinstance(frame, pd.DataFrame)
            and isinstance(column, str)
            and argument in held.frames
            and argument not in changes
        ):
            now = held.frames[argument]()
            if now is not None and column in now and now.index.equals(frame.index):
                inputs = replace(inputs, **{argument: frame.assign(**{column: now[column].array})})
    return inputs


def _known(estimate: Estimate, new: Settings, changed: set[str], of_target: bool) -> Known:
    evidence = estimate.evidence
    # Only a user's learner sees whether its outcome is centred.
    recentred = "demean" in changed and not all(
        isinstance(spec, str) for spec in new.learners(evidence.names)
    )
    models = not (changed & _OF_MODELS or recentred)
    ratios = not (of_target or changed & (_OF_SPLITS | {"ratio", "normalize_ratio"}))
    fits = evidence.fits if models else ()
    if changed & _OF_SPLITS:
        fits = tuple(replace(fit, fold_models=()) for fit in fits)
    return Known(fits, evidence.corrections if ratios else ())
