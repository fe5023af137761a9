"""The terms of a quadratic density ratio: the columns, their squares and their products.

With a column of ones first, every term is a product z_j z_k. So a set of terms is a mask on the
upper triangle of a matrix, and all their means are one Gram matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drol_stats._rows import Moments, Rows
from drol_stats._sampling import Sampling
from drol_stats._types import Array

_MOST_COLUMNS = 250
_FEWEST_COLUMNS, _MOST_CELLS = 20, 2**23
_WINSORISED = 4.0  # standard deviations, so that no outlier decides a square's mean
_ROUNDING = 1e-12


class Standardiser(NamedTuple):
    """The columns that the terms are made of, with the target's means and standard deviations."""

    which: Array
    mean: Array
    inverse_scale: Array

    @classmethod
    def of(
        cls,
        sources: Sequence[Moments],
        target: Moments,
        most_rows: int,
        relevance: Array | None = None,
    ) -> "Standardiser":
        """Take all the columns that vary or differ, or of very many, the most imbalanced.

        With a `relevance` for each column, half of those taken are the most relevant ones.
        """
        # A column that is constant on the target is scaled by how far the sources lie from it.
        distances = np.array([np.hypot(part.scale, part.mean - target.mean) for part in sources])
        scale = np.where(target.scale > 0, target.scale, distances.mean(axis=0))
        (usable,) = np.nonzero(scale > _ROUNDING * np.abs(target.mean))
        count = int(np.clip(_MOST_CELLS // most_rows, _FEWEST_COLUMNS, _MOST_COLUMNS))
        imbalance = sum(_imbalance(part, target, scale, usable) for part in sources)
        order = np.argsort(-np.asarray(imbalance), kind="stable")
        if relevance is not None:
            relevant = np.argsort(-relevance[usable], kind="stable")[: count // 2]
            order = np.append(relevant, order[~np.isin(order, relevant)])
        which = np.sort(usable[order[:count]])
        return cls(which, target.mean[which], 1 / scale[which])

    def standardised(self, rows: Rows, *extra: Array) -> Array:
        """Return a column of ones, the standardised columns and any `extra`, all winsorised."""
        z = np.ones((len(rows), 1 + len(self.which) + len(extra)), order="F")
        plain = z[:, 1 : 1 + len(self.which)]
        np.subtract(rows.columns(self.which), self.mean, out=plain)
        plain *= self.inverse_scale
        for j, column in enumerate(extra, start=1 + len(self.which)):
            z[:, j] = column
        return z.clip(-_WINSORISED, _WINSORISED, out=z)


def _imbalance(source: Moments, target: Moments, scale: Array, which: Array) -> Array:
    """Return the squared Wasserstein distance between normal laws with the columns' moments."""
    squares = (source.mean - target.mean) ** 2 + (source.scale - target.scale) ** 2
    return squares[which] / scale[which] ** 2


@dataclass(frozen=True, eq=False)
class Terms:
    """All the terms z_j z_k on some weighted rows."""

    z: Array
    """The columns, of which the first is 1."""
    sampling: Sampling

    @cached_property
    def means(self) -> Array:
        weighted = self.z * np.sqrt(self.sampling.shares)[:, None]
        return weighted.T @ weighted

    @cached_property
    def variances(self) -> Array:
        weighted = self.z**2 * np.sqrt(self.sampling.shares)[:, None]
        return (weighted.T @ weighted - self.means**2).clip(0)

    def scales_with(self, other: "Terms") -> Array:
        """Return each term's larger standard deviation, or 0 if it is one constant in both."""
        larger = np.maximum(self.variances, other.variances)
        larger = np.where(larger > _ROUNDING, larger, (self.means - other.means) ** 2)
        return np.sqrt(np.where(larger > _ROUNDING, larger, 0))

    def t_statistics(self, target: "Terms") -> Array:
        """Return the gaps from these rows' means to the target's, over their standard errors."""
        noise = np.sqrt(1 / self.sampling.effective_count + 1 / target.sampling.effective_count)
        errors = noise * self.scales_with(target)
        gaps = target.means - self.means
        return np.triu(np.divide(gaps, errors, out=np.zeros(gaps.shape), where=errors > 0))


class Features(NamedTuple):
    """Some terms, centred at their means on the target and scaled."""

    first: Array
    second: Array
    mean: Array
    scale: Array

    @classmethod
    def of(cls, mask: Array, source: Terms, target: Terms) -> "Features":
        scales = source.scales_with(target)
        first, second = np.nonzero(mask & (scales > 0))
        return cls(first, second, target.means[first, second], scales[first, second])

    def at(self, z: Array) -> Array:
        values = z.T[self.first] * z.T[self.second]
        values -= self.mean[:, None]
        values /= self.scale[:, None]
        return values.T
