"""Tilt a source's density ratios until its rows look like the target's in a few moments.

A penalised ratio is shrunk towards 1, and so leaves part of the models' bias in place. The tilted
ratios are ŵ · exp(t'm), with the t that gives the moments m their means on the target. This is the
entropy balancing of Hainmueller (2012), Entropy balancing for causal effects.

The bias to remove is the mean of û times a model's error. So the moments are û, then the direction
in which the target's columns still differ from the source's, and then û². Each costs effective
rows, so a small source balances the first alone.
"""

from dataclasses import dataclass

import numpy as np

from drol_stats._assessment.held_out import HeldOutSource, HeldOutTarget
from drol_stats._rows import Rows
from drol_stats._types import Array
from drol_stats._units import Units

FEWEST_EFFECTIVE = 5
_UNITS_PER_MOMENT = 30
_MOST_STEPS = 50
_SETTLED = 1e-9  # a gap in the means, in standard deviations
_ROUNDING = 1e-9  # of the outcome's errors


@dataclass(frozen=True, eq=False)
class Balance:
    """Of one source, for one split."""

    units: Units
    """Its rows, with weights under which they stand for the target."""
    moments: Array
    """Those that are balanced and are known for each of the target's rows, a column for each."""
    on_target: Array
    is_balanced: bool
    """If not, the weights are the ratios as they were, and there are no moments."""


def balance(source: HeldOutSource, target: HeldOutTarget, split: int, scales: Array) -> Balance:
    """`scales` are the standard deviations of the columns in the pooled sources."""
    units = source.x.units.reweighted(source.w[split])
    affordable = units.effective_count // _UNITS_PER_MOMENT
    here, there = _powers(source, target, split, 2 if affordable >= 3 else 1)
    gaps = here - target.units.mean(there)
    if affordable >= 2:
        gaps = np.column_stack([gaps, _along_shift(source.x.rows, units, target, scales)])
    shares = tilted(units.shares, gaps)
    if shares is None or round(units.with_weights(shares).effective_count) < FEWEST_EFFECTIVE:
        return Balance(units, here[:, :0], there[:, :0], is_balanced=False)
    return Balance(units.with_weights(shares), here, there, is_balanced=True)


def _powers(
    source: HeldOutSource, target: HeldOutTarget, split: int, count: int
) -> tuple[Array, Array]:
    """The first powers of û about its mean, in the source and the target; none if û is constant."""
    centre = target.units.mean(target.u)
    u = source.u[split] - centre
    if np.abs(u).max() <= _ROUNDING * max(np.abs(source.errors).max(), abs(centre)):
        count = 0
    squares_on_target = target.u_squared - 2 * centre * target.u + centre**2
    here = np.column_stack([u, u**2])
    there = np.column_stack([target.u - centre, squares_on_target])
    return here[:, :count], there[:, :count]


def _along_shift(rows: Rows, units: Units, target: HeldOutTarget, scales: Array) -> Array:
    """Each row's score in the direction from the source's means to the target's, less its aim.

    The squared gap between the standardised means is the true one plus sampling noise. The aim is
    to close all of it once half is real, and none if it is all noise.
    """
    varies = rows.moments.scale > 0
    per_scale = np.divide(1.0, scales, out=np.zeros(rows.width), where=varies & (scales > 0))
    gap = (target.column_means - rows.cross(units.shares[None])[0]) * per_scale
    squared_gap = gap @ gap
    noise = varies.sum() * (1 / units.effective_count + 1 / target.units.effective_count)
    if squared_gap <= noise:
        return np.zeros((len(rows), 0))
    aim = min(squared_gap, 2 * (squared_gap - noise))
    return units.centred(rows.times(gap * per_scale))[:, None] - aim


def tilted(shares: Array, gaps: Array) -> Array | None:
    """shares · exp(gaps · t), with a sum of 1, under which each column of `gaps` has a mean of 0.

    That t minimises the convex log Σ shares · exp(gaps · t), whose gradient is those means and
    whose Hessian is their covariance. None if Newton's steps do not settle, as when 0 is out of
    reach.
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
