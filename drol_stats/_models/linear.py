"""The fitted linear models."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

from drol_stats._data.arrays import Columns, as_matrix
from drol_stats._data.options import choice
from drol_stats._data.outcomes import TwoLevels
from drol_stats._families import FAMILIES
from drol_stats._messages import warn
from drol_stats._rows import Rows
from drol_stats._solver.problem import Path, Problem
from drol_stats._types import Array, read_only

_SELECTING = ("lasso", "elastic_net", "logistic_l1")


@dataclass(frozen=True, eq=False, repr=False)
class _Linear:
    intercept: float
    coef: Array
    penalty: float = 0.0
    method: str = "linear"
    columns: Columns = None
    aliased: tuple[int, ...] = ()
    alpha: float | None = None
    at_grid_end: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "intercept", float(self.intercept))
        object.__setattr__(self, "coef", read_only(np.array(self.coef, dtype=float)))

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.method}: intercept {self.intercept:.4g}, "
            f"{np.count_nonzero(self.coef)} of {len(self.coef)} coefficients non-zero, "
            f"penalty {self.penalty:.4g}{', the last of its grid' if self.at_grid_end else ''})"
        )

    def _link(self, x: Any) -> Array:
        matrix, _ = as_matrix(x, "`x`", self.columns, len(self.coef))
        return self.intercept + Rows(matrix).times(self.coef)


def warn_of_grid_end(*models: object) -> None:
    """Warn if a model's penalty is the last of its grid, for results that have no summary."""
    if any(isinstance(model, _Linear) and model.at_grid_end for model in models):
        warn(
            "end-of-grid",
            "The best penalty is the last of the cross-validation grid, so a smaller one may "
            "predict better. `fit_lasso` and its like take a number as `penalty`.",
        )


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel(_Linear):
    """An outcome model, with the linear predictor η(x) = intercept + x·coef.

    Its mean f(x) is η for the Gaussian family, 1 / (1 + exp(−η)) for the binomial, and exp(η) for
    the Poisson.

    Attributes
    ----------
    intercept : float
        The intercept, on the scale of the link.
    coef : ndarray of shape (p,)
        They are in the units of the data.
    penalty : float
        λ, on glmnet's scale. It is 0 for an unpenalised fit.
    method : str
        ``"ols"``, ``"glm"``, ``"lasso"``, ``"ridge"``, ``"elastic_net"``, or ``"linear"`` for any
        other linear fit. The binomial's glm and Lasso are ``"logistic"`` and ``"logistic_l1"``.
    columns : tuple of str or None
        The column names, if the model was fitted on a table.
    aliased : tuple of int
        The columns that an unpenalised fit could not estimate. Their coefficients are 0.
    alpha : float or None
        The elastic net's α.
    at_grid_end : bool
        Whether cross-validation's loss was still falling at the last penalty of its grid.
    family : str
        The family of the outcome.
    separable : bool
        Whether the likelihood had no maximum, so that the Lasso was fitted instead.
    levels : tuple or None
        The labels that were coded as 0 and 1, if `fit_lasso` or its like was given labels.
    """

    family: str = "gaussian"
    separable: bool = False
    levels: tuple[Hashable, Hashable] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        choice(self.family, "family", tuple(FAMILIES))

    def predict(self, x: Any) -> Array:
        """Return the mean f(x) for each row. A table's columns are matched by name."""
        return FAMILIES[self.family].mean(self._link(x))

    def __repr__(self) -> str:
        event = "" if self.levels is None else f", for the probability of {self.levels[1]!r}"
        return super().__repr__().removesuffix(")") + f"{event})"

    @property
    def _labels(self) -> TwoLevels | None:
        return None if self.levels is None else TwoLevels(*self.levels)


def model_of(problem: Problem, path: Path, method: str) -> LinearModel:
    """Return the first solution on a path as a `LinearModel`."""
    family = problem.family
    name, penalty = family.method_names.get(method, method), float(path.penalties[0])
    return LinearModel(path.intercepts[0], path.coef(0), penalty, name, family=family.name)


def is_linear(model: object) -> TypeGuard[LinearModel]:
    """Whether the model's mean is linear in the columns, and not only its linear predictor."""
    return isinstance(model, LinearModel) and FAMILIES[model.family].is_linear


def selects_columns(model: object) -> TypeGuard[LinearModel]:
    return isinstance(model, LinearModel) and model.method in _SELECTING


class LinearRatio(_Linear):
    """A density ratio, log w(x) = intercept + x·coef.

    It has the attributes of `LinearModel`, without the last three. `method` is ``"logistic"`` or
    ``"logistic_l1"``.
    """

    def predict(self, x: Any) -> Array:
        """Return the density ratio w(x) for each row."""
        return np.exp(np.minimum(self._link(x), 700.0))

    def predict_log(self, x: Any) -> Array:
        """Return log w(x) for each row."""
        return self._link(x)
