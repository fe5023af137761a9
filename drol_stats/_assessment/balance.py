"""Tilt a source's density ratios until its rows look like the target's in a few moments.

A penalised ratio is shrunk towards 1, and so leaves part of the models' bias in place. The tilted
ratios are ŵ · exp(t'm), with the t that gives the moments m their means on the target. This is the
entropy balancing of Hainmueller (2012), Entropy balancing for causal effects.

The bias to remove is the mean of û times a model's error. So the moments are û, then û², and then
the direction in which the target's columns differ from the source's. Each costs effective
rows, so a small source balances the first alone.
"""

from dataclasses import dataclass

import numpy as np

from drol_stats._assessment.held_out import HeldOutSource, HeldOutTarget
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._types import Array

FEWEST_EFFECTIVE = 5
_CLUSTERS_FOR_SHIFT, _CLUSTERS_FOR_SQUARE = 60, 90
_MOST_STEPS = 50
_SETTLED = 1e-9  # a gap in the means, in standard deviations


@dataclass(frozen=True, eq=False)
class Balance:
    """The result of entropy balancing for one source and one split."""

    sampling: Sampling
    """The source's rows, with weights under which they represent the target."""
    powers: int
    """How many of the moments of û are balanced. With none, the weights are the ratios as given."""
    is_complete: bool
    """Whether balancing succeeded for all the moments that a source of this size should balance."""


def balance(source: HeldOutSource, target: HeldOutTarget, split: int, scales: Array) -> Balance:
    """Tilt one split's density ratios, to balance as many moments as the source's size allows.

    `scales` are the standard deviations of the columns in the pooled sources.
    """
    sampling = by_ratio = source.x.sampling.reweighted(source.w[split])
    moments, size = source.moments[split], by_ratio.effective_count
    powers = 2 if size >= _CLUSTERS_FOR_SQUARE else 1
    for count in range(1, powers + 1):
        if (balanced := _balanced(sampling, moments[:, :count])) is None:
            return Balance(sampling, count - 1, is_complete=False)
        sampling = balanced
    if size < _CLUSTERS_FOR_SHIFT:
        return Balance(sampling, powers, is_complete=True)
    direction, share = _shift(source.x.rows, by_ratio, target, scales)
    if not share:
        return Balance(sampling, powers, is_complete=True)
    score = source.x.rows.times(direction)
    left = direction @ target.column_means - sampling.mean(score)
    gaps = np.column_stack([moments[:, :powers], sampling.centred(score) - share * left])
    balanced = _balanced(sampling, gaps)
    return Balance(balanced or sampling, powers, is_complete=balanced is not None)


def _balanced(sampling: Sampling, gaps: Array) -> Sampling | None:
    if (shares := tilted(sampling.shares, gaps)) is None:
        return None
    balanced = sampling.with_weights(shares)
    return balanced if round(balanced.effective_count) >= FEWEST_EFFECTIVE else None


def _shift(
    rows: Rows, sampling: Sampling, target: HeldOutTarget, scales: Array
) -> tuple[Array, float]:
    """Return the direction from the source's means to the target's, and the share to close.

    The squared gap between the standardised means is the true one plus sampling noise. If a share r
    of it is estimated to be real, a share min(2 r, 1) of the gap is closed.
    """
    varies = (rows.moments.scale > 0) & (scales > 0)
    per_scale = np.divide(1.0, scales, out=np.zeros(rows.width), where=varies)
    gap = (target.column_means - rows.cross(sampling.shares[None])[0]) * per_scale
    noise = varies.sum() * (1 / sampling.effective_count + 1 / target.sampling.effective_count)
    real = 1 - noise / (gap @ gap) if gap @ gap > noise else 0.0
    return gap * per_scale, min(2 * real, 1.0)


def tilted(shares: Array, gaps: Array) -> Array | None:
    """Tilt `shares` exponentially, so that each column of `gaps` has a weighted mean of 0.

    The result is shares · exp(gaps · t), scaled to sum to 1. That t minimises the convex log Σ
    shares · exp(gaps · t), whose gradient is those means and whose Hessian is their covariance. The
    result is None if Newton's method does not converge, as when 0 lies outside the convex hull of
    the rows of `gaps`.
    """
    sizes = np.sqrt(shares @ gaps**2)
    gaps = gaps[:, sizes > 0] / sizes[sizes > 0]
    for _ in range(_MOST_STEPS):
        means = shares @ gaps
        if np.all(np.abs(means) < _SETTLED):
            return shares
        deviations = gaps - means
        covariance = (deviations.T * shares) @ deviations
        move = gaps @ np.linalg.lstsq(covariance, -means, rcond=1e-12)[0]
        move /= max(np.abs(move).max() / 20, 1)  # so that no share overflows
        while shares @ np.exp(move) > 1 + 1e-12:
            move /= 2
        shares = shares * np.exp(move)
        shares /= shares.sum()
    return None
