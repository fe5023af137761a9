"""Change a fit's options, and refit only what the change needs."""

import weakref
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from drol_stats._api.pipeline import Known, run
from drol_stats._api.reading import Arrays, Data, Frames, shallow
from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.settings import Settings
from drol_stats._errors import DrolTypeError, DrolValueError, listing
from drol_stats._inputs import options
from drol_stats._results.kept_rows import KeptRows
from drol_stats._results.origin import Origin
from drol_stats._rows import Moments

SETTINGS = tuple(field.name for field in fields(Settings))
_SOLVER_ONLY = {"loss", "prior", "correction", "n_jobs", "progress"}
_OF_ROWS = {"cluster", "sample_weight", "seed"}
_OF_MODELS = _OF_ROWS | {"learner", "borrow", "unpenalized"}
_OF_SPLITS = _OF_ROWS | {"folds", "repeats"}
_HELD_TARGET_BYTES = 2**25


@dataclass(frozen=True, eq=False)
class Held:
    """The data as the user gave them. A large target stays only while the user keeps it."""

    inputs: Frames | Arrays
    weak: Any
    target: Moments | None

    @classmethod
    def of(cls, inputs: Frames | Arrays, data: Data, origin: Origin) -> "Held":
        given, weak, target = getattr(inputs, inputs.TARGET), None, data.target
        large = target is not None and target.rows.nbytes > _HELD_TARGET_BYTES
        if large and type(given).__weakrefoffset__:
            given, weak = None, weakref.ref(given)
        own = replace(inputs.detached(origin), **{inputs.TARGET: shallow(given)})
        return cls(own, weak, None if target is None else target.rows.moments)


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
    return {
        name
        for name in changes
        if name not in SETTINGS or not options.same(getattr(old, name), getattr(new, name))
    }


def needs_rows(estimate: Estimate, settings: Settings, changed: set[str]) -> bool:
    evidence = estimate.evidence
    uncorrected = settings.corrected and not evidence.corrections
    unsplit = settings.needs_fold_models and not all(fit.fold_models for fit in evidence.fits)
    return uncorrected or unsplit or not changed <= _SOLVER_ONLY


def reread(
    held: Held | None, origin: Origin, changes: Mapping[str, Any], changed: set[str]
) -> tuple[Held, Frames | Arrays]:
    """The inputs with these changes, or an error that says why they are gone."""
    need = f"Changing {listing(sorted(changed))} needs"
    if held is None:
        why = "a pickle or a copy of a fit leaves them out" if origin.fitted_here else ""
        raise DrolValueError(
            f"{need} the data, and {why or '`aggregate` never sees the rows'}. Fit again."
        )
    own = {name: value for name, value in changes.items() if name not in SETTINGS}
    name = held.inputs.TARGET
    if held.weak is not None and name not in own:
        own[name] = held.weak()
        if own[name] is None:
            raise DrolValueError(
                f"{need} the target's rows. A fit does not keep a large target alive, and yours "
                f"is gone. Pass it too, as `{name}`."
            )
    return held, replace(held.inputs, **own)


def refit(
    estimate: Estimate, held: Held, kept: KeptRows, data: Data, new: Settings, changed: set[str]
) -> Estimate:
    of_target = changed & set(held.inputs.OF_TARGET)
    if "sample_weight" not in changed:  # otherwise nothing is used again
        kept.require_same(data.sources)
    if held.target is not None and data.target is not None and not of_target:
        now, then = data.target.rows.moments, held.target
        if not np.allclose(
            [now.mean, now.scale], [then.mean, then.scale], 1e-12, 1e-12 * then.scale
        ):
            raise DrolValueError("The target's covariates have changed since the fit. Fit again.")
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
    return run(*data, new, Known(fits, evidence.corrections if ratios else ()))
