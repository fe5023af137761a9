"""Arguments that users bring from other packages, and what to use here instead."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import ParamSpec, TypeVar

from drol_stats._errors import DrolTypeError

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
BINOMIAL_LEARNERS = {
    "logistic": "glm",
    "logistic_l1": "lasso",
    "logistic_cv": "lasso_cv",
    "logistic_post": "lasso_post",
}
"""Earlier releases had these names for a learner with the binomial family."""


def pointer(name: str, allowed: Collection[str]) -> str:
    """Return advice on what to use in place of the argument `name`, which is not `allowed`.

    The advice is empty if `name` is not a known argument of another package.
    """
    ours = [option for option in _RENAMED.get(name, ()) if option in allowed]
    if ours:
        return f" Use `{ours[0]}`."
    return f" {_ADVICE[name]}" if name in _ADVICE else ""


def with_pointers(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    allowed = inspect.signature(function).parameters

    @functools.wraps(function)
    def pointing(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        for name in kwargs:
            if name not in allowed and (advice := pointer(name, allowed)):
                raise DrolTypeError(f"`{function.__name__}` has no argument {name!r}.{advice}")
        return function(*args, **kwargs)

    return pointing
