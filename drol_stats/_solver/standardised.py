"""Columns that are centred and scaled to unit variance, without a copy of the whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from drol_stats._rows import Moments, Rows, crosses, pool
from drol_stats._sampling import Sampling, stacked_sampling, stacked_weights
from drol_stats._solver.aliasing import independent_columns
from drol_stats._types import Array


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
    pulls = [values * z.shares for z, values in zip(columns, residuals, strict=True)]
    pairs = [
        (block, pull[:, part])
        for z, pull in zip(columns, pulls, strict=True)
        for block, part in zip(z.blocks, z.parts, strict=True)
    ]
    products = iter(crosses(pairs))
    for z, pull in zip(columns, pulls, strict=True):
        total = next(products)
        for _ in z.blocks[1:]:
            total += next(products)
        block_sums = np.add.reduceat(pull, z.starts, axis=1)
        total -= block_sums @ z.centres
        total *= z.inverse_scale
        yield total
