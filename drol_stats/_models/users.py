"""Call users' own estimators, functions and models, and check what they return."""

import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from drol_stats._data.alignment import require_in_order
from drol_stats._data.arrays import LARGEST
from drol_stats._data.options import choice
from drol_stats._data.outcomes import TwoLevels
from drol_stats._messages import (
    DrolError,
    DrolTypeError,
    DrolValueError,
    SolverError,
    listing,
    name_of,
)
from drol_stats._models.linear import LinearModel, is_linear
from drol_stats._types import Array, Estimator, Model

if TYPE_CHECKING:
    from typing_extensions import TypeIs


_POSITIVE = dict.fromkeys(("loss", "criterion", "objective"), "poisson|gamma|tweedie") | {
    "link": r"\blog\b",
    "power": r"(?<![\d.-])[1-9]",
}
_WITH_A_SCALE = ("TransformedTargetRegressor", "FrozenEstimator")
_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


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


def together(
    fit: Callable[[Sequence[_Task]], list[_Result]], tasks: Sequence[_Task], owners: Sequence[str]
) -> list[_Result]:
    """Fit all the tasks at once. If that fails, fit each alone, to find the one to blame."""
    if len(tasks) > 1:
        with suppress(DrolError):
            return fit(tasks)
    results = []
    for task, owner in zip(tasks, owners, strict=True):
        with blame(owner):
            results += fit([task])
    return results


def checked_predictions(values: Any, count: int, index: pd.Index | None = None) -> Array:
    """Check that `values` holds one finite number per row, and return them as a vector.

    `index` is the rows' index, if they were given as a data frame.
    """
    require_in_order(values, index)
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


def _tags_of(estimator: Any) -> Any:
    """Return scikit-learn's tags, or None for an older or incomplete estimator that has none."""
    try:
        return estimator.__sklearn_tags__()
    except (AttributeError, TypeError):
        return None


def kind_of(estimator: Any) -> str | None:
    """Return the estimator's type, such as "regressor" or "classifier", or None if it has none."""
    tags = _tags_of(estimator)
    return getattr(estimator, "_estimator_type", None) if tags is None else tags.estimator_type


def needs_positive_outcomes(spec: Any) -> bool:
    """Whether an estimator, any part of it or any point of its grid has such a loss or link."""
    for part in _estimators_in(spec):
        if (tags := _tags_of(part)) and tags.target_tags.positive_only:
            return True
        own = part.get_params(deep=False)
        grid = own.get("param_grid") or own.get("param_distributions") or {}
        for parameters in (own, *(grid if isinstance(grid, list) else [grid])):
            for name, value in parameters.items():
                pattern = _POSITIVE.get(name.rpartition("__")[2])
                if pattern and re.search(pattern, str(value), re.IGNORECASE):
                    return True
    return False


def takes_any_outcome(spec: Any) -> bool:
    """Whether the outcome may be centred. That is known only of scikit-learn's own regressors."""
    parts = _estimators_in(spec)
    are_plain = all(
        type(part).__module__.startswith("sklearn.")
        and name_of(part) not in _WITH_A_SCALE
        and not re.search(
            "poisson|gamma|log|percent|make_scorer", str(getattr(part, "scoring", ""))
        )
        for part in parts
    )
    return bool(parts) and are_plain and not needs_positive_outcomes(spec)


def frozen_step(spec: Any, position: int) -> Any:
    """Return the first (0) or last (−1) step of an estimator if that is frozen, and else None."""
    if name_of(spec) == "FrozenEstimator":
        return spec
    steps = spec.get_params(deep=False).get("steps") if is_estimator(spec) else None
    return frozen_step(steps[position][1], position) if steps else None


def frozen_classes(spec: Any) -> Any:
    """Return the classes of a frozen classifier that makes the estimator's predictions, if any."""
    if type(spec).__name__ == "FrozenEstimator":
        return getattr(spec, "classes_", None)
    own = spec.get_params(deep=False) if is_estimator(spec) else {}
    voters = [] if "final_estimator" in own else own.get("estimators", [])
    inner = [part for _, part in [*own.get("steps", [])[-1:], *voters]]
    found = map(frozen_classes, filter(is_estimator, [*inner, own.get("estimator")]))
    return next((classes for classes in found if classes is not None), None)


def _estimators_in(spec: Any) -> list[Any]:
    nested = spec.get_params(deep=True).values() if is_estimator(spec) else ()
    return [part for part in (spec, *nested) if is_estimator(part)]


