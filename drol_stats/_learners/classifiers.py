"""Read a fitted model of any kind as a model of the outcome's mean.

A classifier predicts a label. Its mean is the probability of the event, which its classes decide.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from drol_stats._errors import DrolValueError, listing
from drol_stats._inputs.alignment import require_in_order
from drol_stats._inputs.outcomes import TwoLevels
from drol_stats._learners import plugins
from drol_stats._types import Array, Model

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
    if not plugins.is_estimator(spec):
        return False
    kind = plugins.kind_of(spec)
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
