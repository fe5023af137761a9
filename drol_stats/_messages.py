"""What the package tells its users: errors, findings, and the wording of names and numbers."""

import functools
import inspect
import os
import sys
import warnings
from collections import ChainMap
from collections.abc import Callable, Collection, Iterable, Mapping
from contextvars import ContextVar
from functools import partial
from types import FrameType
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_RENAMED = {
    "weights": ("sample_weight",),
    "weight": ("sample_weight",),
    "newdata": ("x", "target", "x_target"),
    "foldid": ("folds",),
    "nfolds": ("cv", "folds"),
    "lambda_": ("penalty",),
    "random_state": ("seed",),
}
_ADVICE = {
    "subset": "Pass only those rows, such as data.query('age > 40') or data[mask].",
    "offset": "Write it in the formula of `drol`, as in y ~ x + offset(o).",
    "contrasts": "Write them in the formula of `drol`, as in y ~ C(f, contr.sum).",
}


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
    """There is a result, but it has a statistical problem that the message describes.

    Its `code` names the kind of problem, such as "poor-overlap".
    """

    code: str = ""


class Finding(NamedTuple):
    """Something that the user should know about a result."""

    code: str
    text: str
    in_doubt: bool = True
    """Whether the result is in doubt, which makes this a warning and not a note."""


_FOUND: ContextVar[list[Finding] | None] = ContextVar("findings", default=None)


def texts_of(findings: Collection[Finding]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the texts of the warnings, and those of the notes."""
    doubts = tuple(finding.text for finding in findings if finding.in_doubt)
    return doubts, tuple(finding.text for finding in findings if not finding.in_doubt)


def warn(code: str, text: str) -> None:
    report([Finding(code, text)])


def report(findings: Iterable[Finding]) -> None:
    """Warn of the findings that are in doubt, at the end of the public call if one is running."""
    if (found := _FOUND.get()) is None:
        _raise(findings)
    else:
        found.extend(findings)


def _raise(findings: Iterable[Finding]) -> None:
    for finding in dict.fromkeys(findings):
        if finding.in_doubt:
            warning = DrolWarning(finding.text)
            warning.code = finding.code
            warnings.warn(warning, stacklevel=_users_frame()[1])


def public(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Mark the boundary of the package. A call raises each of its findings once, as it returns.

    An argument that belongs to another package gets a pointer to ours.
    """
    allowed = inspect.signature(function).parameters
    is_open = any(each.kind is each.VAR_KEYWORD for each in allowed.values())

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        for name in () if is_open else kwargs:
            if name not in allowed and (advice := pointer(name, allowed)):
                raise DrolTypeError(f"`{function.__name__}` has no argument {name!r}.{advice}")
        found: list[Finding] = []
        token = _FOUND.set(found)
        try:
            result = function(*args, **kwargs)
        finally:
            _FOUND.reset(token)
        _raise(found)
        return result

    return call


def pointer(name: str, allowed: Collection[str]) -> str:
    """Say what to use in place of another package's argument `name`, or return "" if unknown."""
    if ours := [option for option in _RENAMED.get(name, ()) if option in allowed]:
        return f" Use `{ours[0]}`."
    return f" {_ADVICE[name]}" if name in _ADVICE else ""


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


def name_of(spec: Any) -> str:
    if isinstance(spec, str):
        return spec
    return getattr(
        spec.func if isinstance(spec, partial) else spec, "__name__", type(spec).__name__
    )


# Format numbers for messages and summaries.

_ROUNDING = 1e-10  # of the scale that a number is measured on


def figure(value: float, digits: int = 3, scale: float = 0.0) -> str:
    """Format a number to `digits` significant digits, keeping every digit before the point.

    A value that is only rounding error relative to `scale` is written as 0. There is an exponent
    only where the zeros would be too many to count.
    """
    if not value or abs(value) < _ROUNDING * scale:
        return "0"
    if not 1e-9 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    text = f"{value:.{max(0, digits - 1 - int(np.floor(np.log10(abs(value)))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(share: float) -> str:
    if 0.995 <= share < 1 - 1e-9:
        return "over 99%"
    return "under 0.1%" if share < 0.001 else f"{figure(100 * share, 2)}%"