def with_weights(function: Any, **weights: Array | None) -> dict[str, Array]:
    """Return the weights that are not None as keyword arguments, which `function` must accept."""
    given = {name: values.copy() for name, values in weights.items() if values is not None}
    try:
        inspect.signature(function).bind_partial(**given)
    except TypeError:
        names = " and ".join(f"`{name}`" for name in given)
        raise DrolTypeError(f"{name_of(function)} does not take {names}.") from None
    except ValueError:
        pass  # it has no signature to read
    return given


def as_linear(model: Any) -> LinearModel | None:
    """Return one of our linear models or scikit-learn's as a `LinearModel`, and any other as None.

    A scikit-learn regressor may sit in a search, or in a pipeline after `StandardScaler`.
    """
    if is_linear(model):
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
        if (tags := _tags_of(spec)) and not tags.target_tags.single_output:
            raise DrolTypeError(
                f"`{argument}` has one outcome to fit, and {name_of(spec)} needs several. Use its "
                "single-output form, or the estimator inside it."
            )
        # A stack shows its methods only once its final estimator is known.
        stacked = any(
            name.endswith("final_estimator") and value is None
            for name, value in spec.get_params().items()
        )
        if not hasattr(spec, method) and not (stacked and hasattr(type(spec), method)):
            raise DrolTypeError(
                f"`{argument}` needs `{method}`, which {name_of(spec)} lacks."
                + (" Wrap a classifier in CalibratedClassifierCV." if "proba" in method else "")
            )
    elif not callable(spec):
        raise DrolTypeError(
            f"`{argument}` must be a name, a scikit-learn estimator or a function {signature}, "
            f"not {type(spec).__name__}."
        )


# Read a fitted model of any kind as a model of the outcome's mean.
#
# A classifier predicts a label. Its mean is the probability of the event, which its classes decide.

_CLASS_WEIGHTS = {"class_weight": None, "scale_pos_weight": 1, "is_unbalance": False}


@dataclass(frozen=True, eq=False)
class Probability:
    """A classifier, as the model Σ_c value_c · P(class c)."""

    classifier: Any
    values: Array

    def predict(self, x: Any) -> Array:
        chances = self.classifier.predict_proba(x)
        require_in_order(chances, getattr(x, "index", None) if hasattr(x, "columns") else None)
        return np.asarray(chances) @ self.values


@dataclass(frozen=True, eq=False)
class _Recoded:
    model: Any
    recode: Callable[[Any], Any]

    def predict(self, x: Any) -> Any:
        return self.recode(self.model.predict(x))


def as_mean_model(model: Any, levels: TwoLevels | None) -> Model:
    """Return a model that predicts the outcome's mean, from a fitted model of any kind.

    `levels` are the two labels of a binary outcome, and None for any other outcome.
    """
    if (own := labels_of(model)) is not None and levels is not None:  # one of our own fits
        is_reversed = not levels.codes(own.labels, "The model")[1]
        return _Recoded(model, _complement) if is_reversed else model
    classes = list(getattr(model, "classes_", ()))
    has_probabilities = hasattr(model, "predict_proba")
    if levels is not None and classes:
        values = levels.codes(classes, "The classifier")
        return Probability(model, values) if has_probabilities else _Recoded(model, levels.coded)
    if any(isinstance(label, str | bytes) for label in classes):
        raise DrolValueError(
            f"The classifier has the classes {listing(map(str, classes))}, and the outcome is "
            "numeric."
        )
    if len(classes) == 2 and has_probabilities:
        return Probability(model, np.array(classes, dtype=float))
    return model


def labels_of(model: Any) -> TwoLevels | None:
    """The labels that one of our own fits was given as its outcome, if it was given labels."""
    levels = getattr(model, "_labels", None)
    return levels if isinstance(levels, TwoLevels) else None


def is_classifier(spec: object) -> bool:
    if not is_estimator(spec):
        return False
    kind = kind_of(spec)
    return kind == "classifier" or (kind is None and hasattr(spec, "predict_proba"))


def class_weights_in(estimator: Any) -> str | None:
    """Return the name of a parameter that reweights the classes, or None if none is set.

    Class weights distort the estimator's probabilities. Calibration undoes that for the estimator
    within it.
    """
    parameters = estimator.get_params(deep=True)
    parts = {"": estimator} | {f"{name}__": value for name, value in parameters.items()}
    calibrated = tuple(k for k, v in parts.items() if type(v).__name__ == "CalibratedClassifierCV")
    for name, value in parameters.items():
        last = name.rpartition("__")[2]
        is_set = last in _CLASS_WEIGHTS and value is not None and value != _CLASS_WEIGHTS[last]
        if is_set and not name.startswith(calibrated):
            return name
    return None


def _complement(probabilities: Any) -> Any:
    return 1 - probabilities
