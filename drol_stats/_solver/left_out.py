"""Ridge's leave-one-out or leave-one-cluster-out error, computed without any refit.

For the hat matrix H and the residuals r, the errors of group g are (I − H_gg)⁻¹ r_g (Allen 1974,
for single rows). Near interpolation both factors all but vanish, so neither is found by taking H
from I. With P the projection on what no column spans, and s = λ / (values + λ),

    I − H = P + U diag(s) U'.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from drol_stats._sampling import Sampling
from drol_stats._solver.ridge import Spectrum
from drol_stats._types import Array

_LEFT_OUT_CELLS = 2**19
_ROUNDING = 1e-13  # the rounding error of an entry of P
_DECIDES = 1 - 1e-10  # a group with this leverage on an unpenalised coefficient decides it alone
_SMALL_GROUP = 48


class Components(NamedTuple):
    """What the error depends on. Each row is multiplied by the root of its weight in `sampling`."""

    u: Array
    values: Array
    y: Array
    """The residuals of the outcome on the intercepts and the free columns."""
    free_basis: Array
    sampling: Sampling
    block: Array
    """Each row's block, which has an intercept of its own."""

    @classmethod
    def of(cls, spectrum: Spectrum) -> "Components":
        z, columns = spectrum.z, spectrum.problem.columns
        block = np.repeat(np.arange(len(columns.blocks)), [*map(len, columns.blocks)])
        return cls(spectrum.u, spectrum.values, z.y, z.free[0], columns.sampling, block)


def left_out_error(spectrum: Spectrum, penalties: Array) -> tuple[Array, Array]:
    """Return the leave-one-cluster-out mean squared error and its standard error, by penalty."""
    problem = spectrum.problem
    sampling = problem.columns.sampling
    # The mean is Σ e_g / n, and its variance is that of e_g − w_g · mean, for the groups' weights
    # w_g. That is `Sampling.influence`, summed as the groups come so that none need be kept.
    sum_e, sum_ee, sum_ew = np.zeros((3, len(penalties)))
    sum_ww = 0.0
    for rows, squares in left_out_squares(Components.of(spectrum), penalties / problem.unit):
        weights = sampling.n_rows * sampling.shares[rows].sum(axis=1)
        sum_e += squares.sum(axis=0)
        sum_ee += (squares**2).sum(axis=0)
        sum_ew += weights @ squares
        sum_ww += weights @ weights
    mean = sum_e / sampling.n_rows
    spread = np.maximum(sum_ee - 2 * mean * sum_ew + mean**2 * sum_ww, 0)
    error = np.sqrt(spread * sampling.count / (sampling.count - 1)) / sampling.n_rows
    return mean * problem.unit**2, error * problem.unit**2


def left_out_squares(parts: Components, penalties: Array) -> Iterator[tuple[Array, Array]]:
    """Yield batches of clusters: their rows and their sums of squared left-out errors.

    The shapes are (clusters, size) and (clusters, penalties).
    """
    shrunk = penalties / (parts.values[:, None] + penalties)
    coordinates = parts.y @ parts.u
    unspanned = parts.y - parts.u @ coordinates
    if np.abs(unspanned).max() < _ROUNDING * len(unspanned) * np.sqrt(np.mean(parts.y**2)):
        unspanned[:] = 0
    pulls, shares = shrunk * coordinates[:, None], parts.sampling.shares
    heights = np.sqrt(shares / np.bincount(parts.block, shares)[parts.block])
    blocks = np.arange(parts.block[-1] + 1)
    for rows in _batches(parts.sampling, len(coordinates), len(penalties)):
        u = parts.u[rows]
        from_shrinkage = u.reshape(rows.size, -1) @ pulls
        residuals = unspanned[rows][..., None] + from_shrinkage.reshape(*rows.shape, -1)
        intercepts = heights[rows, None] * (parts.block[rows, None] == blocks)
        unpenalised = _undecided(np.concatenate([intercepts, parts.free_basis[rows]], axis=2))
        if u.shape[1] > unpenalised.shape[2] + u.shape[2]:
            errors = _of_large_groups(unpenalised, u, residuals, parts.values, penalties)
        else:
            errors = _of_small_groups(unpenalised, u, residuals, shrunk)
        yield rows, np.einsum("gik,gik->gk", errors, errors)


