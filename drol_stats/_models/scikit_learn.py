"""Fit a scikit-learn estimator: seeded, with weights and groups, on rows in the form it needs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._data.arrays import default_columns
from drol_stats._data.sources import Covariates
from drol_stats._data.tables import require_columns
from drol_stats._messages import DrolError, DrolTypeError, DrolValueError, listing, name_of
from drol_stats._models.users import frozen_step
from drol_stats._types import Array

_LISTS = (list, tuple)
_MOST_DENSE_CELLS = 10**8

_Form = Callable[[Any], pd.DataFrame]


@dataclass(frozen=True, eq=False)
class ByName:
    """A fitted estimator that is given data frames, which `frame` makes from the design."""

    estimator: Any
    frame: _Form

    def predict(self, x: Any) -> Any:
        return self.estimator.predict(self.frame(x))

    def predict_proba(self, x: Any) -> Any:
        return self.estimator.predict_proba(self.frame(x))

    @property
    def classes_(self) -> Any:
        return self.estimator.classes_


def named_frame(x: Any, columns: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(x.toarray() if sparse.issparse(x) else x, columns=list(columns))


def fit_estimator(estimator: Any, x: Covariates, y: Array, seed: int) -> Any:
    """Fit a seeded clone on the first form of the rows that it accepts.

    No estimator declares whether it needs names or labels, so only a fit can tell.
    """
    failures: list[tuple[Exception, Any]] = []
    for form in _forms(estimator, x):
        fitted = seeded_clone(estimator, seed)
        _keep_groups(fitted, x, y)
        weights = x.sampling.weights
        passed = {} if weights is None else {_weight_argument(fitted): weights.copy()}
        rows = x.rows.copy() if form is None else form(x.rows.copy())
        try:
            fitted.fit(rows, y.copy(), **passed)
        except (ValueError, TypeError, KeyError, AttributeError, IndexError) as error:
            failures.append((error, rows))
        else:
            return fitted if form is None else ByName(fitted, form)
    (first, given), (last, rows) = failures[0], failures[-1]
    if isinstance(first, DrolError) or (
        str(last) == str(first) and not isinstance(given, pd.DataFrame)
    ):
        raise first
    also = "" if str(last) == str(first) else f" ({type(last).__name__}: {last})"
    raise DrolValueError(
        f"it raised {type(first).__name__}: {str(first).rstrip('.')}. It failed on a frame of "
        f"the columns {listing(rows.columns)}{also}."
    ) from first


def _forms(estimator: Any, x: Covariates) -> Iterator[_Form | None]:
    """Yield the forms in which to offer the rows, in the order in which they are tried.

    They are the design as an array (None), the design with its column names, and the formula's
    variables. A frozen estimator gets the columns that it was fitted to, by their names.
    """
    from sklearn.compose import ColumnTransformer

    parts = estimator.get_params(deep=True).values()
    pickers = [part for part in parts if isinstance(part, ColumnTransformer)]
    design = partial(named_frame, columns=x.columns or default_columns(x.rows.width))
    names = list(getattr(frozen_step(estimator, 0), "feature_names_in_", ()))
    if names and x.columns:
        needs_variables = not set(names) <= set(x.columns)
        yield partial(_picked, x.decoder.frame if x.decoder and needs_variables else design, names)
        return
    if not pickers:
        yield None
        if len(x) * x.rows.width > _MOST_DENSE_CELLS:
            return
    # The design has only floats, so a selector of text or of integers would silently pick nothing.
    rules = [rule for picker in pickers for *_, rule in picker.transformers if callable(rule)]
    row, decoder = x.rows.subset(np.arange(1)).copy(), x.decoder
    if not (decoder and any(len(r(decoder.frame(row))) and not len(r(design(row))) for r in rules)):
        yield design
    if decoder is not None and (decoder.factors or decoder.types):
        yield decoder.frame


def _picked(form: _Form, names: list[str], x: Any) -> pd.DataFrame:
    frame = form(x)
    require_columns(frame, names, "for the frozen estimator, the design")
    return frame[names]


def _keep_groups(estimator: Any, x: Covariates, y: Array) -> None:
    """Give the clusters to each outermost splitter that asks for groups, by making its splits.

    Stacks and `LassoCV` take no `groups` in `fit`, but all take a list of splits.
    """
    parameters = estimator.get_params(deep=False)
    if "cv" not in parameters:
        inner = [step for _, step in parameters.get("steps", parameters.get("estimators", ()))]
        for part in (*inner, parameters.get("regressor")):
            if hasattr(part, "get_params"):
                _keep_groups(part, x, y)
        return
    routing = getattr(parameters["cv"], "get_metadata_routing", None)
    if routing is not None and routing().consumes("split", ["groups"]):
        if not x.sampling.is_clustered:
            raise DrolValueError(f"{name_of(parameters['cv'])} needs groups. Pass `cluster`.")
        groups = x.sampling.codes
        estimator.set_params(cv=list(parameters["cv"].split(np.zeros((len(y), 1)), y, groups)))


def _weight_argument(estimator: Any) -> str:
    """The name under which `fit` takes sample weights."""
    from sklearn import get_config
    from sklearn.utils.validation import has_fit_parameter

    parameters = estimator.get_params(deep=False)
    if "steps" in parameters:
        name, last = estimator.steps[-1]
        inner = _weight_argument(last)
        return inner if get_config()["enable_metadata_routing"] else f"{name}__{inner}"
    if "estimators" in parameters:  # a vote or a stack passes them on under this name alone
        parts = [part for _, part in parameters["estimators"]] + [parameters.get("final_estimator")]
        for part in filter(lambda part: hasattr(part, "get_params"), parts):
            if _weight_argument(part) != "sample_weight":
                raise DrolTypeError(
                    f"{name_of(estimator)} cannot pass `sample_weight` to a {name_of(part)}."
                )
        return "sample_weight"
    if has_fit_parameter(estimator, "sample_weight") or name_of(estimator) == "FrozenEstimator":
        return "sample_weight"
    if "regressor" in parameters:
        return (
            "sample_weight"
            if estimator.regressor is None
            else _weight_argument(estimator.regressor)
        )
    if "estimator" in parameters and "cv" in parameters:  # a search passes them on
        return _weight_argument(estimator.estimator)
    raise DrolTypeError(f"{name_of(estimator)} does not take `sample_weight`.")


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
