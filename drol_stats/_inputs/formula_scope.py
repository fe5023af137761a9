"""The names that a formula can use: R's usual functions, then the caller's own."""

import builtins
from collections.abc import Mapping
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform

from drol_stats._errors import DrolValueError
from drol_stats._inputs.formula_text import ParsedFormula
from drol_stats._inputs.options import suggestion

_PYTHON_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda"}


@stateful_transform
def _basis_spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """`bs`, continued past the outer knots as in R, since a shifted target often lies there."""
    options.setdefault("extrapolation", "extend")
    return TRANSFORMS["bs"](x, *args, _state=_state, **options)


_FROM_R = {
    "bs": _basis_spline,
    "factor": TRANSFORMS["C"],
    "ifelse": np.where,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "pi": np.pi,
    "TRUE": True,
    "FALSE": False,
    **{name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "sin", "cos", "tan")},
}


def capture(parsed: ParsedFormula, caller: Mapping[str, Any]) -> dict[str, Any]:
    """The values, as they are now, of the names in the formula that are not columns."""
    scope = {}
    for word in parsed.words:
        name = word.partition(".")[0]
        standard = _FROM_R.get(name, TRANSFORMS.get(name))
        # As in R, a variable called `scale` or `C` does not hide the function.
        if name in caller and (callable(caller[name]) or not callable(standard)):
            value = caller[name]
            scope[name] = value.copy() if isinstance(value, np.ndarray | list | dict) else value
        elif standard is not None:
            scope[name] = standard
        elif name not in _PYTHON_WORDS and not hasattr(builtins, name):
            raise DrolValueError(
                f"`formula` uses {word!r}, which is neither a column of `data` nor a name that the "
                f"caller has.{suggestion(word, parsed.columns)} Put odd names in backticks."
            )
    return scope
