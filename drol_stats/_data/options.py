"""Checks on scalar options."""

import difflib
import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Number, Real
from typing import Any, TypeVar

import numpy as np

from drol_stats._messages import DrolTypeError, DrolValueError, listing
from drol_stats._parallel import Runner

_Word = TypeVar("_Word", bound=str)


def suggestion(word: object, known: Sequence[object]) -> str:
    """Return the sentence " Did you mean ...?" if a known item is close to `word`, or else ""."""
    folded = {str(item).strip().casefold(): item for item in known}
    close = difflib.get_close_matches(str(word).strip().casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def choice(value: Any, argument: str, allowed: Sequence[_Word]) -> _Word:
    if not isinstance(value, str) or value not in allowed:
        raise DrolValueError(
            f"`{argument}` must be one of {listing(allowed, 12)}, not {value!r}."
            + suggestion(value, allowed)
        )
    return allowed[allowed.index(value)]


def flag(value: Any, argument: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise DrolTypeError(f"`{argument}` must be True or False, not {value!r}.")
    return bool(value)


def flag_or(value: Any, argument: str, *words: str) -> bool:
    """Say whether the option is on, which it is if `value` is True or one of the `words`."""
    if isinstance(value, str) and value in words:
        return True
    if not isinstance(value, bool | np.bool_):
        *first, last = map(repr, (True, False, *words))
        raise DrolTypeError(f"`{argument}` must be {', '.join(first)} or {last}, not {value!r}.")
    return bool(value)


def whole_number(value: Any, argument: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise DrolTypeError(f"`{argument}` must be a whole number, not {value!r}.")
    if int(value) < least:
        raise DrolValueError(f"`{argument}` must be at least {least}, not {value}.")
    return int(value)


def number(value: Any, argument: str, least: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise DrolTypeError(f"`{argument}` must be a number, not {value!r}.")
    if not math.isfinite(value):
        raise DrolValueError(f"`{argument}` must be finite, not {value}.")
    if float(value) < least:
        raise DrolValueError(f"`{argument}` must be at least {least:g}, not {value}.")
    return float(value)


def as_seed(seed: Any) -> int:
    """Return the integer seed for all random choices. From a generator, one integer is drawn."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise DrolTypeError(f"`seed` must be an integer or a NumPy Generator, not {seed!r}.")
    return whole_number(seed, "seed", least=0)


def as_runner(n_jobs: Any, progress: Any) -> Runner:
    if n_jobs is not None and whole_number(n_jobs, "n_jobs", least=-(10**6)) == 0:
        raise DrolValueError("`n_jobs` must not be 0; use 1 for one worker or -1 for all cores.")
    if not isinstance(progress, bool) and progress != "auto":
        raise DrolValueError(f"`progress` must be True, False or 'auto', not {progress!r}.")
    return Runner(n_jobs, progress)


def level(value: Any) -> float:
    if not 0 < number(value, "level") < 1:
        raise DrolValueError(f"`level` must lie between 0 and 1, such as 0.95, not {value}.")
    return float(value)


def same(one: Any, other: Any) -> bool:
    """Say whether two values of an option are known to be equal."""
    if one is other:
        return True
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(same, one, other))
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(same(one[key], other[key]) for key in one)
    plain = str | Number | np.bool_
    return isinstance(one, plain) and isinstance(other, plain) and bool(one == other)


def are_labels(folds: Any) -> bool:
    return hasattr(folds, "__len__") and not isinstance(folds, str)
