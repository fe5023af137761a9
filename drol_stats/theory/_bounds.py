"""The paper's error bounds. Where it gives a bound up to a constant, the constant is 1 here.

Every number may be an array. The arguments broadcast, and numbers alone give a float.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drol_stats._data import arrays, options
from drol_stats._messages import DrolValueError, warn
from drol_stats._types import Array

_SIMPLEX = math.sqrt(2)  # the simplex's diameter
_LEAST = {"n": 1, "n_target": 1, "s": 1, "t": 1, "p": 2}  # every other argument is at least 0
_LEAST_SHARE = 0.1  # of n + N that each of n and N must have, for the paper's rate of the ratio


def plugin_bound(
    delta: ArrayLike,
    scale: ArrayLike,
    n_target: ArrayLike,
    *,
    diameter: ArrayLike = _SIMPLEX,
    t: ArrayLike = 1.0,
) -> Any:
    r"""Theorem 4.1: the plug-in's error, up to a constant.

    $\delta + t M \min\{\delta^2 + M^2 / \sqrt N + M \delta, \rho\}$

    In this and the other bounds, the arguments broadcast as NumPy's do.

    Parameters
    ----------
    delta : float or array
        δ, the largest error of a source model.
    scale : float or array
        M, the largest norm of a source's mean function.
    n_target : float or array
        N, the number of target rows.
    diameter : float or array
        ρ, the diameter of the uncertainty set; the simplex's by default.
    t : float or array
        The bound holds with probability about 1 − 1/t².

    Examples
    --------
    >>> import drol_stats as ds
    >>> round(ds.theory.plugin_bound(0.1, 2, 10_000), 6)
    0.6
    >>> ds.theory.plugin_bound([0.1, 0.01], 2, 10_000)
    array([0.6   , 0.1302])
    """
    delta, scale, n_target, diameter, t = _checked(
        delta=delta, scale=scale, n_target=n_target, diameter=diameter, t=t
    )
    return _model_error(delta, scale, n_target, delta**2 + scale * delta, diameter, t)


def corrected_bound(
    delta: ArrayLike,
    scale: ArrayLike,
    n: ArrayLike,
    n_target: ArrayLike,
    *,
    eta: ArrayLike = 0.0,
    diameter: ArrayLike = _SIMPLEX,
    t: ArrayLike = 1.0,
) -> Any:
    r"""Theorem 4.2: the one-step estimator's error, up to a constant.

    It is `plugin_bound` with $M\delta$ replaced by
    $(M + \delta) \{\delta / \sqrt{\min(n, N)} + 1 / \sqrt n + (\delta + 1 / \sqrt n) \eta\}$,
    where `n` is the size of the smallest source and `eta` is the density ratios' error.

    Examples
    --------
    >>> import drol_stats as ds
    >>> round(ds.theory.corrected_bound(0.1, 2, 2500, 10_000), 6)
    0.2924
    """
    delta, scale, n, n_target, eta, diameter, t = _checked(
        delta=delta, scale=scale, n=n, n_target=n_target, eta=eta, diameter=diameter, t=t
    )
    rest = delta / np.sqrt(np.minimum(n, n_target)) + n**-0.5 + (delta + n**-0.5) * eta
    return _model_error(delta, scale, n_target, delta**2 + (scale + delta) * rest, diameter, t)


def high_dimensional_bound(
    n: ArrayLike,
    n_target: ArrayLike,
    p: ArrayLike,
    s: ArrayLike,
    scale: ArrayLike,
    *,
    s_ratio: ArrayLike = 0,
    corrected: bool = True,
    diameter: ArrayLike = _SIMPLEX,
    t: ArrayLike = 1.0,
) -> Any:
    r"""Corollary A.1: the error with the Lasso, up to a constant.

    $\delta + t M \min\{M \delta r + M^2 / \sqrt N, \rho\}$ with $\delta = \sqrt{s \log p / n}$.
    The plug-in has $r = 1$. If `corrected`, with `s_ratio` as $s_\gamma$,
    $r = (s \log p)^{-1/2} + \min(n, N)^{-1/2} + \delta / M + \sqrt{s_\gamma \log p / (n + N)}$.

    The last term is the ratio's error η, and it holds only if n and N grow together, as Assumption
    4 implies. In general η is of order $\sqrt{s_\gamma \log p\, (1/n + 1/N)}$, which no number of
    target rows takes to zero. So there is a warning if n or N is under a tenth of their sum. Pass
    that η to `corrected_bound` instead.

    Examples
    --------
    >>> import drol_stats as ds
    >>> bound = ds.theory.high_dimensional_bound
    >>> bound(5000, 10**6, 2000, 10, 3) < bound(5000, 10**6, 2000, 10, 3, corrected=False)
    True
    """
    n, n_target, p, s, scale, s_ratio, diameter, t = _checked(
        n=n, n_target=n_target, p=p, s=s, scale=scale, s_ratio=s_ratio, diameter=diameter, t=t
    )
    delta = np.sqrt(s * np.log(p) / n)
    bias = scale * delta
    if options.flag(corrected, "corrected"):
        fewer = np.minimum(n, n_target)
        if np.any((s_ratio > 0) & (fewer < _LEAST_SHARE * (n + n_target))):
            warn(
                "ratio-rate",
                "The paper's rate for the density ratio needs n and N to grow together, and here "
                "one is under a tenth of their sum, so this bound is too small. Use "
                "`corrected_bound` with eta = sqrt(s_ratio * log(p) * (1/n + 1/N)).",
            )
        eta = np.sqrt(s_ratio * np.log(p) / (n + n_target))
        bias = bias * ((s * np.log(p)) ** -0.5 + fewer**-0.5 + eta) + delta**2
    return _model_error(delta, scale, n_target, bias, diameter, t)


def reward_gap_bound(error: ArrayLike, distance: ArrayLike) -> Any:
    r"""Theorem 4.3: $|R(\hat f) - R(f^*)| \le 2 d e + e^2$, with no hidden constant.

    `error` is $e = \|\hat f - f^*\|$, and `distance` is $d = \|f^Q - f^*\|$ for the target's
    true mean $f^Q$. The bound is attained when $f^*$ lies on the segment from $f^Q$ to $\hat f$.

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.theory.reward_gap_bound(0.5, 2)
    2.25
    """
    error, distance = _checked(error=error, distance=distance)
    return _plain(2 * distance * error + error**2)


def weight_error_bound(estimate: Any, gamma: Any, *, diameter: ArrayLike = _SIMPLEX) -> Any:
    r"""Lemma 1: the error of the reward's weights, with no hidden constant.

    $\|\hat q - q^*\| \le \min\{L \max_{kl} |\hat\Gamma_{kl} - \Gamma_{kl}| /
    \lambda_{\min}(\Gamma), \rho\}$, where `estimate` is $\hat\Gamma$, or a stack of them.

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.theory.weight_error_bound([[2, 0.25], [0.25, 2]], [[2, 0], [0, 2]])
    0.25
    """
    truth, estimated = _symmetric(gamma, "`gamma`"), _symmetric(estimate, "`estimate`")
    if truth.shape[-1] != estimated.shape[-1]:
        raise DrolValueError(f"`estimate` has shape {estimated.shape}, `gamma` {truth.shape}.")
    (diameter,) = _checked(diameter=diameter)
    _require_broadcast(estimate=estimated[..., 0, 0], gamma=truth[..., 0, 0], diameter=diameter)
    least = np.linalg.eigvalsh(truth)[..., 0]
    error = truth.shape[-1] * np.abs(estimated - truth).max(axis=(-2, -1))
    is_regular = least > 0
    bound = np.where(is_regular, error / np.where(is_regular, least, 1), np.inf)
    return _plain(np.minimum(bound, diameter))


def prior_bound(radius: ArrayLike, gamma: Any) -> Any:
    r"""Proposition A.1: $\|f^* - f^Q\| \le \rho \sqrt L \max_l \|f_l\|$, with no hidden constant.

    `radius` is ρ, the greatest distance from the target's true mixture to a point of the
    uncertainty set. `gamma` is Γ for the zero benchmark. Two sources with opposite means attain the
    bound.

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.theory.prior_bound(0.25, [[2, 0], [0, 1]])
    0.5
    """
    (radius,) = _checked(radius=radius)
    squares = np.diagonal(_symmetric(gamma, "`gamma`"), axis1=-2, axis2=-1)
    _require_broadcast(radius=radius, gamma=squares[..., 0])
    if squares.min() < 0:
        raise DrolValueError("`gamma` has a negative diagonal entry.")
    return _plain(radius * np.sqrt(squares.shape[-1] * squares.max(axis=-1)))


def _model_error(
    delta: Array, scale: Array, n_target: Array, bias: Array, diameter: Array, t: Array
) -> Any:
    weight_error = np.minimum(bias + scale**2 / np.sqrt(n_target), diameter)
    return _plain(delta + t * scale * weight_error)


def _plain(bound: Array) -> Any:
    return bound if np.ndim(bound) else float(bound)


def _checked(**given: Any) -> list[Array]:
    """The arguments as arrays that broadcast together, each within its range."""
    found = {}
    for name, value in given.items():
        least = _LEAST.get(name, 0)
        values = arrays.as_numbers(value, f"`{name}`", "Give numbers.")
        for extreme in (values.min(), values.max()) if values.size else ():
            if options.number(extreme, name, least) >= arrays.LARGEST:
                raise DrolValueError(f"`{name}` is too large to work with: {extreme:g}.")
        found[name] = values
    _require_broadcast(**found)
    return list(found.values())


def _require_broadcast(**given: Array) -> None:
    try:
        np.broadcast_shapes(*(values.shape for values in given.values()))
    except ValueError:
        shapes = (f"`{name}` {values.shape}" for name, values in given.items() if values.ndim)
        raise DrolValueError(f"These shapes do not broadcast: {', '.join(shapes)}.") from None


def _symmetric(matrices: Any, what: str) -> Array:
    """A symmetric matrix, or a stack of them."""
    if np.ndim(matrices) < 3:
        values = arrays.as_rows(matrices, what)[0].copy()
    else:
        values = arrays.as_numbers(matrices, what)
        arrays.require_finite(values.ravel(), what)
    if values.shape[-2] != values.shape[-1]:
        raise DrolValueError(f"{what} must be square, not of shape {values.shape}.")
    if np.abs(values - values.swapaxes(-2, -1)).max() > 1e-8 * np.abs(values).max():
        raise DrolValueError(f"{what} is not symmetric.")
    return values
