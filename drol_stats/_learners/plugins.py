"""Call users' own estimators, functions and models, and check what they return."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._errors import DrolError, DrolTypeError, DrolValueError, SolverError
from drol_stats._inputs.arrays import LARGEST, default_columns
from drol_stats._inputs.options import choice
from drol_stats._inputs.sources import Covariates
from drol_stats._learners.linear import LinearModel
from drol_stats._types import Array, Estimator, Model

if TYPE_CHECKING:
    from typing_extensions import TypeIs

_LISTS = (list, tuple)


@contextmanager
def blame(what: str) -> Iterator[None]:
    """Say which learner, source and fold an error came from."""
    try:
        yield
    except DrolError as error:
        kind = type(error) if isinstance(error, SolverError | DrolTypeError) else DrolValueError
        raise kind(f"{what}: {error}") from error.__cause__
    except Exception as error:
        raise DrolValueError(f"{what}: it raised {type(error).__name__}: {error}") from error


def checked_predictions(values: Any, count: int) -> Array:
    """One finite number per row."""
    array = np.asarray(values, dtype=float)
    if array.shape not in ((count,), (count, 1)):
        raise DrolValueError(f"it returned shape {array.shape} for {count} rows.")
    bad = np.count_nonzero(~(np.abs(array) < LARGEST))
    if bad:
        raise DrolValueError(f"it returned NaN or infinite values for {bad} of {count} rows.")
    return array.ravel()


def checked_model(model: Any) -> Model:
    if not callable(getattr(model, "predict", None)):
        raise DrolTypeError(f"it must return a model with `predict`, not {type(model).__name__}.")
    return model


def is_estimator(spec: Any) -> "TypeIs[Estimator]":
    return hasattr(spec, "fit") and hasattr(spec, "get_params") and not isinstance(spec, type)


def name_of(spec: Any) -> str:
    if isinstance(spec, str):
        return spec
    return getattr(getattr(spec, "func", spec), "__name__", type(spec).__name__)


def seeded_clone(estimator: Any, seed: int) -> Any:
    """An unfitted copy in which every random state that the user left open is set."""
    from sklearn.base import clone

    copy = clone(estimator)
    theirs = _parts(estimator, {})  # a frozen estimator is its own clone, and must stay as it is
    for key, part in _parts(copy, {}).items():
        if key in theirs:
            continue
        if isinstance(part, dict):  # a grid may list the random state itself
            for name, values in part.items():
                if str(name).rpartition("__")[2] == "random_state" and type(values) in _LISTS:
                    part[name] = [seed if value is None else value for value in values]
        elif hasattr(part, "get_params"):
            if part.get_params(deep=False).get("random_state", 0) is None:
                part.set_params(random_state=seed)
        elif hasattr(part, "split") and getattr(part, "random_state", 0) is None:
            part.random_state = seed
    return copy


def _parts(value: Any, found: dict[int, Any]) -> dict[int, Any]:
    """Add to `found`, by identity, `value` and all that is nested in its parameters."""
    if id(value) in found or isinstance(value, type):
        return found
    found[id(value)] = value
    inner: Any = ()
    if hasattr(value, "get_params"):
        inner = value.get_params(deep=True).values()
    elif isinstance(value, Mapping):
        inner = value.values()
    elif isinstance(value, _LISTS):
        inner = value
    elif isinstance(value, np.ndarray) and value.dtype == object:
        inner = value.flat
    for part in inner:
        _parts(part, found)
    return found


@dataclass(frozen=True, eq=False)
class ByName:
    """A fitted pipeline that picks columns by name, and so is given data frames."""

    estimator: Any
    columns: tuple[str, ...]

    def frame(self, x: Any) -> pd.DataFrame:
        return pd.DataFrame(x.toarray() if sparse.issparse(x) else x, columns=list(self.columns))

    def predict(self, x: Any) -> Any:
        return self.estimator.predict(self.frame(x))

    def predict_proba(self, x: Any) -> Any:
        return self.estimator.predict_proba(self.frame(x))


def weight_argument(estimator: Any) -> str:
    """The name under which `fit` takes sample weights."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        return f"{name}__{weight_argument(last)}"
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    if hasattr(estimator, "estimator") and hasattr(estimator, "cv"):  # a search passes them on
        return weight_argument(estimator.estimator)
    raise DrolTypeError(f"{name_of(estimator)} does not take `sample_weight`.")


def fit_estimator(estimator: Any, x: Covariates, y: Array, seed: int) -> Any:
    """Fit a seeded clone."""
    from sklearn.compose import ColumnTransformer

    fitted, weights = seeded_clone(estimator, seed), x.rows.weights
    passed = {} if weights is None else {weight_argument(fitted): weights.copy()}
    if any(isinstance(part, ColumnTransformer) for part in fitted.get_params(deep=True).values()):
        named = ByName(fitted, x.columns or default_columns(x.rows.width))
        fitted.fit(named.frame(x.rows.copy()), y.copy(), **passed)
        return named
    fitted.fit(x.rows.copy(), y.copy(), **passed)
    return fitted


def as_linear(model: Any) -> LinearModel | None:
    """The coefficients of one of our models, or of scikit-learn's linear regressors.

    Those may sit in a search, or in a pipeline after `StandardScaler`.
    """
    if isinstance(model, LinearModel):
        return model
    if not type(model).__module__.startswith("sklearn."):
        return None
    if hasattr(model, "best_estimator_"):
        return as_linear(model.best_estimator_)
    if hasattr(model, "steps"):
        return _through_scalers([step for _, step in model.steps])
    identity_link = type(model).__module__.startswith("sklearn.linear_model._") and (
        "._glm" not in type(model).__module__ and not hasattr(model, "classes_")
    )
    if identity_link and hasattr(model, "coef_"):
        return LinearModel(np.ravel(model.intercept_)[0], np.ravel(model.coef_), np.nan)
    return None


def _through_scalers(steps: list[Any]) -> LinearModel | None:
    from sklearn.preprocessing import StandardScaler

    linear = as_linear(steps[-1])
    if linear is None or any(type(step) is not StandardScaler for step in steps[:-1]):
        return None
    intercept, coef = linear.intercept, linear.coef
    for scaler in reversed(steps[:-1]):
        coef = coef / scaler.scale_ if scaler.with_std else coef
        intercept = intercept - coef @ scaler.mean_ if scaler.with_mean else intercept
    return LinearModel(intercept, coef, np.nan)


def check_spec(spec: Any, argument: str, names: Sequence[str], method: str, signature: str) -> None:
    """Accept a known name, an unfitted estimator that has `method`, or a function."""
    if isinstance(spec, str):
        choice(spec, argument, names)
    elif isinstance(spec, type) and hasattr(spec, "fit"):
        raise DrolTypeError(f"`{argument}` is a class; pass an instance: {spec.__name__}().")
    elif is_estimator(spec):
        if not hasattr(spec, method):
            raise DrolTypeError(f"`{argument}` needs `{method}`, which {name_of(spec)} lacks.")
    elif not callable(spec):
        raise DrolTypeError(
            f"`{argument}` must be a name, a scikit-learn estimator or a function {signature}, "
            f"not {type(spec).__name__}."
        )
