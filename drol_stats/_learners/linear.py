"""The fitted linear models."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from drol_stats._errors import warn
from drol_stats._inputs.arrays import Columns, as_matrix
from drol_stats._rows import Rows
from drol_stats._types import Array, read_only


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
    """For results that have no summary to say it in."""
    if any(isinstance(model, _Linear) and model.at_grid_end for model in models):
        warn(
            "The best penalty is the last of the cross-validation grid, so a smaller one may "
            "predict better. `fit_lasso` and its like take a number as `penalty`."
        )


class LinearModel(_Linear):
    """An outcome model, f(x) = intercept + x·coef.

    Attributes
    ----------
    intercept : float
    coef : ndarray of shape (p,)
        In the units of the data.
    penalty : float
        λ, on glmnet's scale; 0 for least squares.
    method : str
        ``"ols"``, ``"lasso"``, ``"ridge"``, ``"elastic_net"``,
        or ``"linear"`` for any other linear fit.
    columns : tuple of str or None
        The column names, if the model was fitted on a table.
    aliased : tuple of int
        Columns that least squares could not estimate. Their coefficients are 0.
    alpha : float or None
        The elastic net's α.
    at_grid_end : bool
        Whether cross-validation's loss was still falling at the last penalty of its grid.
    """

    def predict(self, x: Any) -> Array:
        """f(x) for each row. A table's columns are matched by name."""
        return self._link(x)


@dataclass(frozen=True, eq=False, repr=False)
class LogisticModel(_Linear):
    """A probability whose log-odds are intercept + x·coef.

    It has the attributes of `LinearModel`. `method` is ``"logistic"`` or ``"logistic_l1"``, and
    `separable` says that the penalty was used because the likelihood has no maximum.
    """

    separable: bool = False

    def predict(self, x: Any) -> Array:
        """The probability for each row."""
        return expit(self._link(x))


class LinearRatio(_Linear):
    """A density ratio, log w(x) = intercept + x·coef.

    It has the attributes of `LinearModel`. `method` is ``"logistic"`` or ``"logistic_l1"``.
    """

    def predict(self, x: Any) -> Array:
        """w(x) for each row."""
        return np.exp(np.minimum(self._link(x), 700.0))

    def predict_log(self, x: Any) -> Array:
        """log w(x) for each row."""
        return self._link(x)
