"""Ridge regression: one eigendecomposition gives every penalty, and each one's held-out error."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from drol_stats._learners.standardised import Path, Problem
from drol_stats._types import Array

_BLOCK_CELLS = 2**22
_JITTER = 1e-10  # where a cluster alone decides a coefficient, its residual is 0 / 0


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Z = U √(n·values) V', for the penalised columns over the roots of their factors."""

    problem: Problem
    u: Array
    values: Array

    @classmethod
    def of(cls, problem: Problem) -> "Spectrum":
        """From the smaller of ZZ' and Z'Z. A wide Z is read in blocks, and never held whole."""
        which, count = np.flatnonzero(problem.penalised), len(problem.response)
        wide, gram = len(which) > count, 0.0
        for part in np.array_split(which, 1 + wide * len(which) * count // _BLOCK_CELLS):
            z = problem.standardised(part)
            z /= np.sqrt(problem.factors[part] * count)
            gram = gram + (z @ z.T if wide else z.T @ z)
        values, vectors = linalg.eigh(gram, driver="evd", overwrite_a=True, check_finite=False)
        null = np.searchsorted(values, 1e-13 * values.max(initial=0), side="right")
        values, vectors = values[null:], vectors[:, null:]
        return cls(problem, vectors if wide else z @ (vectors / np.sqrt(values)), values)

    def path(self, penalties: Array) -> Path:
        problem, which = self.problem, np.flatnonzero(self.problem.penalised)
        dual = (problem.y @ self.u) / (self.values + penalties[:, None] / (problem.unit or 1))
        slopes = problem.relative(problem.score(dual @ self.u.T))
        solved = problem.original_units(np.zeros(len(penalties)), slopes[:, which], which)
        return Path(penalties, *solved, np.zeros(slopes.shape[1]))

    def left_out(self, penalties: Array, cluster: Array | None) -> tuple[Array, Array]:
        """The mean squared error of each row or cluster when it is left out, and its error.

        For the hat matrix H and residuals r, the errors of cluster g are (I − H_gg)⁻¹ r_g.
        """
        problem, count = self.problem, len(self.u)
        kept = self.values[:, None] / (self.values[:, None] + penalties / problem.unit)
        residuals = problem.y[:, None] - self.u @ (kept * (problem.y @ self.u)[:, None])
        levels = linalg.block_diag(*(np.sqrt(problem.weights[p, None]) for p in problem.parts))
        basis = np.hstack([levels / np.linalg.norm(levels, axis=0), problem.free[1], self.u])
        kept = np.vstack([np.ones((basis.shape[1] - len(kept), len(penalties))), kept])

        codes = np.arange(count) if cluster is None else pd.factorize(cluster)[0]
        sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
        sums, starts = np.empty((len(sizes), len(penalties))), np.cumsum(sizes) - sizes
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            cells = len(alike) * size * max(len(penalties) * min(size, len(kept)), len(kept))
            for some in filter(len, np.array_split(alike, 1 + cells // _BLOCK_CELLS)):
                rows = order[starts[some, None] + np.arange(size)]
                errors = _errors(basis[rows], kept, residuals[rows].mT)
                sums[some] = np.sum(errors**2, axis=2) * problem.unit**2
        mean = sums.sum(axis=0) / count
        apart = sums - np.bincount(codes, problem.weights)[:, None] * mean
        return mean, np.sqrt(np.sum(apart**2, axis=0) * len(sums) / (len(sums) - 1)) / count


def ridge_path(problem: Problem, penalties: Array) -> Path:
    return Spectrum.of(problem).path(penalties)


def _errors(basis: Array, kept: Array, residuals: Array) -> Array:
    """(I − B·diag(kept)·B')⁻¹ r, by cluster and penalty, from whichever system is smaller."""
    clusters, size, rank = basis.shape
    if size > rank:
        inverse = (1 + _JITTER) / kept.T[:, :, None] * np.eye(rank)
        pulls = np.linalg.solve(
            inverse - (basis.mT @ basis)[:, None], (residuals @ basis)[..., None]
        )
        return residuals + pulls[..., 0] @ basis.mT
    hat = np.empty((clusters, kept.shape[1], size, size))
    for i in range(size):
        products = (basis[:, i, None] * basis[:, : i + 1]).reshape(-1, rank) @ kept
        hat[:, :, i, : i + 1] = hat[:, :, : i + 1, i] = products.reshape(clusters, i + 1, -1).mT
    if size == 1:
        return residuals / (1 + _JITTER - hat[..., 0])
    return np.linalg.solve((1 + _JITTER) * np.eye(size) - hat, residuals[..., None])[..., 0]
