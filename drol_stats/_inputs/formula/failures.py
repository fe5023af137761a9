"""Say why a function in a formula failed, in terms of the formula."""

import inspect
from typing import Any

from drol_stats._inputs.formula.functions import STANDARD

_INSTEAD = {"max": "pmax", "min": "pmin"}


def failure_of_call(name: str, function: Any, error: Exception) -> str:
    if name.startswith("contr."):
        return f"`{name}` takes no count of levels here; name it alone, as in C(f, {name})"
    if any(function is ours for ours in STANDARD.values()):
        return f"`{name}` cannot work with these arguments{_arguments(function)}"
    module = getattr(function, "__module__", None)
    if module in ("builtins", "math") and not inspect.ismethod(function):
        instead = _INSTEAD.get(name, name.removeprefix("math."))
        advice = f"; write {instead}()" if instead in STANDARD else ""
        return f"`{name}` is Python's here, not R's, and does not work on these columns{advice}"
    return f"the function `{name}` raised {type(error).__name__}: {error}"


def _arguments(function: Any) -> str:
    names = [name for name in inspect.signature(function).parameters if name[0] != "_"]
    return f"; it takes {', '.join(name.replace('_', '.') for name in names)}"
