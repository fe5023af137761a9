"""Entropy balancing: tilt the rows' weights until some of their means are the target's.

It is from Hainmueller (2012), Entropy balancing for causal effects. With `gaps` g_i, which are a
row's features less their means on the target, the new shares are s_i ∝ shares_i · exp(t'g_i). The
coefficients t minimise the convex function

    log Σ_i shares_i · exp(t'g_i) + Σ_k λ_k t_k² / 2.

At the minimum, feature k has the mean gap −λ_k t_k. So it is balanced exactly if λ_k = 0.
"""

from typing import NamedTuple

import numpy as np

from drol_stats._types import Array

_MOST_STEPS = 50
_SETTLED = 1e-9  # a gap in the means, in standard deviations
_JITTER = 1e-11  # for features that are constant or collinear
_SMALL_MOVE = 0.05  # of the log shares, within which the Hessian is not computed again
_LARGEST_MOVE = 20.0  # of a log share in one step, so that none overflows


class Tilt(NamedTuple):
    shares: Array
    coefficients: Array


def tilt(shares: Array, gaps: Array, penalties: Array, fewest_rows: float = 0) -> Tilt | None:
    """Solve for the tilt by Newton's method. The columns of `gaps` should have a scale of about 1.

    The result is None if that fails, as it does when an unpenalised feature's target lies outside
    the rows' convex hull, or if the effective number of rows falls under `fewest_rows` on the way.
    """
    t, moved = np.zeros(gaps.shape[1]), np.inf
    for _ in range(_MOST_STEPS):
        means = shares @ gaps
        gradient = means + penalties * t
        if np.all(np.abs(gradient) < _SETTLED):
            return Tilt(shares, t)
        if moved > _SMALL_MOVE:
            inverse, moved = np.linalg.inv(hessian(shares, gaps, penalties)), 0.0
        step = -inverse @ gradient
        move = gaps @ step
        length = 1 / max(np.abs(move).max() / _LARGEST_MOVE, 1)
        while _rise(shares, length * move, penalties, t, length * step) > 1e-12:
            length /= 2
        t = t + length * step
        moved += length * np.sqrt(shares @ move**2)
        shares = shares * np.exp(length * move)
        shares /= shares.sum()
        if 1 / (shares @ shares) < fewest_rows:
            return None
    return None


def hessian(shares: Array, gaps: Array, penalties: Array) -> Array:
    """Return the features' covariance under these shares, plus the penalties on its diagonal."""
    deviations = gaps - shares @ gaps
    deviations *= np.sqrt(shares)[:, None]
    return deviations.T @ deviations + np.diag(penalties + _JITTER)


def _rise(shares: Array, move: Array, penalties: Array, t: Array, step: Array) -> float:
    """Return the change in the objective that a step makes."""
    return float(np.log(shares @ np.exp(move)) + penalties @ (step * (t + step / 2)))
