"""A regression problem with every column centred and scaled to unit variance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from drol_stats._rows import Moments, Rows, pool
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Problem:
    """Regress `response` on the stacked `blocks`, which are never copied as a whole.

    A logistic problem has two blocks: the rows labelled 0, then the rows labelled 1. A linear one
    is centred, and each row is multiplied by the root of its weight. So its solvers see neither
    an intercept nor weights.
    """

    blocks: tuple[Rows, ...]
    response: Array
    logistic: bool = False

    @classmethod
    def classify(cls, source: Rows, target: Rows) -> "Problem":
        return cls((source, target), np.repeat([0.0, 1.0], [len(source), len(target)]), True)

    @cached_property
    def parts(self) -> list[slice]:
        """Where each block lies in `response`."""
        ends = np.cumsum([0, *(len(block) for block in self.blocks)])
        return [slice(start, end) for start, end in zip(ends[:-1], ends[1:], strict=True)]

    @cached_property
    def weights(self) -> Array:
        """With mean 1."""
        each = [np.ones(len(b)) if b.weights is None else b.weights for b in self.blocks]
        return (stacked := np.concatenate(each)) / stacked.mean()

    @cached_property
    def effective_size(self) -> float:
        return len(self.weights) / float(np.mean(self.weights**2))

    @cached_property
    def moments(self) -> Moments:
        return pool([block.moments for block in self.blocks])

    @cached_property
    def inverse_scale(self) -> Array:
        """1 / standard deviation, and 0 for constant columns so that they never enter."""
        scale = self.moments.scale
        return np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)

    @cached_property
    def spread(self) -> Moments:
        """The response's mean and scale. Scale 0 means constant."""
        return Rows(self.response[:, None], all_weights=self.weights).moments

    @property
    def unit(self) -> float:
        """What a linear problem's response is divided by."""
        return 1.0 if self.logistic else float(self.spread.scale[0])

    @cached_property
    def y(self) -> Array:
        """The response as the solvers see it."""
        if self.logistic:
            return self.response
        return (self.response - self.spread.mean) * np.sqrt(self.weights) / (self.unit or np.inf)

    @cached_property
    def null_score(self) -> Array:
        """The score of the model with an intercept alone."""
        if not self.logistic:
            return self.score(self.y[None])[0]
        share = self.spread.mean[0]
        source, target = (block.moments.mean for block in self.blocks)
        return share * (1 - share) * (target - source) * self.inverse_scale

    def standardised(self, which: Array) -> Array:
        """Some columns as the solvers see them, in Fortran order."""
        z = np.empty((len(self.response), len(which)), order="F")
        for block, part in zip(self.blocks, self.parts, strict=True):
            z[part] = block.columns(which)
        z -= self.moments.mean[which]
        z *= self.inverse_scale[which]
        if not self.logistic and any(block.weights is not None for block in self.blocks):
            z *= np.sqrt(self.weights)[:, None]
        return z

    def score(self, residuals: Array) -> Array:
        """Minus the gradient of the mean loss, for each row of the solvers' `residuals`."""
        pulls = residuals * (self.weights if self.logistic else np.sqrt(self.weights))
        pulls -= pulls.mean(axis=1, keepdims=True) * self.weights
        parts = zip(self.blocks, self.parts, strict=True)
        total = sum(block.cross(pulls[:, part]) for block, part in parts)
        return total * self.inverse_scale / len(self.response)

    def residuals(self, link: Array) -> Array:
        return self.y - (expit(link) if self.logistic else link)

    def original_units(self, intercept: Array, slopes: Array, which: Array) -> tuple[Array, Array]:
        """The solvers' intercepts (k,) and slopes (k, len(which)), for all the raw columns."""
        coef = np.zeros((len(slopes), len(self.inverse_scale)))
        coef[:, which] = slopes * (self.unit * self.inverse_scale[which])
        return (intercept if self.logistic else self.spread.mean) - coef @ self.moments.mean, coef


def independent_columns(z: Array, gram: Array) -> Array:
    """Positions of the columns that are not combinations of earlier ones, as R's `lm` keeps."""
    try:
        if len(z) > z.shape[1] and np.all(np.diag(np.linalg.cholesky(gram)) ** 2 > 1e-8 * len(z)):
            return np.arange(z.shape[1])
    except np.linalg.LinAlgError:
        pass
    triangle = np.asarray(np.linalg.qr(z, mode="r"))
    basis = np.zeros((len(triangle), min(z.shape)))
    kept: list[int] = []
    for j, column in enumerate(triangle.T):
        known = basis[:, : len(kept)]
        rest = column - known @ (known.T @ column)
        rest -= known @ (known.T @ rest)
        if np.linalg.norm(rest) > 1e-7 * np.sqrt(len(z)):
            basis[:, len(kept)] = rest / np.linalg.norm(rest)
            kept.append(j)
    return np.array(kept, dtype=int)