def _batches(sampling: Sampling, rank: int, penalty_count: int) -> Iterator[Array]:
    """Yield the row positions of a few clusters of equal size, of shape (clusters, size)."""
    for rows in sampling.rows_by_size():
        size = rows.shape[1]
        step = max(
            1,
            _LEFT_OUT_CELLS
            // (size * max(rank, penalty_count * (size if size <= rank + 1 else 3))),
        )
        for first in range(0, len(rows), step):
            yield rows[first : first + step]


def _undecided(basis: Array) -> Array:
    """Drop from each group's rows of the unpenalised `basis` any direction that it alone decides.

    The group's residuals are zero along it, so it adds nothing to the error, where it would
    otherwise add 0 / 0.
    """
    if np.einsum("gik,gik->g", basis, basis).max() < _DECIDES:
        return basis
    directions, lengths, _ = np.linalg.svd(basis, full_matrices=False)
    return directions * np.where(lengths**2 < _DECIDES, lengths, 0)[:, None]


def _of_large_groups(
    unpenalised: Array, u: Array, residuals: Array, values: Array, penalties: Array
) -> Array:
    """Return (I − H_gg)⁻¹ r_g for groups that have more rows than there are columns.

    With B = [unpenalised, U] on a group's rows, it is r + B (I − B'B + λΩ)⁻¹ B'r, where the
    diagonal Ω holds zeros and then 1 / values. One basis diagonalises that matrix for every λ.
    """
    b = np.concatenate([unpenalised, u], axis=2)
    omega = np.append(np.zeros(unpenalised.shape[2]), 1 / values)
    middle = np.sqrt(penalties.min() * penalties.max())
    whitener = np.linalg.inv(np.linalg.cholesky(np.diag(1 + middle * omega) - b.mT @ b))
    slopes, vectors = np.linalg.eigh(whitener * omega @ whitener.mT)
    directions = b @ (whitener.mT @ vectors)
    stretches = 1 + slopes.clip(0, 1 / middle)[..., None] * (penalties - middle)
    return residuals + directions @ (directions.mT @ residuals / stretches)


def _of_small_groups(unpenalised: Array, u: Array, residuals: Array, shrunk: Array) -> Array:
    """Return (I − H_gg)⁻¹ r_g. The first two axes are the group and the row within it."""
    size = u.shape[1]
    p = np.eye(size) - unpenalised @ unpenalised.mT - u @ u.mT
    p[np.abs(p) < _ROUNDING] = 0
    if size == 1:
        errors = residuals / (p + _shrunken_part(u, shrunk)[..., 0].mT)
    elif size <= _SMALL_GROUP:
        systems = p[:, None] + _shrunken_part(u, shrunk)
        errors = np.linalg.solve(systems, residuals.mT[..., None])[..., 0].mT
    else:  # one penalty at a time, for the sake of memory
        errors = np.empty(residuals.shape)
        for k, root in enumerate(np.sqrt(shrunk.T)):
            scaled = u * root
            errors[..., [k]] = np.linalg.solve(p + scaled @ scaled.mT, residuals[..., [k]])
    return errors


def _shrunken_part(u: Array, shrunk: Array) -> Array:
    """Return U_g diag(s) U_g', of shape (groups, penalties, size, size).

    Each row of a group takes one matrix product for all the penalties.
    """
    groups, size, rank = u.shape
    part = np.empty((groups, shrunk.shape[1], size, size))
    for i in range(size):
        products = (u[:, i, None] * u[:, : i + 1]).reshape(groups * (i + 1), rank) @ shrunk
        part[:, :, i, : i + 1] = part[:, :, : i + 1, i] = products.reshape(groups, i + 1, -1).mT
    return part
