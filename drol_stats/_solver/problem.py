"""A regression problem, and its conversion between the data's scale and the solver's."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from drol_stats._families import BINOMIAL, GAUSSIAN, Family
from drol_stats._messages import DrolValueError
from drol_stats._rows import Moments, Rows, crosses, pool
from drol_stats._sampling import Sampling, stacked_sampling, stacked_weights
from drol_stats._solver.dependent_columns import independent_columns
from drol_stats._solver.newton import STEPS_TO_MAXIMUM, Descent
from drol_stats._solver.subproblem import Penalty, Subproblem
from drol_stats._types import Array

# Columns that are centred and scaled to unit variance, without a copy of the whole.

_RARE = 0.05  # the density under which sparse products are the faster


@dataclass(frozen=True, eq=False)
class Standardised:
    """The columns of some blocks of rows, stacked."""

    blocks: tuple[Rows, ...]
    within_blocks: bool = True
    """Whether each block is centred by its own means, and not by those of all rows."""

    @cached_property
    def parts(self) -> list[slice]:
        """Where each block lies in the stack."""
        ends = accumulate(map(len, self.blocks), initial=0)
        return [slice(start, end) for start, end in pairwise(ends)]

    @cached_property
    def starts(self) -> Array:
        return np.array([part.start for part in self.parts])

    def __len__(self) -> int:
        return self.parts[-1].stop

    @property
    def width(self) -> int:
        return self.blocks[0].width

    @cached_property
    def sampling(self) -> Sampling:
        return stacked_sampling([block.sampling for block in self.blocks])

    @cached_property
    def _weighting(self) -> Sampling:
        """The rows' weights without their clusters, which are slow to stack and affect no fit."""
        return Sampling(len(self), stacked_weights([block.sampling for block in self.blocks]))

    @property
    def shares(self) -> Array:
        return self._weighting.shares

    @property
    def effective_rows(self) -> float:
        return self._weighting.effective_rows

    @cached_property
    def block_shares(self) -> Array:
        totals = np.array([block.sampling.total_weight for block in self.blocks])
        return totals / totals.sum()

    @cached_property
    def moments(self) -> Moments:
        """The column means over all rows, and the sums of squares about `centres`."""
        parts = [block.moments for block in self.blocks]
        if self.within_blocks and len(parts) > 1:
            return replace(pool(parts), squares=np.sum([part.squares for part in parts], axis=0))
        return pool(parts)

    @cached_property
    def centres(self) -> Array:
        """The means that are subtracted from each block's columns, of shape (blocks, p)."""
        if self.within_blocks:
            return np.array([block.moments.mean for block in self.blocks])
        return np.broadcast_to(self.moments.mean, (len(self.blocks), self.width))

    @cached_property
    def varies(self) -> Array:
        return self.moments.scale > 0

    @cached_property
    def inverse_scale(self) -> Array:
        """1 / standard deviation, and 0 for constant columns."""
        return np.divide(1.0, self.moments.scale, out=np.zeros(self.width), where=self.varies)

    def design(self, which: Array) -> Array:
        """Return a column of ones and the standardised columns `which`, in Fortran order."""
        design = np.empty((len(self), 1 + len(which)), order="F")
        design[:, 0] = 1
        z = design[:, 1:]
        for block, part, centre in zip(self.blocks, self.parts, self.centres, strict=True):
            np.subtract(block.columns(which).T, centre[which, None], out=z.T[:, part], order="C")
        z *= self.inverse_scale[which]
        return design

    @cached_property
    def root_weights(self) -> Array:
        """The row multipliers √(n · share), which make weighted least squares unweighted."""
        return np.sqrt(self.shares * len(self))

    @property
    def intercept_basis(self) -> Array:
        """The orthonormal directions that centring takes out of the weighted columns."""
        parts = self.parts if self.within_blocks else [slice(None)]
        basis = np.zeros((len(self), len(parts)))
        for k, part in enumerate(parts):
            basis[part, k] = self.root_weights[part]
        return basis / np.linalg.norm(basis, axis=0)

    @cached_property
    def is_rare(self) -> Array:
        """Whether each column is stored as a few entries, and its mean is under its spread."""
        if not all(sparse.issparse(block.matrix) for block in self.blocks):
            return np.zeros(self.width, dtype=bool)
        density = np.max([np.diff(b.matrix.indptr) / b.matrix.shape[0] for b in self.blocks], 0)
        return (density < _RARE) & (np.abs(self.centres).max(axis=0) < self.moments.scale)

    def weighted(self, which: Array) -> Array:
        """Return the standardised columns `which`, with each row multiplied by its root weight."""
        z = self.design(which)[:, 1:]
        if self._weighting.is_weighted:
            z *= self.root_weights[:, None]
        return z

    def span(self, which: Array) -> Array:
        """An orthonormal basis of the weighted intercept and the weighted columns `which`."""
        z = self.design(which) * self.root_weights[:, None]
        return np.linalg.qr(z[:, independent_columns(z)])[0]

    def score(self, residuals: Array) -> Array:
        """Return Σ_i share_i r_i z_ij, of shape (k, p), for `residuals` r of shape (k, rows)."""
        return next(scores([self], [residuals]))

    def times(self, coef: Array) -> Array:
        """Return Z·coef, for a vector of slopes on the standardised columns."""
        slopes = coef * self.inverse_scale
        pairs = zip(self.blocks, self.centres @ slopes, strict=True)
        return np.concatenate([block.times(slopes) - centre for block, centre in pairs])

    def starts_as(self, other: "Standardised") -> bool:
        """Whether the first blocks of the two are rows of one matrix."""
        return self.blocks[0].matrix is other.blocks[0].matrix


