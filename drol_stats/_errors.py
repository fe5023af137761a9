"""The package's own exceptions and warning."""

import os
import sys
import warnings
from collections import ChainMap
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class DrolError(Exception):
    """Base of every error that the package raises on purpose."""


class DrolValueError(DrolError, ValueError):
    """An argument has the right type but cannot be used."""


class DrolTypeError(DrolError, TypeError):
    """An argument has the wrong type."""


class SolverError(DrolValueError):
    """A numerical solver did not reach the accuracy that the package requires."""


class NotLinearError(DrolValueError, AttributeError):
    """There are no coefficients. As an AttributeError, it makes `hasattr(fit, "coef")` False."""


class DrolWarning(UserWarning):
    """There is a result, but it has a statistical problem that the message describes."""


def warn(message: str) -> None:
    """Raise a `DrolWarning` that points at the user's own line."""
    warnings.warn(message, DrolWarning, stacklevel=_users_frame()[1])


def callers_names() -> Mapping[str, Any]:
    """Return the variables that are visible where the user called the package."""
    frame, _ = _users_frame()
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _users_frame() -> tuple[FrameType, int]:
    """Return the first frame outside the package and its `stacklevel`, where our caller's is 1."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return frame, level


def listing(items: Iterable[object], most: int = 6) -> str:
    """Quote the first few items for a message."""
    shown = [repr(item) for item in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def each_source(names: Iterable[object]) -> str:
    """Begin a sentence whose verb is singular, about one source or several."""
    names = list(names)
    return (
        f"Source {listing(names)}" if len(names) == 1 else f"Each of the sources {listing(names)}"
    )
