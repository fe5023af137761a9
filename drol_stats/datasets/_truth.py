"""A design's true robust model, and what an estimate is worth beside it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from drol_stats._errors import NotLinearError
from drol_stats._inputs import options
from drol_stats._priors.sets import Prior, region_of
from drol_stats._types import Array, Names
from drol_stats._weights.geometry import Geometry
from drol_stats._weights.program import minimise
from drol_stats.datasets._estimates import as_row_function
from drol_stats.datasets._labels import INTERCEPT, source_positions
from drol_stats.datasets._row_functions import RowFunction

if TYPE_CHECKING:
    from drol_stats.datasets._design import Design

TEST_ROWS = 20_000


@dataclass(frozen=True, eq=False, repr=False)
class Truth:
    """A design's robust model under some options, from `Design.truth`.

    Attributes
    ----------
    design : Design
    sources : tuple
    prior : Prior or None
    weights : ndarray of shape (L,)
        q*. If other weights are as good, these are the ones of least norm, as a fit's are.
    value : float
        The worst-case reward, mean squared error or regret.
    gamma, gamma_error : ndarray of shape (L, L)
        Γ, and the Monte Carlo standard error of each entry, which is 0 where Γ is exact.
    guessed_mean : float or None
        Under `demean`, the mean that the model is given on the target. Otherwise it is None.
    """

    design: "Design"
    sources: Names
    prior: Prior | None
    weights: Array
    value: float
    gamma: Array
    gamma_error: Array
    guessed_mean: float | None
    _benchmark: RowFunction

    @property
    def coef(self) -> pd.Series:
        """The intercept and then the slopes, labelled as in a fit's `coef`. Linear designs only."""
        if self._model.coef is None:
            raise NotLinearError("Only a `LinearDesign` has coefficients. Use `predict`.")
        terms = pd.Index([INTERCEPT, *self.design._columns], name="term")
        return pd.Series(self._model.coef[:, 0], terms, name="coef", copy=True)

    def predict(self, x: Any) -> Array:
        """The true robust model f* at the rows of `x`."""
        return self._model.at(self.design._read(x))[:, 0]

    def error(self, model: Any, *, n_test: int = TEST_ROWS) -> float:
        r"""The distance $\|\hat f - f^*\|$ on the target. `Design.error` has the arguments.

        Under `demean` it is the standard deviation of $\hat f - f^*$, since the mean is a guess.
        """
        return self.design._distance(model, self._model, self.guessed_mean is not None, n_test)

    def worst_reward(self, model: Any, *, n_test: int = 100_000) -> float:
        r"""A fitted model's true worst-case reward over the prior, which `assess` bounds.

        It is $\min_{v \in H} \sum_l v_l (\|f_l - h\|^2 - \|f_l - \hat f\|^2)$. Unless they are
        exact, both norms are means over the same `n_test` rows, so that their errors largely
        cancel. `Design.error` has the arguments.
        """
        design = self.design
        estimate = as_row_function(model, design._columns, "The model")
        errors = (design._means - self._benchmark).beside(design._means - estimate)
        moments = design._moments(errors, options.whole_number(n_test, "n_test"))
        of_benchmark, of_estimate = np.split(moments.mean_squares(self.guessed_mean is not None), 2)
        rewards = (of_benchmark - of_estimate)[self._order]
        region = region_of(self.prior, self.sources, Geometry.of(self.gamma))
        return float(rewards @ minimise(np.zeros_like(self.gamma), rewards, region).point)

    def __repr__(self) -> str:
        return f"Truth(weights {self.weights.round(4).tolist()}, value {self.value:.6g})"

    @property
    def _order(self) -> list[int]:
        return source_positions(self.sources, self.design.sources)

    @cached_property
    def _model(self) -> RowFunction:
        weights = self.weights[np.argsort(self._order)]
        if self.guessed_mean is None:
            return self.design._means.mixed(weights)
        return self.design._recentred(weights, self.guessed_mean)
