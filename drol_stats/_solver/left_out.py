"""Ridge's leave-one-out or leave-one-cluster-out error, computed without any refit.

For the hat matrix H and the residuals r, the errors of group g are (I − H_gg)⁻¹ r_g (Allen 1974,
for single rows). Near interpolation both factors all but vanish, so neither is found by taking H
from I. With P the projection on what no column spans, and s = λ / (values + λ),

    I − H = P + U diag(s) U'.
"""

from collections.abc import Iterator

import numpy as np

from drol_stats._sampling import Sampling
from drol_stats._solver.ridge import Spectrum
from drol_stats._types import Array

_LEFT_OUT_CELLS = 2**19
_ROUNDING = 1e-13  # the rounding error of an entry of P
_DECIDES = 1 - 1e-10  # a group with this leverage on an unpenalised coefficient decides it alone
_SMALL_GROUP = 48


def left_out_error(spectrum: Spectrum, penalties: Array) -> tuple[Array, Array]:
    """Return the leave-one-cluster-out mean squared error and its standard error, by penalty."""
    problem = spectrum.problem
    sampling = problem.columns.sampling
    # The mean is Σ e_g / n, and its variance is that of e_g − w_g · mean, for the groups' weights
    # w_g. That is `Sampling.influence`, summed as the groups come so that none need be kept.
    sum_e, sum_ee, sum_ew = np.zeros((3, len(penalties)))
    sum_ww = 0.0
    for rows, squared_errors in _squared_errors(spectrum, penalties / problem.unit):
        weights = sampling.n_rows * sampling.shares[rows].sum(axis=1)
        sum_e += squared_errors.sum(axis=0)
        sum_ee += (squared_errors**2).sum(axis=0)
        sum_ew += weights @ squared_errors
        sum_ww += weights @ weights
    mean = sum_e / sampling.n_rows
    spread = np.maximum(sum_ee - 2 * mean * sum_ew + mean**2 * sum_ww, 0)
    error = np.sqrt(spread * sampling.count / (sampling.count - 1)) / sampling.n_rows
    return mean * problem.unit**2, error * problem.unit**2


def _squared_errors(spectrum: Spectrum, penalties: Array) -> Iterator[tuple[Array, Array]]:
    """Yield batches of clusters: their rows and their sums of squared left-out errors.

    The shapes are (clusters, size) and (clusters, penalties).
    """
    shrunk = penalties / (spectrum.values[:, None] + penalties)
    y = spectrum.y
    coordinates = y @ spectrum.u
    unspanned = y - spectrum.u @ coordinates
    if np.abs(unspanned).max() < _ROUNDING * len(y):
        unspanned[:] = 0
    pulls = shrunk * coordinates[:, None]
    for rows in _batches(spectrum.problem.columns.sampling, len(coordinates), len(penalties)):
        u = spectrum.u[rows]
        from_shrinkage = u.reshape(rows.size, -1) @ pulls
        residuals = unspanned[rows][..., None] + from_shrinkage.reshape(*rows.shape, -1)
        yield rows, _of_groups(_unpenalised_basis(spectrum, rows), u, residuals, shrunk)


def _batches(sampling: Sampling, rank: int, penalty_count: int) -> Iterator[Array]:
    """Yield the row positions of a few clusters of equal size, of shape (clusters, size)."""
    for rows in sampling.rows_by_size():
        size = rows.shape[1]
        step = max(1, _LEFT_OUT_CELLS // (size * max(rank, penalty_count * min(size, rank + 1))))
        for first in range(0, len(rows), step):
            yield rows[first : first + step]


def _unpenalised_basis(spectrum: Spectrum, rows: Array) -> Array:
    """Return `rows` of an orthonormal basis of the blocks' intercepts and the free columns.

    A direction that one group decides alone is dropped. The group's residuals are zero along it,
    so it adds nothing to the error, where it would otherwise add 0 / 0.
    """
    columns = spectrum.problem.columns
    block = np.searchsorted([part.stop for part in columns.parts], rows, side="right")
    heights = np.sqrt(columns.shares[rows] / columns.block_shares[block])
    intercepts = heights[..., None] * (block[..., None] == np.arange(len(columns.blocks)))
    basis = np.concatenate([intercepts, spectrum.free_basis[rows]], axis=2)
    if np.sum(basis**2, axis=(1, 2)).max() < _DECIDES:
        return basis
    directions, lengths, _ = np.linalg.svd(basis, full_matrices=False)
    return directions * np.where(lengths**2 < _DECIDES, lengths, 0)[:, None]


def _of_groups(unpenalised: Array, u: Array, residuals: Array, shrunk: Array) -> Array:
    """Return ‖(I − H_gg)⁻¹ r_g‖², of shape (groups, penalties).

    The first two axes of `unpenalised`, `u` and `residuals` are the group and the row within it.
    """
    untouched = 0.0
    if u.shape[1] > unpenalised.shape[2] + u.shape[2]:
        # Outside the span of a large group's rows, H_gg is zero.
        span, triangle = np.linalg.qr(np.concatenate([unpenalised, u], axis=2))
        inside = span.mT @ residuals
        untouched = np.sum((residuals - span @ inside) ** 2, axis=1)
        residuals = inside
        unpenalised, u = np.split(triangle, [unpenalised.shape[2]], axis=2)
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
    return untouched + np.sum(errors**2, axis=1)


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
