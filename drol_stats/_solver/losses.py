"""The two losses, each half the deviance of a response y at a linear predictor η, the `link`."""

from typing import NamedTuple, Protocol

import numpy as np

from drol_stats._rows import Rows
from drol_stats._solver.standardised import Standardised
from drol_stats._types import Array


class Scaling(NamedTuple):
    """The solver sees (y − level) / unit, with a level for each block."""

    levels: Array
    unit: float


class RowLoss(Protocol):
    """The gradient in η is mean(η) − y, and the curvature is a function of that mean."""

    is_quadratic: bool

    def mean(self, link: Array) -> Array: ...

    def best_constant(self, y: Array, shares: Array) -> float: ...

    def curvature(self, mean: Array) -> Array: ...

    def deviance(self, y: Array, link: Array) -> Array: ...

    def scaling(self, response: Array, columns: Standardised) -> Scaling: ...


class Squared:
    """(y − η)² / 2."""

    is_quadratic = True

    def mean(self, link: Array) -> Array:
        return link

    def best_constant(self, y: Array, shares: Array) -> float:
        return float(shares @ y)

    def curvature(self, mean: Array) -> Array:
        return np.ones(len(mean))

    def deviance(self, y: Array, link: Array) -> Array:
        return (y - link) ** 2

    def scaling(self, response: Array, columns: Standardised) -> Scaling:
        """Each block's mean, and the standard deviation within blocks; 0 if there is none."""
        pairs = zip(columns.blocks, columns.parts, strict=True)
        blocks = (Rows(response[part, None], all_units=block.units) for block, part in pairs)
        as_column = Standardised(tuple(blocks))
        return Scaling(as_column.centres[:, 0], float(as_column.moments.scale[0]))


class Logistic:
    """log(1 + exp η) − y η, for y of 0 or 1."""

    is_quadratic = False

    def mean(self, link: Array) -> Array:
        """SciPy's `expit`, in a third of its time."""
        with np.errstate(over="ignore"):
            values = np.exp(-link)
        values += 1
        return np.reciprocal(values, out=values)

    def best_constant(self, y: Array, shares: Array) -> float:
        return float(np.log(shares @ y) - np.log(shares @ (1 - y)))

    def curvature(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def deviance(self, y: Array, link: Array) -> Array:
        against = (1 - 2 * y) * link  # the log-odds of the label that was not seen
        return 2 * (np.maximum(against, 0) + np.log1p(np.exp(-np.abs(against))))

    def scaling(self, response: Array, columns: Standardised) -> Scaling:
        return Scaling(np.zeros(len(columns.blocks)), 1.0)


SQUARED: RowLoss = Squared()
LOGISTIC: RowLoss = Logistic()