def scores(columns: Sequence[Standardised], residuals: Sequence[Array]) -> Iterator[Array]:
    """Yield `Standardised.score` for each pair, in one pass over each matrix that they share."""
    pairs = [
        (block, values[:, part], z.shares[part])
        for z, values in zip(columns, residuals, strict=True)
        for block, part in zip(z.blocks, z.parts, strict=True)
    ]
    products = iter(crosses(pairs))
    for z, values in zip(columns, residuals, strict=True):
        total = next(products)
        for _ in z.blocks[1:]:
            total += next(products)
        block_sums = np.add.reduceat(values * z.shares, z.starts, axis=1)
        total -= block_sums @ z.centres
        total *= z.inverse_scale
        yield total


NO_SIGNAL = 1e-12
"""A null score under this is rounding error, and leaves a penalty nothing to shrink."""


class SeparationError(DrolValueError):
    """A likelihood has no maximum, because the columns predict some outcomes perfectly."""


class Scaling(NamedTuple):
    """The standardisation (y − mean) / unit of the response, with a mean for each block."""

    means: Array
    unit: float


@dataclass(frozen=True, eq=False)
class Path:
    """Solutions in the data's units at k penalties. Only the columns `which` may be non-zero."""

    penalties: Array
    which: Array
    slopes: Array
    """The slopes of the columns `which`, of shape (k, len(which))."""
    block_intercepts: Array
    """Each block's intercept, of shape (k, blocks)."""
    block_shares: Array
    width: int

    @property
    def intercepts(self) -> Array:
        """The weighted mean of the blocks' intercepts at each penalty, of shape (k,)."""
        return self.block_intercepts @ self.block_shares

    def coef(self, k: int) -> Array:
        """The slopes of all columns at the k-th penalty."""
        coef = np.zeros(self.width)
        coef[self.which] = self.slopes[k]
        return coef

    def times(self, rows: Rows) -> Array:
        """The rows' products with the slopes, of shape (rows, k)."""
        coefs = np.zeros((self.width, len(self.slopes)))
        coefs[self.which] = self.slopes.T
        return rows.times(coefs)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the weighted mean loss of `response` on `columns`, plus λ times `penalty`.

    The solver's unknown is θ: an intercept, and then a slope for each standardised column.
    """

    columns: Standardised
    response: Array
    family: Family = GAUSSIAN
    penalty: Penalty = field(default_factory=Penalty)
    offset: Array | None = None
    """A known part of the linear predictor. Least squares subtracts it from the response."""
    profiles_intercepts: bool = False
    """Whether the solver finds each block's intercept. Least squares centres the blocks instead."""

    @classmethod
    def regression(
        cls,
        blocks: Sequence[Rows],
        response: Array,
        factors: Array | None = None,
        family: Family = GAUSSIAN,
        offset: Array | None = None,
    ) -> "Problem":
        """A generalised linear model, with an intercept for each block."""
        columns, penalty = Standardised(tuple(blocks)), Penalty(factors=factors)
        if family.is_linear:
            return cls(columns, response if offset is None else response - offset, family, penalty)
        return cls(columns, response, family, penalty, offset, len(blocks) > 1)

    @classmethod
    def contrast(cls, zeros: Rows, ones: Rows) -> "Problem":
        """Return the logistic regression of the label 0 for `zeros` and 1 for `ones`."""
        columns = Standardised((zeros, ones), within_blocks=False)
        labels = np.repeat(np.array([0, 1], dtype=np.int8), [len(zeros), len(ones)])
        problem = cls(columns, labels, BINOMIAL)
        # The null model's residuals are constant in each block, so its score needs no pass.
        gap = (ones.moments.mean - zeros.moments.mean) * columns.inverse_scale
        vars(problem)["null_score"] = columns.block_shares.prod() * gap
        return problem

    @cached_property
    def scaling(self) -> Scaling:
        """The response's block means and within-block standard deviation, for least squares."""
        columns = self.columns
        if not self.family.is_linear:
            return Scaling(np.zeros(len(columns.blocks)), 1.0)
        pairs = zip(columns.blocks, columns.parts, strict=True)
        blocks = (
            Rows(self.response[part, None], all_sampling=block.sampling) for block, part in pairs
        )
        as_column = Standardised(tuple(blocks))
        return Scaling(as_column.centres[:, 0], float(as_column.moments.scale[0]))

    @cached_property
    def for_tuning(self) -> "Problem":
        """The problem on which a penalty is chosen: the blocks keep their null intercepts.

        A small block may have no event outside some fold, and then no finite intercept there.
        """
        if not self.profiles_intercepts:
            return self
        offset = self.on(np.zeros(0, dtype=int)).link(np.zeros(1))
        return replace(self, offset=offset, profiles_intercepts=False)

    @property
    def unit(self) -> float:
        """The scale by which the solver divides the response, and with it λ."""
        return self.scaling.unit or 1.0

    @property
    def mean_response(self) -> float:
        """The weighted mean of the block means that are subtracted from the response."""
        return float(self.columns.block_shares @ self.scaling.means)

    @cached_property
    def y(self) -> Array:
        """The response, centred and scaled by `scaling`. A constant response becomes zero."""
        if not self.family.is_linear:
            return self.response
        means = np.repeat(self.scaling.means, [len(block) for block in self.columns.blocks])
        return (self.response - means) / (self.scaling.unit or np.inf)

    @cached_property
    def factors(self) -> Array:
        return self.penalty.rescaled_factors(self.columns.width)

    @cached_property
    def penalised(self) -> Array:
        """A mask of the columns that vary and have a positive, finite penalty factor."""
        return self.columns.varies & (self.factors > 0) & (self.factors < np.inf)

    @cached_property
    def free(self) -> Array:
        """The positions of the columns that have no penalty and are not aliased."""
        which = np.flatnonzero(self.columns.varies & (self.factors == 0))
        if not len(which):
            return which
        kept = which[independent_columns(self.columns.weighted(which))]
        count = len(self.columns)
        if len(kept) + len(self.columns.blocks) >= count:
            raise DrolValueError(f"{len(which)} unpenalised columns are too many for {count} rows.")
        return kept

    def on(self, which: Array) -> Subproblem:
        """Return the problem restricted to the intercept and the columns `which`."""
        design, shares = self.columns.design(which), self.columns.shares
        factors = np.concatenate([[0.0], self.factors[which]])
        starts = self.columns.starts if self.profiles_intercepts else None
        y, alpha = np.asarray(self.y, dtype=float), self.penalty.alpha
        return Subproblem(
            design, y, shares, self.family, alpha, factors, factors, self.offset, starts
        )

    @property
    def constant_fit(self) -> float:
        """The fitted intercept, common to all blocks, of the model without slopes."""
        if self.offset is None:
            return float(self.family.link(self.columns.shares @ self.y))
        return float(self.family.intercepts(self.y, self.columns.shares, self.offset)[0])

    @cached_property
    def null_fit(self) -> Array:
        """The intercept, and the slopes of the `free` columns, when all others are zero."""
        if not len(self.free):
            return np.array([self.constant_fit])
        if self.family.is_linear:
            weighted_y = self.y * self.columns.root_weights
            return np.append(0.0, np.linalg.lstsq(self.columns.weighted(self.free), weighted_y)[0])
        start = np.append(self.constant_fit, np.zeros(len(self.free)))
        theta = Descent(self.on(self.free), start).maximum_likelihood(STEPS_TO_MAXIMUM)
        if theta is None:
            raise SeparationError("The unpenalised columns separate the outcomes.")
        return theta

    @cached_property
    def null_residuals(self) -> Array:
        return self.on(self.free).residuals(self.null_fit)

    @cached_property
    def null_score(self) -> Array:
        """Minus the gradient of the mean loss at `null_fit`."""
        return self.columns.score(self.null_residuals[None])[0]

    @cached_property
    def inverse_factors(self) -> Array:
        """1 / v_j for the penalised columns, and 0 for the rest."""
        return np.divide(1.0, self.factors, out=np.zeros(len(self.factors)), where=self.penalised)

    @property
    def largest_null_score(self) -> float:
        """The largest |null score| / v_j. If λα is at least this, `null_fit` is the solution."""
        return float(np.abs(self.null_score * self.inverse_factors).max())

    def path(self, penalties: Array, which: Array, thetas: Array) -> Path:
        """Convert the solver's penalties (k,) and θ (k, 1 + len(which)) to the data's scale."""
        columns = self.columns
        slopes = thetas[:, 1:] * (self.unit * columns.inverse_scale[which])
        at_centres = self.scaling.means + self.unit * thetas[:, :1]
        by_block = at_centres - slopes @ columns.centres[:, which].T
        path = Path(
            penalties * self.unit, which, slopes, by_block, columns.block_shares, columns.width
        )
        return self._with_profiled_intercepts(path) if self.profiles_intercepts else path

    def _with_profiled_intercepts(self, path: Path) -> Path:
        columns = self.columns
        pairs = zip(columns.blocks, path.block_intercepts.T, strict=True)
        links = np.vstack([intercepts + path.times(block) for block, intercepts in pairs]).T
        if self.offset is not None:
            links += self.offset
        moves = [
            self.family.intercepts(self.y, columns.shares, eta, columns.starts) for eta in links
        ]
        return replace(path, block_intercepts=path.block_intercepts + moves)

    def null_path(self) -> Path:
        return self.path(np.zeros(1), self.free, self.null_fit[None])


def share_null_scores(problems: Sequence[Problem]) -> None:
    """Find the problems' `null_score` together, and leave each in its cache."""
    residuals = [problem.null_residuals[None] for problem in problems]
    found = scores([problem.columns for problem in problems], residuals)
    for problem, score in zip(problems, found, strict=True):
        vars(problem)["null_score"] = score[0]
