"""A regression problem with every column centred and scaled to unit variance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from drol_stats._errors import DrolValueError
from drol_stats._rows import Moments, Rows, crosses, pool
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Path:
    """Solutions in the data's units at k penalties, and the score (p,) at the last."""

    penalties: Array
    intercepts: Array
    coefs: Array
    score: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """Regress `response` on the stacked `blocks`, which are never copied as a whole.

    A logistic problem has two blocks: the rows labelled 0, then those labelled 1. In a linear one
    each block has an intercept of its own. Those and the unpenalised columns are projected out,
    and each row is multiplied by the root of its weight, so its solvers see none of these.
    """

    blocks: tuple[Rows, ...]
    response: Array
    logistic: bool = False
    alpha: float = 1.0
    """The L1 share of the penalty, as in glmnet."""
    penalty_factor: Array | None = None

    @classmethod
    def classify(cls, source: Rows, target: Rows) -> "Problem":
        return cls((source, target), np.repeat([0.0, 1.0], [len(source), len(target)]), True)

    @cached_property
    def parts(self) -> list[slice]:
        """Where each block lies in `response`."""
        ends = np.cumsum([0, *(len(block) for block in self.blocks)])
        return [slice(start, end) for start, end in zip(ends[:-1], ends[1:], strict=True)]

    @property
    def is_weighted(self) -> bool:
        return any(block.all_weights is not None for block in self.blocks)

    @cached_property
    def weights(self) -> Array:
        """With mean 1."""
        if not self.is_weighted:
            return np.broadcast_to(1.0, len(self.response))
        each = [np.ones(len(b)) if b.weights is None else b.weights for b in self.blocks]
        return (stacked := np.concatenate(each)) / stacked.mean()

    @cached_property
    def effective_size(self) -> float:
        return len(self.weights) / float(np.mean(self.weights**2))

    @cached_property
    def moments(self) -> Moments:
        return self._pooled([block.moments for block in self.blocks])

    @cached_property
    def factors(self) -> Array:
        """The penalty factors, rescaled as glmnet does. It counts an infinite one as 1."""
        given = (
            np.ones(self.blocks[0].width) if self.penalty_factor is None else self.penalty_factor
        )
        return given / (np.where(np.isinf(given), 1, given).mean() or 1)

    @cached_property
    def penalised(self) -> Array:
        """Which columns the solvers may use."""
        return (self.moments.scale > 0) & (self.factors > 0) & (self.factors < np.inf)

    @cached_property
    def free(self) -> tuple[Array, Array, Array]:
        """The unpenalised columns that are not aliased, and their QR decomposition."""
        which = np.flatnonzero((self.factors == 0) & (self.moments.scale > 0))
        z = self._scaled(which)
        kept = independent_columns(z, z.T @ z)
        if len(kept) + len(self.blocks) >= len(z) and len(kept):
            raise DrolValueError(
                f"{len(which)} unpenalised columns are too many for {len(z)} rows."
            )
        return which[kept], *np.linalg.qr(z[:, kept])

    @cached_property
    def inverse_scale(self) -> Array:
        """1 / standard deviation, and 0 for constant columns so that they never enter."""
        scale = self.moments.scale
        return np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)

    @cached_property
    def spreads(self) -> list[Moments]:
        """The response's moments in each block."""
        if self.logistic:
            return [
                Moments(b.total_weight, np.array([k]), np.zeros(1))
                for k, b in enumerate(self.blocks)
            ]
        parts = zip(self.blocks, self.parts, strict=True)
        return [Rows(self.response[p, None], all_weights=b.weights).moments for b, p in parts]

    @cached_property
    def spread(self) -> Moments:
        return self._pooled(self.spreads)

    @property
    def unit(self) -> float:
        """What a linear problem's response is divided by; 0 if it is constant."""
        return 1.0 if self.logistic else float(self.spread.scale[0])

    @cached_property
    def y(self) -> Array:
        """The response as the solvers see it."""
        return self.response if self.logistic else self._beyond_free(self._centred)

    @cached_property
    def null_score(self) -> Array:
        """The score of the model with no penalised column."""
        if not self.logistic:
            return self.score(self.y[None])[0]
        share = self.spread.mean[0]
        source, target = (block.moments.mean for block in self.blocks)
        return share * (1 - share) * (target - source) * self.inverse_scale

    def relative(self, score: Array) -> Array:
        """A score over its penalty factor, and 0 for the columns that the solvers may not use."""
        return np.divide(score, self.factors, out=np.zeros(score.shape), where=self.penalised)

    def standardised(self, which: Array) -> Array:
        """Some columns as the solvers see them, in Fortran order."""
        return self._beyond_free(self._scaled(which))

    def span(self, which: Array) -> Array:
        """An orthonormal basis of the intercept and some columns, for one linear block."""
        z = np.column_stack([np.sqrt(self.weights), self.standardised(which)])
        return np.linalg.qr(z[:, independent_columns(z, z.T @ z)])[0]

    def design(self, which: Array) -> Array:
        """A logistic problem's columns, after one of ones."""
        design = np.empty((len(self.response), 1 + len(which)), order="F")
        design[:, 0] = 1
        self._scaled(which, design[:, 1:])
        return design

    def score(self, residuals: Array) -> Array:
        """Minus the gradient of the mean loss, for each row of the solvers' `residuals`."""
        return next(scores([self], [residuals]))

    def shares_source(self, other: "Problem") -> bool:
        """Only then may one start from the other, so that no other source can sway a result."""
        return self.blocks[0].matrix is other.blocks[0].matrix

    def null_fit(self) -> Array:
        """The solvers' intercept and slopes without any column."""
        theta = np.zeros(1 + self.blocks[0].width)
        if self.logistic:
            theta[0] = np.log(self.blocks[1].total_weight / self.blocks[0].total_weight)
        return theta

    def solver_units(self, intercept: float, coef: Array) -> Array:
        """The reverse of `original_units`: an intercept and the slopes of the penalised columns."""
        slopes = coef * self.penalised * self.moments.scale / (self.unit or 1)
        return np.append(intercept + coef @ self.moments.mean if self.logistic else 0, slopes)

    def original_units(self, intercept: Array, slopes: Array, which: Array) -> tuple[Array, Array]:
        """The solvers' intercepts (k,) and slopes (k, len(which)), for all the raw columns."""
        coef = np.zeros((len(slopes), len(self.inverse_scale)))
        coef[:, which] = slopes * (self.unit * self.inverse_scale[which])
        if self.penalty_factor is not None and len(self.free[0]):
            free, basis, triangle = self.free
            rest = self._centred[:, None] - self._scaled(which) @ slopes.T
            own = solve_triangular(triangle, basis.T @ rest).T
            coef[:, free] = own * (self.unit * self.inverse_scale[free])
        return (intercept if self.logistic else self.spread.mean) - coef @ self.moments.mean, coef

    @cached_property
    def centres(self) -> Array:
        """What is taken from each block's columns."""
        return np.array([(self if self.logistic else block).moments.mean for block in self.blocks])

    @cached_property
    def _centred(self) -> Array:
        means = np.repeat([own.mean[0] for own in self.spreads], [len(b) for b in self.blocks])
        return (self.response - means) * np.sqrt(self.weights) / (self.unit or np.inf)

    def _pooled(self, parts: list[Moments]) -> Moments:
        whole = pool(parts)
        if len(parts) == 1:
            return whole
        return (
            whole
            if self.logistic
            else replace(whole, squares=np.sum([p.squares for p in parts], 0))
        )

    def _scaled(self, which: Array, out: Array | None = None) -> Array:
        z = np.empty((len(self.response), len(which)), order="F") if out is None else out
        for block, part, centre in zip(self.blocks, self.parts, self.centres, strict=True):
            np.subtract(block.columns(which).T, centre[which, None], out=z.T[:, part], order="C")
        z *= self.inverse_scale[which]
        if not self.logistic and self.is_weighted:
            z *= np.sqrt(self.weights)[:, None]
        return z

    def _beyond_free(self, values: Array) -> Array:
        if self.penalty_factor is None:
            return values
        basis = self.free[1]
        return np.asfortranarray(values - basis @ (basis.T @ values))


def scores(problems: Sequence[Problem], residuals: Sequence[Array]) -> Iterator[Array]:
    """`Problem.score` of each, from one pass over each matrix that they share."""
    pulls = [
        own if not p.is_weighted else own * (p.weights if p.logistic else np.sqrt(p.weights))
        for p, own in zip(problems, residuals, strict=True)
    ]
    pairs = [
        (block, own[:, part])
        for problem, own in zip(problems, pulls, strict=True)
        for block, part in zip(problem.blocks, problem.parts, strict=True)
    ]
    products = iter(crosses(pairs))
    for problem, own in zip(problems, pulls, strict=True):
        total = next(products)
        for _ in problem.blocks[1:]:
            total += next(products)
        total -= (
            np.column_stack([own[:, part].sum(axis=1) for part in problem.parts]) @ problem.centres
        )
        total *= problem.inverse_scale / len(problem.response)
        yield total


def share_null_scores(problems: Sequence[Problem]) -> None:
    """Find the `null_score` of linear problems together, and leave each in its cache."""
    for problem, score in zip(
        problems, scores(problems, [p.y[None] for p in problems]), strict=True
    ):
        vars(problem)["null_score"] = score[0]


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
